"""The structure that a sensitivity method sees, and the shipped methods, against closed forms."""

import dataclasses
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxrl_mpc import SolverOptions, solve_nlp, solve_ocp
from jaxrl_mpc.sensitivities import (
    Dense,
    GaussNewton,
    IterativeAdjoint,
    Lagrangian,
    LastStep,
    Smoothed,
)

A, B = np.array([[1.0, 0.2], [-0.1, 0.9]]), np.array([[0.0, 0.1], [0.2, 0.05]])
HORIZON, X0 = 6, jnp.array([1.0, 0.4])
Riccati = runpy.run_path(str(Path(__file__).parents[2] / "examples/own_sensitivity.py"))["Riccati"]


def plan(theta, method, bend=0.0, x0=X0, **given):
    """An MPC with active constraints and a cost on moves. A linear model makes it a QP."""
    return solve_ocp(
        lambda x, u, _: A @ x + B @ u + (bend * jnp.sin(2 * x[::-1]) if bend else 0.0),
        lambda x, u, k, p: p[0] * x @ x + 0.1 * u @ u + p[1] * u[0],
        x0,
        theta,
        horizon=HORIZON,
        inputs=2,
        move_cost=lambda u, before, k, _: 0.05 * (u[0] - before[0]) ** 2,
        lower=jnp.array([-5.0, -1.5]),
        ineq=lambda x, u, p: -x[1] - 0.1 * u[0] - p[2] * (2 - x[0]),
        options=SolverOptions(sensitivity=method, tolerance=1e-10),
        **given,
    )


THETA = jnp.array([1.0, 0.05, 0.05])


def slopes_and_differences(method, bend, theta=THETA):
    """From a warm start nearby, so that the solver takes Newton steps and leaves their factors."""

    def inputs(theta, warm):
        found = plan(theta, method, bend, warm_start=warm)
        return found.inputs[:, 0], found

    run = jax.jit(jax.jacrev(inputs, has_aux=True))
    cold = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(lambda: plan(theta, method, bend).warm_start)
    )
    warm = run(1.01 * theta, cold)[1].warm_start
    slopes, found = run(theta, warm)
    assert found.success and found.iterations > 0
    assert np.any(found.multipliers["lower"] > 1e-3) and np.any(found.multipliers["ineq"] > 1e-3)
    moved = [[run(theta + h * e, warm)[1].inputs[:, 0] for e in np.eye(3)] for h in (1e-5, -1e-5)]
    return slopes, np.subtract(*moved).T / 2e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "bend"),
    [(GaussNewton(), 0.0), (LastStep(), 0.0), (IterativeAdjoint(), 0.05), (Riccati(), 0.05)],
    ids=str,
)
def test_a_method_is_exact_where_it_says(method, bend):
    np.testing.assert_allclose(*slopes_and_differences(method, bend), atol=2e-6)


@pytest.mark.slow
def test_the_last_step_is_nearer_than_gauss_newton_on_a_curved_model():
    errors = [
        np.abs(np.subtract(*slopes_and_differences(method, 0.05))).max()
        for method in (LastStep(), GaussNewton())
    ]
    assert errors[0] < 1e-3 < errors[1] / 5


def test_gauss_newton_leaves_out_the_constraints_curvature():
    """The nearest point of a circle turns by 1/|p|, and that of its tangent as p does."""

    def height(p, method):
        return solve_nlp(
            lambda x, p: jnp.sum((x - p) ** 2),
            jnp.ones(2),
            p,
            eq=lambda x, _: x @ x - 1,
            options=SolverOptions(sensitivity=method),
        ).x[1]

    for method, slope in ((Dense(), 0.25), (GaussNewton(), 1.0)):
        found = jax.jit(jax.grad(height), static_argnums=1)(jnp.array([4.0, 0.0]), method)
        np.testing.assert_allclose(found, [0.0, slope], atol=1e-7)


@dataclasses.dataclass(frozen=True)
class Recording(Lagrangian):
    """A method that counts its solves, and remembers their stage-wise blocks."""

    def remember(self, system):
        lq = system.stages()
        blocks = {name: getattr(lq, name) for name in (*"ABQSRCDE", "terminal", "active")}
        return blocks | {"count": 1.0 + (0.0 if system.memory is None else system.memory["count"])}


