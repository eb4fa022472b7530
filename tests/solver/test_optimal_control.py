"""The Riccati back end against the dense one, on random nonconvex problems."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from jaxrl_mpc import initial_policy, load_case, solve_enmpc
from jaxrl_mpc.control.rto import Target
from jaxrl_mpc.solver import ControlProblem, SolverOptions, Status, solve_control, solve_nlp
from jaxrl_mpc.solver.transcription import Constraint, ControlWarmStart, Cost, with_first_input

HORIZON, STATES, INPUTS = 4, 3, 2
# Two blocks of unequal size: (x0, x1, u0) and (x2, u1).
MASK = np.array([[1, 1, 0, 1, 0], [1, 1, 0, 1, 0], [0, 0, 1, 0, 1]])

PROBLEM = SimpleNamespace(
    horizon=HORIZON,
    step=lambda x, u, p: 0.5 * x + jnp.tanh((MASK * p["plant"]) @ jnp.concatenate([x, u])),
    stage_cost=lambda x, u, k, p: (
        0.9**k * (p["price"] @ x + jnp.cos(2 * x[0] * u[0]) - x[2] * u[1])
    ),
    input_cost=lambda u, last, k, p: p["move"] * ((u - last) @ (u - last) + u[0] * last[1]),
    terminal_cost=lambda x, p: (x[0] - x[2]) ** 2,
    soft_limits=lambda x, u, p: jnp.array([x[0] ** 2 + x[2] * u[0] - 0.5, -x[1] - 0.3]),
    input_limits=lambda u, p: jnp.array([u @ u - p["reach"]]),
    state_blocks=(0, 0, 1),
    input_blocks=(0, 1),
)


def draw(seed):
    rng = np.random.default_rng(seed)
    return {
        "plant": 0.7 * rng.normal(size=MASK.shape),
        "price": rng.normal(size=STATES),
        "move": np.float64(rng.uniform(0.05, 1)),
        "reach": np.float64(1.2),
        "x0": rng.normal(size=STATES),
        "last": rng.uniform(-1, 1, INPUTS),
        "first": rng.uniform(-1.5, 1.5, INPUTS),
        "upper": rng.uniform(0.5, 1, INPUTS),
        "penalty": rng.uniform(0.5, 5, (HORIZON, 2)),
    }


def solve_as_enmpc(given, p, x0, last, box, penalty, warm=None, first=None, options=None):
    """`first` is the first input, and whether it is fixed."""
    (first, fixed), is_first = first or (last, False), np.arange(given.horizon)[:, None] == 0
    guess, *box = (jnp.tile(row, (given.horizon, 1)) for row in (last, *box))
    hard = jnp.where(fixed & is_first, 0, jnp.inf)
    problem = ControlProblem(
        step=lambda x, u, k: given.step(x, u, p),
        costs={
            "stage": Cost(lambda x, u, k: given.stage_cost(x, u, k, p), "next state", True),
            "moves": Cost(lambda last, u, k: given.input_cost(u, last, k, p), "last input"),
        },
        constraints={
            "soft_limits": Constraint(
                lambda x, u, k: given.soft_limits(x, u, p), "next state", penalty
            ),
            "input_limits": Constraint(
                lambda x, u, k: given.input_limits(u, p), "next state", hard
            ),
        },
        terminal_cost=lambda x: given.terminal_cost(x, p),
        x0=jnp.asarray(x0),
        previous_input=jnp.asarray(last),
        guess=guess,
        bounds=with_first_input(box, first, fixed),
        blocks=(*given.state_blocks, *given.input_blocks),
        well_scaled=True,
    )
    return solve_control(problem, warm, options or SolverOptions())


def structured(p, fix_first, warm_start, problem=PROBLEM):
    given = p["x0"], p["last"], (-np.ones(INPUTS), p["upper"]), p["penalty"], warm_start
    options = SolverOptions(check_regularity=True)
    return solve_as_enmpc(problem, p, *given, (p["first"], fix_first), options)


def dense(p, fix_first, start):
    """The same problem with explicit slacks, written out for `solve_nlp`."""

    def stages(function, *arrays):
        return jax.vmap(lambda *args: function(*args, p))(*arrays)

    def before(values, first):
        return jnp.concatenate([first[None], values[:-1]])

    def objective(z, _):
        k = jnp.arange(HORIZON)
        cost = stages(PROBLEM.stage_cost, z["x"], z["u"], k)
        cost += stages(PROBLEM.input_cost, z["u"], before(z["u"], p["last"]), k)
        return (
            cost.sum() + PROBLEM.terminal_cost(z["x"][-1], p) + jnp.sum(p["penalty"] * z["slack"])
        )

    fixed = (fix_first & (jnp.arange(HORIZON) == 0))[:, None]
    return solve_nlp(
        objective,
        start,
        eq=lambda z, _: stages(PROBLEM.step, before(z["x"], p["x0"]), z["u"]) - z["x"],
        ineq=lambda z, _: (
            stages(PROBLEM.soft_limits, z["x"], z["u"]) - z["slack"],
            jnp.where(fixed, -1.0, stages(PROBLEM.input_limits, z["u"])),
        ),
        lower={"x": None, "u": jnp.where(fixed, p["first"][None], -1.0), "slack": 0.0},
        upper={"x": None, "u": jnp.where(fixed, p["first"][None], p["upper"][None]), "slack": None},
    )


def summary(value, inputs, states):
    return jnp.array([value, inputs[1, 0] + inputs[-1, 1] + states[-1].sum()])


@jax.jit
def by_riccati(p, fix_first, warm_start):
    def solve(p):
        found = structured(p, fix_first, warm_start)
        return summary(found.value, found.inputs, found.states), found

    return jax.jacrev(solve, has_aux=True)(p)


@jax.jit
def by_dense(p, fix_first, start):
    def solve(p):
        found = dense(p, fix_first, start)
        return summary(found.value, found.x["u"], found.x["x"]), found

    return jax.jacrev(solve, has_aux=True)(p)


@pytest.fixture(scope="module")
def cold():
    shapes = jax.eval_shape(lambda: structured(draw(0), False, None).warm_start)
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


def test_back_ends_agree_on_solutions_and_derivatives(cold):
    agreed, paid = 0, 0
    for seed in range(60):
        p, fix_first = draw(seed), seed % 2 == 1
        slopes, plan = by_riccati(p, fix_first, cold)
        start = {"x": plan.states, "u": plan.inputs, "slack": np.ones((HORIZON, 2))}
        expected, reference = by_dense(p, fix_first, start)
        assert plan.success and reference.success and plan.regularity.second_order
        # The dense search starts at the plan, but its barrier may carry it to another minimum.
        if np.abs(reference.x["u"] - plan.inputs).max() < 1e-3:
            agreed += 1
            paid += reference.x["slack"].max() > 1e-3
            assert plan.value == pytest.approx(float(reference.value), abs=1e-8)
            np.testing.assert_allclose(plan.states, reference.x["x"], atol=1e-6)
            for name in p:
                np.testing.assert_allclose(slopes[name], expected[name], 1e-5, 1e-5, err_msg=name)
    assert agreed >= 54 and paid >= 10


def test_free_and_fixed_first_inputs_warm_start_each_other(cold):
    steps = []
    for seed in range(10):
        p = draw(seed)
        free = by_riccati(p, False, cold)[1]
        assert by_riccati(p, False, free.warm_start)[1].iterations == 0
        same = by_riccati(p | {"first": np.asarray(free.inputs[0])}, True, free.warm_start)[1]
        assert same.value == pytest.approx(float(free.value), abs=1e-8) and same.iterations <= 2
        nudged = p | {"first": np.asarray(free.inputs[0]) + 0.02}
        fixed = by_riccati(nudged, True, free.warm_start)[1]
        np.testing.assert_array_equal(fixed.inputs[0], nudged["first"])
        back = by_riccati(p, False, fixed.warm_start)[1]
        assert back.value == pytest.approx(float(free.value), abs=1e-8)
        steps.append(back.iterations)
    assert np.median(steps) <= 4


def test_failures_are_named_and_have_no_derivative(cold):
    slopes, plan = by_riccati(draw(0) | {"reach": np.float64(-1)}, False, cold)
    assert plan.status == Status.INFEASIBLE and "input_limits[0, 0] by 1" in plan.message
    assert np.isnan(slopes["price"]).all()
    _, plan = by_riccati(draw(0) | {"x0": np.full(STATES, np.nan)}, False, cold)
    assert plan.status == Status.NON_FINITE and not plan.warm_start.valid


def test_a_long_problem_without_limits_is_the_linear_quadratic_regulator():
    """Ten inputs and 60 stages also take the paths that call LAPACK."""
    size, horizon = 10, 60
    plant = np.eye(size) + 0.2 * np.random.default_rng(0).normal(size=(size, size))
    problem = SimpleNamespace(
        horizon=horizon,
        step=lambda x, u, p: plant @ x + u,
        stage_cost=lambda x, u, k, p: x @ x + u @ u,
        input_cost=lambda u, last, k, p: 0.0,
        terminal_cost=lambda x, p: 0.0,
        soft_limits=lambda x, u, p: jnp.zeros(0),
        input_limits=lambda u, p: jnp.zeros(0),
        state_blocks=(0,) * size,
        input_blocks=(0,) * size,
    )
    x0, free = np.ones(size), np.full(size, np.inf)
    plan = jax.jit(lambda x0: solve_as_enmpc(problem, None, x0, 0 * x0, (-free, free), 0.0))(x0)
    cost_to_go = scipy.linalg.solve_discrete_are(plant, *[np.eye(size)] * 3)
    assert plan.value == pytest.approx(x0 @ cost_to_go @ x0 - x0 @ x0, rel=1e-9)


def test_many_blocks_agree_with_least_squares_and_need_one_newton_step():
    """Thirteen blocks of two sizes, coupled by their cost, take the sparse products."""
    rng, horizon, count = np.random.default_rng(1), 3, 13
    owners = rng.permutation(np.arange(2 * count - 1) % count)
    plant = rng.normal(size=(owners.size,) * 2) * (owners[:, None] == owners[None]) / 2
    drive = rng.normal(size=(owners.size, count)) * (owners[:, None] == np.arange(count)[None])
    mix = rng.normal(size=(4, owners.size))
    problem = SimpleNamespace(
        horizon=horizon,
        step=lambda x, u, cap: plant @ x + drive @ u,
        stage_cost=lambda x, u, k, cap: x @ x,
        input_cost=lambda u, last, k, cap: u @ u,
        terminal_cost=lambda x, cap: jnp.sum((mix @ x) ** 2),
        soft_limits=lambda x, u, cap: u[::-1] + u / 2 - cap,
        input_limits=lambda u, cap: jnp.sum(u)[None] - 100.0,
        state_blocks=tuple(owners),
        input_blocks=tuple(range(count)),
    )
    free, price = np.full(count, np.inf), np.full((horizon, count), 1e3)

    @jax.jit
    def solve(x0, cap, warm):
        return solve_as_enmpc(problem, cap, x0, np.zeros(count), (-free, free), price, warm)

    def residuals(inputs, x):
        found = [inputs]
        for u in inputs.reshape(horizon, count):
            x = plant @ x + drive @ u
            found.append(x)
        return np.concatenate([*found, mix @ x])

    x0, basis = rng.normal(size=owners.size), np.eye(horizon * count)
    response = np.stack([residuals(unit, 0 * x0) for unit in basis], axis=1)
    # The limited combinations of the inputs, in which the limits are bounds.
    unmix = np.kron(np.eye(horizon), np.linalg.inv(np.eye(count)[::-1] + np.eye(count) / 2))
    cold = ControlWarmStart.cold(horizon, owners.size, count, count + 1)
    for cap, limited in ((50.0, False), (0.1, True)):
        plan = solve(1.0001 * x0, cap, cold)
        plan = solve(x0, cap, plan.warm_start)
        best = scipy.optimize.lsq_linear(
            response @ unmix, -residuals(0 * basis[0], x0), (-np.inf, cap), method="bvls"
        )
        assert best.active_mask.any() == limited and plan.success and plan.iterations == 1
        np.testing.assert_allclose(plan.inputs.ravel(), unmix @ best.x, atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"state": np.zeros(1)}, "state must have shape"),
        ({"last_input": np.ones(4)}, "last_input must have shape"),
        ({"penalty": -1.0}, "negative"),
    ],
)
def test_bad_input_is_named(changes, words):
    case = load_case("gas-lift")
    x, u, d = case.start_state, case.start_inputs, case.start_disturbances
    given, policy = {"state": x, "last_input": u} | changes, initial_policy(case)
    policy = replace(policy, limit_penalty=given.pop("penalty", 1) * policy.limit_penalty)
    with pytest.raises(ValueError, match=words):
        solve_enmpc(case, policy, **given, disturbance=d, target=Target(u, x, 0.0, 0 * x, u))


def test_a_step_of_the_wrong_size_is_named():
    with pytest.raises(ValueError, match="result of step"):
        structured(
            draw(0), False, None, SimpleNamespace(**vars(PROBLEM) | {"step": lambda x, u, p: u})
        )
