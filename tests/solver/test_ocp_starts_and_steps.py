"""Cold starts of unstable systems, and integration steps that could mislead."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import brentq

from jaxrl_mpc import Status, solve_ocp
from jaxrl_mpc.solver.integration import integrate


def pendulum(x, u, _):
    speed = x[1] + 0.05 * (15 * jnp.sin(x[0]) + 3 * u[0])
    return jnp.array([x[0] + 0.05 * speed, speed])


@pytest.mark.parametrize("horizon", [100, 250])
def test_a_pendulum_near_upright_is_balanced_over_a_long_horizon(horizon):
    def cost(x, u, k, _):
        return x[0] ** 2 + 0.1 * x[1] ** 2 + 0.05 * u[0] ** 2

    a, b = jax.jacobian(pendulum, (0, 1))(jnp.zeros(2), jnp.zeros(1), None)
    to_go = solve_discrete_are(a, b, np.diag([1, 0.1]), [[0.05]])
    for x0 in np.array([[0.1, 0.0], [-0.05, 0.1], [0.15, -0.3]]):
        plan = solve_ocp(pendulum, cost, x0, horizon=horizon, inputs=1, lower=-2, upper=2)
        assert plan.success and plan.value == pytest.approx(x0 @ to_go @ x0, rel=0.01)


def test_a_guess_of_the_states_chooses_among_minima():
    def step(x, u, _):
        return x + u

    def wells(x, u, k, _):
        return (x[0] ** 2 - 1) ** 2 + 0.1 * u[0] ** 2

    for well in (-1.0, 1.0):
        plan = solve_ocp(step, wells, [0.3], horizon=8, inputs=1, state_guess=[well])
        assert plan.success and plan.states[-1, 0] == pytest.approx(well, abs=1e-3)
    for guess, message in ((np.zeros((7, 1)), "shape"), ([np.nan], "finite")):
        with pytest.raises(ValueError, match=f"state_guess must .*{message}"):
            solve_ocp(step, wells, [0.3], horizon=8, inputs=1, state_guess=guess)


@pytest.mark.parametrize("solver", [None, diffrax.Heun()])
def test_an_unstable_step_is_named_in_any_units_and_spoils_no_other_member(solver):
    def value(modes, unit):
        matrix = modes * jnp.array([[1, unit], [1 / unit, 1]])
        plan = solve_ocp(
            lambda x, u, _: matrix @ x + jnp.array([0, 1 / unit]) * u[0],
            lambda x, u, k, _: (x[0] - 1) ** 2 + 0.1 * u[0] ** 2,
            jnp.zeros(2),
            horizon=6,
            inputs=1,
            sample_time=1.0,
            substeps=2,
            solver=solver,
            lower=-3.0,
            upper=3.0,
        )
        return plan.value, plan

    def lag(rate):
        return [[-0.2, 0.2], [0, -rate]]

    def spring(frequency):
        return [[0, 1], [-(frequency**2), -0.1]]

    slow, fast = [lag(0.5), lag(3.0), spring(1.0), lag(-0.3)], [lag(5.8), lag(40), spring(5.8)]
    every = jax.jit(jax.vmap(jax.grad(value, has_aux=True), (0, None)))
    for unit in (1.0, 1e5, 1e-5):
        slopes, plans = every(np.array(slow + fast, float), unit)
        assert plans.status.tolist() == [Status.CONVERGED] * 4 + [Status.UNSTABLE_STEP] * 3
        assert np.isfinite(slopes[:4]).all() and np.isnan(slopes[4:]).all()
    assert "substeps" in jax.tree.map(lambda leaf: leaf[-1], plans).message
    assert plans.warm_start.valid.tolist() == plans.success.tolist()


def test_an_implicit_step_takes_the_positive_root_in_any_units():
    @jax.jit
    def step(start, speed, unit):
        def rate(c):
            return (
                unit * speed * jnp.array([-((c[0] / unit) ** 2), c[1] / unit * (1 - c[1] / unit)])
            )

        return integrate(rate, start * unit, 1.0, 1, diffrax.ImplicitEuler()) / unit

    rng = np.random.default_rng(0)
    for _ in range(40):
        start, speed, unit = 10 ** rng.uniform([-3, -3], 0), *10 ** rng.uniform([-1, -9], [4, 9])
        # The second reaction feeds itself, so the root next to its start is the negative one.
        right = [
            brentq(lambda c, s=start[0], k=speed: c + k * c**2 - s, 0, 1, xtol=1e-16),
            brentq(lambda c, s=start[1], k=speed: c - k * c * (1 - c) - s, 0, 1, xtol=1e-16),
        ]
        np.testing.assert_allclose(step(start, speed, unit), right, rtol=1e-9)


@pytest.mark.parametrize("solver", [diffrax.Kvaerno3(), diffrax.Kvaerno5()])
def test_a_higher_order_implicit_step_works_in_any_units_and_at_rest(solver):
    matrix = np.array([[-6.0, 1.0], [0.0, -0.5]])

    @jax.jit
    def step(start, rest):
        return integrate(lambda x: matrix @ x - matrix @ rest, start, 1.0, 8, solver)

    for unit in (1e-9, 1.0, 1e7):
        rest = unit * np.array([0.0, 0.7])
        for away in (np.zeros(2), unit * np.array([1.0, -0.4])):
            right = rest + expm(matrix) @ away
            np.testing.assert_allclose(step(rest + away, rest), right, atol=1e-3 * unit)