def test_the_stages_give_the_lqr_gain_and_memory_goes_from_solve_to_solve():
    def solve(warm):
        return solve_ocp(
            lambda x, u, _: A @ x + B @ u,
            lambda x, u, k, _: x @ x + u @ u + 0.2 * x @ u,
            X0,
            horizon=HORIZON,
            inputs=2,
            terminal_cost=lambda x, _: x @ cost_to_go @ x,
            upper=jnp.full((HORIZON, 2), 9.0).at[2, 1].set(-3.0),
            options=SolverOptions(sensitivity=Recording()),
            warm_start=warm,
        ).warm_start

    cost_to_go = scipy.linalg.solve_discrete_are(A, B, np.eye(2), np.eye(2), s=0.1 * np.eye(2))
    solve, warm = jax.jit(solve), jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, None))
    for _ in range(3):
        warm = solve(warm.shifted())
    memory = warm.carried.memory
    assert memory["count"] == 3
    invalid = dataclasses.replace(warm, valid=jnp.asarray(False))
    assert solve(invalid).carried.memory["count"] == 1
    assert np.argwhere(memory["active"]).tolist() == [[2, 3]]  # the second input's upper bound
    assert (memory["D"][2, 3] > 0).tolist() == [False, True] and not memory["C"][2, 3].any()
    # The poles of the closed loop do not depend on the solver's units.
    a, b, s, r, p = (*(np.asarray(memory[name][-1]) for name in "ABSR"), memory["terminal"])
    found = a - b @ np.linalg.solve(r + b.T @ p @ b, s + b.T @ p @ a)
    gain = np.linalg.solve(np.eye(2) + B.T @ cost_to_go @ B, 0.1 * np.eye(2) + B.T @ cost_to_go @ A)
    np.testing.assert_allclose(np.poly(found), np.poly(A - B @ gain), atol=1e-9)


@pytest.mark.slow
def test_a_few_warm_iterations_add_up_to_the_exact_adjoint():
    def first_input(theta, method, warm=None):
        found = plan(theta, method, warm_start=warm)
        return found.inputs[0, 0], found.warm_start

    few, differentiate = IterativeAdjoint(iterations=15), jax.grad(first_input, has_aux=True)
    exact, _ = jax.jit(lambda: differentiate(THETA, Dense()))()
    cold = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: first_input(THETA, few)[1]))
    slopes = jax.lax.scan(lambda warm, _: differentiate(THETA, few, warm)[::-1], cold, length=400)[
        1
    ]
    errors = np.abs(slopes - exact[None]).max(axis=1) / np.abs(exact).max()
    assert errors[0] > 0.1 and errors[-1] < 1e-3


def test_factors_from_the_warm_start_serve_only_where_they_still_hold():
    """Weights, limits and so the active set change at random from one solve to the next."""

    def inputs(theta, x0, warm):
        found = plan(theta, Lagrangian(), x0=x0, warm_start=warm)
        return found.inputs.ravel(), found

    run, rng = jax.jit(jax.jacfwd(inputs, has_aux=True)), np.random.default_rng(0)
    cold = jax.tree.map(jnp.zeros_like, jax.eval_shape(inputs, THETA, X0, None)[1].warm_start)
    theta, warm = THETA, cold
    for _ in range(30):
        theta = jnp.where(rng.random(3) < 0.3, THETA * rng.uniform(0.3, 3, 3), theta)
        x0 = X0 * rng.uniform(0.2, 2)
        (slopes, found), (expected, fresh) = run(theta, x0, warm), run(theta, x0, cold)
        assert found.success and fresh.success
        np.testing.assert_allclose(found.inputs, fresh.inputs, atol=1e-7)
        np.testing.assert_allclose(slopes, expected, atol=1e-6)
        warm = found.warm_start.shifted()


def test_a_known_solution_can_be_smoothed_without_iterations():
    def solve(price, **given):
        return solve_nlp(lambda x, p: jnp.exp(x) - p * x, 0.0, price, upper=1.0, **given)

    options = SolverOptions(max_iterations=0, sensitivity=Smoothed(1e-6))
    known = solve(2.0).warm_start
    slope = jax.grad(lambda price: solve(price, warm_start=known, options=options).x)(2.0)
    assert slope == pytest.approx(1 / 2.0, rel=1e-4)
