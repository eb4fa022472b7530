"""Hard move limits and stages that differ, against the same problem written out for SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxrl_mpc import Status
from jaxrl_mpc.solver import ControlProblem, SolverOptions, solve_control
from jaxrl_mpc.solver.transcription import Constraint, ControlWarmStart, Cost, with_first_input

HORIZON = 6
COLD = ControlWarmStart.cold(HORIZON, states=2, inputs=2, limits=1 + 1 + 5)


def problem(p, first=(0.0, 0.0), fix_first=False):
    def moves(last, u, k):
        return [
            u - last - p["move"],
            last - u - p["move"],
            (u - last) @ (u - last) - 0.15 - 0.01 * k,
        ]

    hard, most = (
        jnp.where(fix_first & (np.arange(HORIZON) == 0)[:, None], 0, jnp.inf),
        np.ones((HORIZON, 2)),
    )
    return ControlProblem(
        step=lambda x, u, k: 0.7 * x + u + 0.1 * jnp.sin(x) + jnp.asarray(p["forecast"])[k],
        costs={
            "all": Cost(
                lambda x, u, k: jnp.sum((x - p["goal"]) ** 2) + 0.1 * u @ u, "next state", True
            )
        },
        constraints={
            "soft_limits": Constraint(lambda x, u, k: x[:1] - 50.0 - k, "next state", 1.0),
            "input_limits": Constraint(
                lambda x, u, k: u.sum()[None] - 1.5 + 0.1 * k, "next state", hard
            ),
            "move_limits": Constraint(lambda *args: jnp.hstack(moves(*args)), "last input", hard),
        },
        terminal_cost=None,
        x0=jnp.zeros(2),
        previous_input=p["last"],
        guess=jnp.tile(p["last"], (HORIZON, 1)),
        bounds=with_first_input((-most, most), jnp.asarray(first), fix_first),
        blocks=(0, 1, 0, 1),
        well_scaled=True,
    )


@jax.jit
def solve(p, first, fix_first, warm):
    def outcome(p):
        found = solve_control(problem(p, first, fix_first), warm, SolverOptions())
        return jnp.array([found.value, found.inputs[2:].sum()]), found

    return jax.jacrev(outcome, has_aux=True)(p)


def plan(p, first=(0.0, 0.0), fix_first=False, warm=COLD):
    return solve(p, np.array(first), fix_first, warm)


def draw(seed):
    rng = np.random.default_rng(seed)
    return {
        "forecast": 0.3 * rng.normal(size=(HORIZON, 2)),
        "goal": 2 * rng.normal(size=2),
        "move": rng.uniform(0.1, 0.4, 2),
        "last": rng.uniform(-0.7, 0.7, 2),
    }


def by_scipy(p):
    def simulate(inputs):
        x, last, cost, rows = jnp.zeros(2), p["last"], 0.0, []
        step, costs, limits, *_ = problem(p)
        for k, u in enumerate(inputs.reshape(HORIZON, 2)):
            x = step(x, u, k)
            cost += costs["all"].function(x, u, k)
            rows += [limits["input_limits"].rows(x, u, k), limits["move_limits"].rows(last, u, k)]
            last = u
        return cost, -jnp.hstack(rows)

    simulate = jax.jit(simulate)
    return scipy.optimize.minimize(
        lambda inputs: simulate(inputs)[0],
        np.tile(p["last"], HORIZON),
        method="SLSQP",
        bounds=[(-1, 1)] * 2 * HORIZON,
        constraints={"type": "ineq", "fun": lambda inputs: simulate(inputs)[1]},
        tol=1e-12,
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_plan_and_its_derivatives_are_right(seed):
    p = draw(seed)
    (jacobian, found), expected = plan(p), by_scipy(p)
    assert found.success and found.value == pytest.approx(expected.fun, abs=1e-6)
    np.testing.assert_allclose(found.inputs.ravel(), expected.x, atol=1e-4)
    assert np.abs(jacobian["move"][0]).max() + np.abs(jacobian["last"][0]).max() > 1e-3

    direction = draw(seed + 100)
    ahead, behind = (
        plan({name: p[name] + h * direction[name] for name in p}, warm=found.warm_start)[1]
        for h in (1e-5, -1e-5)
    )
    assert ahead.iterations <= 2
    measured = [ahead.value - behind.value, (ahead.inputs - behind.inputs)[2:].sum()]
    claimed = sum(np.tensordot(jacobian[name], direction[name], p[name].ndim) for name in p)
    np.testing.assert_allclose(claimed, np.array(measured) / 2e-5, 1e-4, 1e-5)


def test_a_fixed_first_input_may_jump_but_the_next_may_not():
    p = draw(0) | {"last": np.full(2, 0.7), "goal": np.full(2, 3.0), "move": np.full(2, 0.1)}
    _, found = plan(p, first=(-0.9, -0.9), fix_first=True)
    assert found.success
    np.testing.assert_allclose(found.inputs[:3, 0], [-0.9, -0.8, -0.7], atol=1e-8)


def test_a_bound_out_of_reach_is_named():
    _, found = plan(draw(0) | {"last": np.array([-2.0, 0.0])})
    assert found.status == Status.INFEASIBLE and "move_limits[0, " in found.message


def test_a_ramp_that_ends_exactly_on_a_bound_has_a_one_sided_derivative():
    p = draw(0) | {"last": np.zeros(2), "goal": np.full(2, -9.0), "move": np.full(2, 0.25)}
    jacobian, found = plan(p)
    np.testing.assert_allclose(found.inputs[3], -1, atol=1e-8)
    for which in range(2):
        sides = [
            (plan(p | {"move": p["move"] + h * np.eye(2)[which]})[1].value - found.value) / h
            for h in (1e-5, -1e-5)
        ]
        assert np.isclose(jacobian["move"][0, which], sides, rtol=1e-3).any()
