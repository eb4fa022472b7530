"""Ordinary problems that are degenerate, stiff or undefined somewhere."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxrl_mpc import Status, solve_ocp

A, B, N = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), 20
FREE = {"weight": 1.0, "soft": np.inf, "hard": np.inf, "end": np.inf, "of_x": 1.0, "push": 1.0}


@jax.jit
def _cart(x0, p):
    """The second input is a slack on the speed, written by hand."""

    def moments(x0):
        plan = solve_ocp(
            lambda x, u, p: A @ x + B @ u[:1],
            lambda x, u, k, p: p["of_x"] * x @ x + 0.1 * u[0] ** 2 + p["weight"] * u[1] ** 2,
            x0,
            p,
            horizon=N,
            inputs=2,
            lower=[-p["push"], 0],
            upper=[p["push"], None],
            ineq=lambda x, u, p: {
                "soft": jnp.array([x[1], -x[1]]) - p["soft"] - u[1],
                "hard": x[1] - p["hard"],
            },
            terminal_ineq=lambda x, p: jnp.concatenate([x, -x]) - p["end"],
            gain=True,
        )
        return plan.inputs[:, 0] @ jnp.arange(1.0 * N), plan

    return jax.grad(moments, has_aux=True)(x0)


def cart(x0, **changes):
    return _cart(np.array(x0, float), FREE | changes)


@pytest.mark.parametrize("x0", [[1.0, -2.03], [1.566, 2.064], [0.218, 2.175], [1.148, -1.622]])
@pytest.mark.parametrize("weight", [1e8, 1e10])
def test_a_heavy_penalty_hides_no_other_term(x0, weight):
    (slope, plan), (right_slope, right) = (cart(x0, soft=0.5, weight=w) for w in (weight, 1e5))
    assert plan.success
    np.testing.assert_allclose(plan.inputs[:, 0], right.inputs[:, 0], atol=2e-3)
    np.testing.assert_allclose(slope, right_slope, rtol=1e-2)


@pytest.mark.parametrize("x0", [[0.0, 0.0], [1e-13, 0.0], [0.1, -0.2]])
def test_two_inequalities_have_the_gain_of_the_equality(x0):
    reach = np.hstack([np.linalg.matrix_power(A, N - 1 - k) @ B for k in range(N)])
    plan = cart(x0, end=0.0, of_x=0.0, push=50.0)[1]
    right = -(np.linalg.pinv(reach) @ np.linalg.matrix_power(A, N))[0]
    np.testing.assert_allclose(plan.gain[0], right, rtol=1e-5)


@pytest.mark.parametrize("limit", [0.5, 500.0])
def test_a_start_may_be_outside_by_rounding_and_no_more(limit):
    def from_beyond(share):
        return cart([-4 * limit, limit * (1 + share)], hard=limit, push=2 * limit)[1]

    for share in (4e-8, 9e-7):
        plan = from_beyond(share)
        assert plan.success and plan.iterations < 50
        assert plan.value == pytest.approx(float(from_beyond(0.0).value), rel=1e-5)
    plan = from_beyond(1e-4)
    assert plan.status == Status.INFEASIBLE and plan.iterations == 0
    assert "ineq['hard'][0]" in plan.message


@pytest.mark.parametrize("none", [1e19, 1e30, np.inf])
def test_a_huge_limit_is_none(none):
    slope, plan = cart([1.0, 0.5], soft=none, hard=none, end=none, push=none)
    right_slope, right = cart([1.0, 0.5], soft=99.0, hard=99.0, end=99.0, push=99.0)
    assert plan.success
    np.testing.assert_allclose(plan.inputs[:, 0], right.inputs[:, 0], atol=1e-7)
    np.testing.assert_allclose(slope, right_slope, rtol=1e-6)


def drain(x, u, _):
    return x + 0.5 * (u - 0.4 * jnp.sqrt(x))


def fill(x, u, k, _):
    return (x[0] - 1) ** 2 + 0.1 * u @ u


@pytest.mark.parametrize("level", [0.3, 0.01, 0.0])
def test_a_tank_that_the_default_guess_drains_below_empty(level):
    def total(inputs):
        x, cost = np.array([level]), 0.0
        for u in inputs[:, None]:
            x, cost = x + 0.5 * (u - 0.4 * np.sqrt(x)), cost + fill(x, u, 0, None)
        return cost

    plan = solve_ocp(drain, fill, [level], horizon=15, inputs=1, lower=0.0, upper=1.0)
    right = minimize(total, np.full(15, 0.5), bounds=[(0, 1)] * 15, tol=1e-12).fun
    assert plan.success and plan.value == pytest.approx(right, abs=1e-6)


def coast(x, u, _=None):
    """The second input is the step's length."""
    return [x[0] + u[1] * x[1] + u[1] ** 2 / 2 * u[0], x[1] + u[1] * u[0]]


@jax.jit
def quickest(distance, guess):
    box = {"lower": [-1, 1e-3], "upper": [1, 1], "guess": [0, guess]}
    start, given = [-distance, 0], {"horizon": N, "inputs": 2, "terminal_eq": lambda x, _: x}
    return solve_ocp(coast, lambda x, u, k, _: u[1], start, **given, **box)


@pytest.mark.parametrize(("distance", "guess"), [(1.0, 0.1), (3.0, 0.0), (10.0, 0.5), (0.2, 0.1)])
def test_minimum_time_takes_at_most_twice_the_iterations_of_ipopt(distance, guess):
    problem = casadi.Opti()
    x, u = problem.variable(2, N + 1), problem.variable(2, N)
    problem.subject_to([x[:, 0] == [-distance, 0], x[:, -1] == 0])
    problem.subject_to([problem.bounded(-1, u[0, :], 1), problem.bounded(1e-3, u[1, :], 1)])
    problem.subject_to([x[:, k + 1] == casadi.vertcat(*coast(x[:, k], u[:, k])) for k in range(N)])
    problem.minimize(casadi.sum2(u[1, :]))
    problem.set_initial(u[1, :], guess)
    problem.set_initial(x[0, :], -distance)
    common = {"print_time": False, "detect_simple_bounds": True}
    problem.solver("ipopt", common, {"print_level": 0, "sb": "yes"})
    plan, count = quickest(distance, guess), problem.solve().stats()["iter_count"]
    assert plan.success and plan.value == pytest.approx(2 * distance**0.5, rel=1e-6)
    assert plan.iterations <= 2 * count
