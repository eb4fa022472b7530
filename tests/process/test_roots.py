"""Tanks that start or run empty, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxrl_mpc import (
    Case,
    Controller,
    Input,
    Output,
    Plant,
    State,
    initial_policy,
    solve_enmpc,
    solve_rto,
    tuned_policy,
)
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.process.integration.roots import FiniteRoots
from jaxrl_mpc.process.integration.simulation import advance_plant, settle_plant
from jaxrl_mpc.solver.integration import integrate
from jaxrl_mpc.xla.kernels import using

ROOTS = {
    "bare": lambda x: jnp.sqrt(x),
    "guarded": lambda x: jnp.sqrt(jnp.maximum(x, 0.0)),
    "signed": lambda x: jnp.sign(x) * jnp.sqrt(jnp.abs(x)),
    "weir": lambda x: x**1.5,
    "traced exponent": lambda x: jnp.power(x, jnp.exp(jnp.array(-0.4))),
    "whole traced exponent": lambda x: x ** jnp.cos(jnp.array(0.0)),
    "cube root": jnp.cbrt,
    "norm": lambda x: jnp.linalg.norm(jnp.array([x, 2 * x])),
    "in a loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y + jnp.sqrt(x), 0.0),
    "in a branch": lambda x: jax.lax.cond(x < 9, jnp.sqrt, jnp.sin, x),
}


@pytest.mark.parametrize("integrated", [False, True])
@pytest.mark.parametrize("name", ROOTS)
def test_a_root_is_finite_at_zero_and_unchanged_elsewhere(name, integrated):
    def orders(f, x):
        return jax.jit(jax.vmap(lambda x: jnp.array([f(x), jax.grad(f)(x), jax.hessian(f)(x)])))(x)

    x = np.array([0.0, -1e-9, 1e-300, 1e-9, 0.3, 7.0])
    found, plain = orders(FiniteRoots(ROOTS[name], integrated), x), orders(ROOTS[name], x)
    assert np.isfinite(found).all() and found[0, 0] == 0
    np.testing.assert_allclose(found[3:, :2], plain[3:, :2], rtol=1e-12)
    np.testing.assert_allclose(found[4:], plain[4:], rtol=1e-12, atol=1e-14)


def test_an_exponent_can_be_learned():
    power = jax.jit(jax.vmap(jax.grad(FiniteRoots(jnp.power), 1), (0, None)))
    np.testing.assert_allclose(power(np.array([0.0, 2.0]), 0.6), [0, 2**0.6 * np.log(2)])


def test_a_negative_input_under_a_root_is_still_undefined():
    function = FiniteRoots(lambda x, u: jnp.array([jnp.sqrt(x), jnp.sqrt(u)]))
    np.testing.assert_array_equal(function(-1.0, -1.0), [0, np.nan])


def tanks(start=0.0, **changes):
    """The first drains into the second through a pipe that can flow either way."""

    def dynamics(x, u, d, p):
        between = jnp.sign(x[0] - x[1]) * jnp.abs(x[0] - x[1]) ** 0.5
        return jnp.array([u[0] - between, between - jnp.sqrt(x[1])]) / 5

    described = {
        "name": "tanks",
        "sample_time": 1.0,
        "states": [State("first", start=start), State("second", start=start)],
        "inputs": [Input("inflow", lower=0.0, upper=2.0, start=1.0)],
        "outputs": [Output("outflow", noise=1e-3)],
        "dynamics": dynamics,
        "measure": lambda x, u, d, p: jnp.sqrt(x[1:]),
        "profit": lambda y, u, d: 3 * jnp.sqrt(y[0]) - 1.5 * u[0],
        "plant": Plant(),
    }
    return Case(**described | changes)


def test_tanks_fill_from_empty_and_drain_until_empty():
    case, none = tanks(), np.zeros(0)
    check_case(case)

    def rates(_, x, inflow):
        between = np.sign(x[0] - x[1]) * np.sqrt(abs(x[0] - x[1]))
        return np.array([inflow - between, between - np.sqrt(max(x[1], 0))]) / 5

    advance = jax.jit(lambda x, u, seconds: advance_plant(case, x, u, none, seconds))
    for start, inflow, seconds in [
        ([0.0, 0.0], 1.0, 1.0),
        ([1e-28, 1e-29], 1.0, 1.0),
        ([0.5 + 1e-16, 0.5], 2.0, 1.0),
        ([0.2, 1.0], 0.0, 40.0),
    ]:
        expected = solve_ivp(rates, (0, seconds), start, args=(inflow,), rtol=1e-7, atol=1e-7)
        found = advance(np.array(start), np.array([inflow]), seconds)
        np.testing.assert_allclose(found, expected.y[:, -1], atol=1e-4)
    settle = jax.jit(lambda u: settle_plant(case, u, none))
    for inflow in (0.0, 1e-4, 1e-2, 1.0):
        np.testing.assert_allclose(settle(np.array([inflow])), [2 * inflow**2, inflow**2], 0, 1e-5)


def test_a_negative_number_under_a_root_at_the_start_is_refused():
    with pytest.raises(ValueError, match="outflow is not finite"):
        check_case(tanks(measure=lambda x, u, d, p: jnp.sqrt(x[1:] - 1)))


@pytest.mark.slow
def test_empty_tanks_get_a_target_and_a_plan():
    case = tanks()
    policy = initial_policy(case, horizon=8)
    target, steady = solve_rto(case, policy, [])
    assert steady.success and target.inputs[0] == pytest.approx(1.0)  # 1.5 / √u = 1.5
    warm = None
    for levels in ([0.0, 0.0], [-1e-6, 0.0], [1e-12, 1e-12], [0.3, 0.3]):
        plan = solve_enmpc(case, policy, levels, [0.0], [], target, warm_start=warm)
        assert plan.success and np.isfinite(plan.value)
        warm = plan.warm_start
        # Near empty tanks RK4 has local minima, and rounding decides if a start there ends in one.
        filling = solve_enmpc(case, policy, levels, [0.5], [], target)
        assert filling.success and filling.inputs[0, 0] > 0.1
    assert plan.inputs[0, 0] > 0.1


@pytest.mark.slow
def test_empty_tanks_with_no_inflow_get_a_plan_that_fills_them():
    """With the default 4 steps per sample, rounding may end the first solve in a local minimum."""
    case = tanks(substeps=16)
    policy = initial_policy(case, horizon=8)
    target, warm = solve_rto(case, policy, [])[0], None
    for levels in ([0.0, 0.0], [-1e-6, 0.0], [1e-12, 1e-12], [0.3, 0.3]):
        plan = solve_enmpc(case, policy, levels, [0.0], [], target, warm_start=warm)
        assert plan.success and plan.inputs[0, 0] > 0.1
        warm = plan.warm_start


@pytest.mark.slow
def test_a_tuned_controller_starts_up_empty_tanks_to_the_optimum():
    case, x = tanks(), np.zeros(2)
    controller = Controller(case, tuned_policy(case, horizon=8))
    advance = jax.jit(lambda x, u: advance_plant(case, x, u, np.zeros(0), 1.0))
    for _ in range(120):
        x = advance(x, u := controller.step([np.sqrt(max(x[1], 0.0))]).inputs)
    assert u[0] == pytest.approx(1.0, abs=0.05)


@pytest.mark.slow
def test_a_controller_brings_empty_tanks_where_it_brings_full_ones():
    case = tanks()
    policy = initial_policy(case, horizon=8)
    advance = jax.jit(lambda x, u: advance_plant(case, x, u, np.zeros(0), 1.0))

    def levels_after_a_while(x):
        controller = Controller(case, policy)
        for _ in range(100):
            x = advance(x, controller.step([np.sqrt(max(x[1], 0.0))]).inputs)
        return x

    from_full = levels_after_a_while(np.array([2.0, 1.0]))
    assert from_full[1] > 0.1
    np.testing.assert_allclose(levels_after_a_while(np.zeros(2)), from_full, atol=1e-3)


def test_a_model_with_a_root_gets_the_scalar_kernel(second_order):
    """Without it, a solve takes three times as long."""
    rate = FiniteRoots(lambda x, u: u - jnp.sqrt(x), integrated=True)

    def derivatives(x, u):
        def step(x, u):
            return integrate(lambda x: rate(x, u), x, 1.0, 2)

        return second_order(step, (x, u), (), x)

    with using("cpu"):
        lowered = jax.jit(derivatives).lower(np.ones((4, 1)), np.ones((4, 1)))
    assert "reduce_window" in lowered.as_text()
