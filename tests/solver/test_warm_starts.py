"""The warm loop, what it leaves to the search, and the budget of both."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from jaxrl_mpc import SolverOptions, Status, solve_nlp, solve_ocp
from jaxrl_mpc.solver import ControlProblem, solve_control
from jaxrl_mpc.solver.transcription import Constraint, Cost, _transcribe
from jaxrl_mpc.xla.kernels import portable

N = 12


def swing(x, u, p):
    speed = x[1] + 0.2 * (u[0] - jnp.sin(x[0]))
    return jnp.array([x[0] + 0.2 * speed, speed])


def effort(x, u, k, p):
    return p["size"] * ((x[0] - p["aim"]) ** 2 + 0.1 * u[0] ** 2)


@functools.partial(jax.jit, static_argnames="options")
def pendulum(x0, warm, aim=1.0, size=1.0, options=SolverOptions()):  # noqa: B008
    given = {"horizon": N, "inputs": 1, "lower": -1, "upper": 1, "warm_start": warm}
    return solve_ocp(swing, effort, x0, {"aim": aim, "size": size}, **given, options=options)


def like(solve, *given):
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *given, None).warm_start)


def by_scipy(x0, aim):
    @jax.jit
    @jax.value_and_grad
    def total(inputs):
        def advance(x, u):
            return swing(x, u, None), effort(x, u, 0, {"aim": aim, "size": 1.0})

        return jax.lax.scan(advance, x0, inputs[:, None])[1].sum()

    tight = {"ftol": 0, "gtol": 1e-10}
    return minimize(total, np.zeros(N), jac=True, bounds=[(-1, 1)] * N, options=tight).x


@pytest.fixture(scope="module")
def first():
    return pendulum(np.zeros(2), like(pendulum, np.zeros(2)))


@pytest.mark.parametrize("warm_loop", [True, False])
def test_a_closed_loop_takes_a_few_newton_steps_a_sample(first, warm_loop):
    plan = first
    for _ in range(6):
        x = np.asarray(plan.states[0])
        plan = pendulum(x, plan.warm_start.shifted(), options=SolverOptions(warm_loop=warm_loop))
        assert plan.success and 1 <= plan.iterations <= 4
    np.testing.assert_allclose(plan.inputs[:, 0], by_scipy(x, 1.0), atol=1e-5)


@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e6, 1e12])
def test_the_units_of_a_warm_start_do_not_outlive_their_problem(first, size):
    plan = pendulum(np.zeros(2), first.warm_start, aim=0.7, size=size)
    assert plan.success
    np.testing.assert_allclose(plan.inputs[:, 0], by_scipy(np.zeros(2), 0.7), atol=1e-5)


def test_a_warm_solve_is_one_kernel_and_holds_no_search(first):
    if portable():
        pytest.skip("only the CPU's kernels are")
    text = pendulum.lower(np.zeros(2), first.warm_start).compile().as_text()
    launched = text[text.index("\nENTRY") :]
    assert len(re.findall(r" call\(.*xla_cpu_small_call", launched)) == 1
    assert " while(" not in launched
    assert text.count('"jaxrl_mpc_outlined"') == 1


def test_a_warm_start_on_a_saddle_does_not_stay_there():
    solve = jax.jit(
        lambda depth, warm: solve_nlp(
            lambda x, depth: x[0] ** 4 - depth * x[0] ** 2 + x[1] ** 2,
            jnp.zeros(2),
            depth,
            warm_start=warm,
        )
    )
    bowl = solve(-2.0, like(solve, 0.0))
    wells = solve(2.0, bowl.warm_start)
    assert bowl.x[0] == 0 and wells.success and wells.value == pytest.approx(-1)


def test_no_solve_costs_more_than_its_budget(first):
    far = np.array([3.0, -2.0])
    unbounded = pendulum(far, like(pendulum, far))
    options = SolverOptions(budget=int(unbounded.work) - 4)
    cut = pendulum(far, like(pendulum, far), options=options)
    assert unbounded.success and cut.status == Status.MAX_ITERATIONS and "budget" in cut.message
    assert cut.work <= options.budget and not cut.warm_start.valid
    assert pendulum(np.array([0.01, 0.0]), first.warm_start, options=options).success
    assert SolverOptions().in_closed_loop().budget == 1000
    with pytest.raises(ValueError, match="budget must be"):
        SolverOptions(budget=0)


@jax.jit
def regulator(a, b, x0):
    step, cost = lambda x, u, _: a @ x + b @ u, lambda x, u, k, _: x @ x + 0.01 * u @ u
    return solve_ocp(step, cost, x0, horizon=N, inputs=3, lower=-1, upper=1)


def test_random_quadratic_programs_need_no_line_search_from_a_cold_start():
    steps = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        a, b = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(4, 3))
        x0 = 5 * rng.normal(size=4)

        def residuals(inputs, x, a=a, b=b):
            found = [0.1 * inputs]
            for u in inputs.reshape(N, 3):
                found, x = [*found, x], a @ x + b @ u
            return np.concatenate(found)

        response = np.stack([residuals(unit, 0 * x0) for unit in np.eye(3 * N)], axis=1)
        best = lsq_linear(response, -residuals(np.zeros(3 * N), x0), (-1, 1), method="bvls")
        plan = regulator(a, b, x0)
        assert plan.success
        np.testing.assert_allclose(plan.inputs.ravel(), best.x, atol=1e-6)
        steps.append(plan.iterations)
    assert np.median(steps) <= 2


@jax.jit
def ride(x0, price, warm):
    """On the limit each input is −3 times the one before, so its rows are nearly dependent."""
    a, b = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([0.001, 0.003])
    problem = ControlProblem(
        step=lambda x, u, k: a @ x + b * u[0],
        costs={"profit": Cost(lambda x, u, k: 0.02 * u[0] ** 2 - price * x[0], "next state")},
        constraints={"limit": Constraint(lambda x, u, k: x[:1], "next state", 4 * price)},
        terminal_cost=lambda x: -price * x[1] / 8,
        x0=x0,
        previous_input=jnp.zeros(1),
        guess=jnp.zeros((N, 1)),
        bounds=(jnp.full((N, 1), -5.0), jnp.full((N, 1), 5.0)),
        well_scaled=True,
    )
    return solve_control(problem, warm, SolverOptions())


@pytest.mark.parametrize("price", [1e2, 1e3, 1e4])
def test_nearly_dependent_limits_with_large_multipliers_take_a_few_steps(price):
    plan = ride(np.zeros(2), price, like(ride, np.zeros(2), price))
    steps = []
    for nudge in np.outer([1, -1], np.logspace(-9, -6, 13)).ravel():
        x0 = np.array([0.0, nudge])
        warm, cold = ride(x0, price, plan.warm_start), ride(x0, price, like(ride, x0, price))
        assert warm.success and cold.success and max(warm.iterations, cold.iterations) <= 15
        assert warm.value == pytest.approx(float(cold.value), abs=1e-8 * price)
        steps.append(warm.iterations)
    assert plan.success and np.median(steps) <= 2


def test_a_limit_that_no_input_can_reach_takes_no_multiplier_from_a_warm_start():
    """A cart stays against a wall. Its position at the next sample follows from x0 alone."""

    @jax.jit
    def solve(x0, warm):
        def value(x0):
            plan = solve_ocp(
                lambda x, u, _: jnp.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]]),
                lambda x, u, k, _: (x[0] - 2) ** 2 + 0.1 * u[0] ** 2,
                x0,
                horizon=N,
                inputs=1,
                state_upper=[1.0, None],
                warm_start=warm,
            )
            return plan.value, plan

        return jax.grad(value, has_aux=True)(x0)

    wall, back = np.array([1.0, 0.0]), np.array([0.0, 1e-6])
    cold = like(lambda x, warm: solve(x, warm)[1], wall)
    plan = solve(wall, cold)[1]
    slope, again = solve(wall, plan.warm_start.shifted())
    assert again.success and again.multipliers["state_upper"][0, 0] == 0
    assert slope[1] == pytest.approx(
        float(plan.value - solve(wall - back, cold)[1].value) / 1e-6, abs=1e-3
    )


@pytest.mark.parametrize(
    ("cost", "carried"),
    [
        (Cost(lambda x, u, k: x @ x + u @ u + x[0] * u[0], "state"), []),
        (Cost(lambda x, u, k: x @ x + u @ u, "next state"), []),
        (Cost(lambda x, u, k: x[0] * u[2], "next state"), [2]),
        (Cost(lambda last, u, k: u @ u + (u[1] - last[1]) ** 2, "last input"), [1]),
    ],
)
def test_the_sweep_carries_only_the_inputs_that_the_next_stage_needs(cost, carried):
    x, u, none = jnp.zeros(2), jnp.zeros(3), jnp.zeros((N, 3))
    problem = ControlProblem(
        lambda x, u, k: x + u[:2], {"": cost}, {}, None, x, u, none, (none, none)
    )
    assert _transcribe(problem)[0]._layout.carried.tolist() == carried
