"""Shifting and scaling states, inputs and rows changes no plan."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxrl_mpc import solve_nlp, solve_ocp

N, AIM, WALL, SPEED, HELD_FROM = 12, 0.5, 0.33, 0.4, 5


class Units(NamedTuple):
    """A user's value is `scale` times the plain one plus `shift`: two states, then the input."""

    scale: np.ndarray = np.ones(3)
    shift: np.ndarray = np.zeros(3)
    of_rows: np.ndarray = np.ones(2)  # on the limit and on the cost
    off: float = 10.0  # what switches the speed limit off at the first stages

    def plain(self, x, u):
        return (x - self.shift[:2]) / self.scale[:2], (u - self.shift[2]) / self.scale[2]


def random_units(seed, decades, digits):
    """Draw scales from this many `decades` each way, and shifts that use up this many `digits`."""
    rng = np.random.default_rng(seed)
    scale, of_rows = (10 ** rng.uniform(-decades, decades, size) for size in (3, 2))
    shift = scale * rng.choice([-1, 0, 1, 1], 3) * 10 ** rng.uniform(0, digits, 3)
    return Units(scale, shift, of_rows, 10 ** rng.uniform(1, 15))


def step(x, u, maths=jnp):
    """A cart with drag."""
    return maths.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - x[1] ** 3)])


@jax.jit
def solve(units, x0, aim=AIM, warm_start=None):
    scale, shift = units.scale, units.shift

    def cost(x, u, k, _):
        x, u = units.plain(x, u)
        return units.of_rows[1] * ((x[0] - aim) ** 2 + 0.01 * u[0] ** 2)

    def limit(x, u, k, _):
        most = jnp.where(k < HELD_FROM, units.off, SPEED)
        return units.of_rows[0] * (units.plain(x, u)[0][1] - most)

    plan = solve_ocp(
        lambda x, u, k, _: step(*units.plain(x, u)) * scale[:2] + shift[:2],
        cost,
        x0 * scale[:2] + shift[:2],
        horizon=N,
        inputs=1,
        lower=shift[2] - 2 * scale[2],
        upper=shift[2] + 2 * scale[2],
        state_upper=jnp.array([shift[0] + WALL * scale[0], jnp.inf]),
        ineq=limit,
        time_varying=True,
        warm_start=warm_start,
    )
    return (plan.inputs[:, 0] - shift[2]) / scale[2], plan


def by_scipy(x0, aim=AIM):
    def path(inputs):
        states = [np.array(x0)]
        for u in inputs:
            states.append(step(states[-1], [u], np))
        return np.array(states)

    def room(u):
        return np.append(WALL - path(u)[1:, 0], SPEED - path(u)[HELD_FROM:-1, 1])

    return minimize(
        lambda u: np.sum((path(u)[:-1, 0] - aim) ** 2) + 0.01 * u @ u,
        np.zeros(N),
        bounds=[(-2, 2)] * N,
        constraints={"type": "ineq", "fun": room},
        tol=1e-15,
        options={"maxiter": 500},
    ).x


def cold(solve, *arguments):
    """With a warm start of zeros, so that cold and warm solves share their compiled code."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *arguments)[1].warm_start)


@pytest.mark.parametrize(
    ("float64", "decades", "digits", "error"), [(True, 6, 8, 1e-4), (False, 3, 2.5, 0.03)]
)
def test_a_plan_is_the_same_in_any_units(float64, decades, digits, error):
    right = by_scipy([0.0, 0.0])
    with jax.enable_x64(float64):
        start = cold(solve, Units(), np.zeros(2))
        for seed in range(60):
            # Every third start is a trace away from rest.
            x0 = np.full(2, (seed % 3 == 0) * 10.0 ** -(6 + seed % 7))
            inputs, plan = solve(random_units(seed, decades, digits), x0, AIM, start)
            assert plan.success, (seed, plan.message)
            np.testing.assert_allclose(inputs, right, atol=error, err_msg=seed)


def test_a_loop_that_has_come_to_rest_follows_a_new_aim_in_any_units():
    start = cold(solve, Units(), np.zeros(2))
    for seed in range(12):
        units, x, warm = random_units(seed, 6, 6), np.zeros(2), start
        for sample in range(161):
            inputs, plan = solve(units, x, 0.2 if sample < 160 else -0.3, warm)
            assert plan.success, (seed, sample, plan.message)
            before, x, warm = x, step(x, np.asarray(inputs), np), plan.warm_start.shifted()
        assert before == pytest.approx([0.2, 0], abs=1e-6)
        np.testing.assert_allclose(inputs, by_scipy(before, -0.3), atol=1e-4, err_msg=seed)


@pytest.mark.parametrize("here", [0.0, 4e6])
def test_a_start_beyond_a_limit_is_infeasible_anywhere_on_the_map(here):
    units = Units(shift=np.array([here, 0, 0]))
    plan = solve(units, np.array([WALL + 0.01, 0]), AIM, cold(solve, units, np.zeros(2)))[1]
    assert not plan.success and "upper" in plan.message


@pytest.mark.parametrize(
    ("float64", "decades", "digits", "error"), [(True, 6, 8, 1e-6), (False, 3, 2.5, 0.01)]
)
def test_the_nearest_point_of_a_disc_is_the_same_in_any_units(float64, decades, digits, error):
    goal = np.array([2.0, 1.0, -2.0])

    @jax.jit
    def nearest(units, start):
        def plain(x):
            return (x - units.shift) / units.scale

        found = solve_nlp(
            lambda x, _: units.of_rows[1] * jnp.sum((plain(x) - goal) ** 2),
            start * units.scale + units.shift,
            ineq=lambda x, _: units.of_rows[0] * (plain(x) @ plain(x) - jnp.array([1, units.off])),
        )
        return plain(found.x), found.success

    with jax.enable_x64(float64):
        for seed in range(60):
            start = [np.zeros(3), np.full(3, 1e-10), goal / 3][seed % 3]
            x, success = nearest(random_units(seed, decades, digits), start)
            assert success, seed
            np.testing.assert_allclose(x, goal / 3, atol=error, err_msg=seed)
