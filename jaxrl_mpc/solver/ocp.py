"""`solve_ocp`, a differentiable MPC layer from plain functions.

This file checks the user's arguments, and states them as a `ControlProblem` for `transcription`.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrl_mpc.solver.backends.stages import earlier
from jaxrl_mpc.solver.closure import (
    as_scalar,
    as_vector,
    from_vector,
    numbers_as_arrays,
    with_default,
)
from jaxrl_mpc.solver.integration import RK4, Solver, integrate, is_implicit, solver_fault
from jaxrl_mpc.solver.options import SolverOptions, with_kernels
from jaxrl_mpc.solver.program import as_bound, as_limits, bound_multipliers
from jaxrl_mpc.solver.stability import stable_radius
from jaxrl_mpc.solver.transcription import (
    Constraint,
    ControlProblem,
    ControlSolution,
    ControlWarmStart,
    Cost,
    require_shape,
    solve_control,
    with_first_input,
)
from jaxrl_mpc.xla.eager import quick_filter_jit, traced

Function = Callable[..., PyTree[ArrayLike]]
Bound = PyTree[ArrayLike | None]


class _Functions(NamedTuple):
    """The static arguments of `solve_ocp`. A change in any of them compiles the solver again."""

    step: Function
    stage_cost: Function
    terminal_cost: Function | None
    move_cost: Function | None
    ineq: Function | None
    eq: Function | None
    soft_ineq: Function | None
    terminal_ineq: Function | None
    terminal_eq: Function | None
    time_varying: bool
    solver: Solver | None
    substeps: int


class _Data(NamedTuple):
    """The array arguments of `solve_ocp`, broadcast to their full shapes."""

    params: PyTree
    sample_time: Float[Array, " horizon"] | None
    guess: Float[Array, "horizon inputs"]
    state_guess: Float[Array, "horizon states"] | None
    bounds: tuple[Array, Array]
    state_bounds: tuple[Array, Array] | None
    soft_l1: Array | dict[str, Array] | None
    soft_l2: Array | dict[str, Array] | None
    previous_input: Float[Array, " inputs"] | None
    first_input: Float[Array, " inputs"] | None
    warm_start: ControlWarmStart | None


def solve_ocp(
    step: Function,
    stage_cost: Function,
    x0: Float[ArrayLike, " states"],
    params: PyTree = None,
    *,
    horizon: int,
    inputs: int,
    sample_time: ArrayLike | None = None,
    solver: Solver | None = None,
    substeps: int = 1,
    terminal_cost: Function | None = None,
    move_cost: Function | None = None,
    previous_input: ArrayLike | None = None,
    lower: Bound = None,
    upper: Bound = None,
    state_lower: Bound = None,
    state_upper: Bound = None,
    ineq: Function | None = None,
    terminal_ineq: Function | None = None,
    eq: Function | None = None,
    terminal_eq: Function | None = None,
    soft_ineq: Function | None = None,
    soft_l1: PyTree[ArrayLike] | None = None,
    soft_l2: PyTree[ArrayLike] | None = None,
    first_input: ArrayLike | None = None,
    time_varying: bool = False,
    gain: bool = False,
    guess: ArrayLike | None = None,
    state_guess: ArrayLike | None = None,
    warm_start: ControlWarmStart | None = None,
    options: SolverOptions = SolverOptions(),  # noqa: B008 (frozen)
) -> ControlSolution:
    """Solve an optimal-control problem, in time linear in the horizon N.

        minimize    Σ stage_cost(x_k, u_k, k) + terminal_cost(x_N),    k = 0 … N − 1
        subject to  x_{k+1} = step(x_k, u_k),  the bounds and the constraints

    It works under `jit` and `vmap`. The plan, its value, multipliers and slacks can be
    differentiated with respect to every array given and whatever the functions close over. The
    solver scales the problem itself, so any consistent units will do. `None`, infinity and 1e19 or
    more all mean no limit.

    Args:
        step: `step(x, u, params)` returns the next state, or dx/dt if there is a `sample_time`.
        stage_cost: `stage_cost(x, u, k, params)` returns one number. `k` is a traced integer.
        x0: The present state, of shape (states,).
        params: Any pytree. Its arrays and floats can change without a new compilation.
        horizon: The number of stages, N.
        inputs: The number of inputs; `u` has the shape (inputs,).
        sample_time: The length of a stage, or one for each stage. The inputs are constant over it.
        solver: The Diffrax solver that integrates over a sample. By default the classic RK4.
        substeps: The number of equal integration steps in a sample. If the steps of an explicit
            solver are too long for the model, the status is `UNSTABLE_STEP`.
        terminal_cost: `terminal_cost(x, params)` returns one number.
        move_cost: `move_cost(u, u_before, k, params)` returns one number, added at each stage.
        previous_input: The input before u_0. Without it the first move is free.
        lower: The inputs' lower bounds: a number, or of shape (inputs,) or (horizon, inputs).
        upper: The inputs' upper bounds, in the same form.
        state_lower: The lower bounds of x_1 … x_N: a number, or of shape (states,) or
            (horizon, states).
        state_upper: The upper bounds of x_1 … x_N, in the same form.
        ineq: `ineq(x, u, params)` ≤ 0 holds from x_0 to x_{N−1}. It returns an array or a pytree.
        terminal_ineq: `terminal_ineq(x, params)` ≤ 0 holds for x_N.
        eq: `eq(x, u, params)` = 0 holds from x_0 to x_{N−1}.
        terminal_eq: `terminal_eq(x, params)` = 0 holds for x_N.
        soft_ineq: Like `ineq`, but a row may be violated by s, at the cost soft_l1·s + soft_l2·s².
        soft_l1: The linear weights: a number, an array of shape (rows,) or (horizon, rows), or a
            dict with the keys of the result of `soft_ineq`.
        soft_l2: The quadratic weights, in the same form.
        first_input: Fixes u_0, whatever its bounds. The value is then Q(x0, first_input).
        time_varying: Whether `step`, `ineq`, `eq` and `soft_ineq` take `k` before `params`.
        gain: Whether to compute the feedback gain du_0/dx_0.
        guess: The inputs of a cold start, shaped like a bound. By default zeros, within the bounds.
        state_guess: The states x_1 … x_N of a cold start, shaped like `state_lower`. By default
            they are simulated from the guessed inputs or stay at x0, whichever costs less.
        warm_start: The `.warm_start` of an earlier solution, or its `.shifted()`.
        options: The tolerance, the iteration limit and the sensitivity method.

    Returns:
        The plan: `.inputs` u_0 … u_{N−1}, `.states` x_1 … x_N, `.value`, `.multipliers`, `.slacks`,
        `.gain`, `.success`, `.status`, `.message` and `.warm_start`.
    """
    for name, count in (("horizon", horizon), ("inputs", inputs), ("substeps", substeps)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number from 1, not {count!r}")
    x0, shape = jnp.asarray(x0, float), (int(horizon), int(inputs))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"x0 must be a vector, not of shape {x0.shape}: use jax.vmap for a batch")
    if (soft_ineq is None) != (soft_l1 is None and soft_l2 is None):
        raise ValueError("soft_ineq and its weights, soft_l1 or soft_l2 or both, go together")
    if sample_time is None and (solver is not None or substeps != 1):
        raise ValueError("solver and substeps are for continuous dynamics: give a sample_time")
    if solver is not None and (fault := solver_fault(solver)):
        raise ValueError(fault)

    def box(prefix: str, lower: Bound, upper: Bound, width: int) -> tuple[Array, Array]:
        return (
            _broadcast(prefix + "lower", with_default(lower, -math.inf), (shape[0], width)),
            _broadcast(prefix + "upper", with_default(upper, math.inf), (shape[0], width)),
        )

    def one_input(name: str, given: ArrayLike | None) -> Array | None:
        return None if given is None else _broadcast(name, jnp.asarray(given, float), shape[1:])

    no_state_bounds = state_lower is None and state_upper is None
    data = _Data(
        numbers_as_arrays(params),
        None if sample_time is None else _as_durations(sample_time, shape[0]),
        _broadcast("guess", with_default(guess, 0.0), shape),
        None if state_guess is None else _as_state_guess(state_guess, (shape[0], x0.size)),
        box("", lower, upper, shape[1]),
        None if no_state_bounds else box("state_", state_lower, state_upper, x0.size),
        _as_weights("soft_l1", soft_l1),
        _as_weights("soft_l2", soft_l2),
        one_input("previous_input", previous_input),
        one_input("first_input", first_input),
        warm_start,
    )
    functions = _Functions(
        *(step, stage_cost, terminal_cost, move_cost),
        *(ineq, eq, soft_ineq, terminal_ineq, terminal_eq),
        *(bool(time_varying), solver, int(substeps)),
    )
    return _solve(functions, x0, data, bool(gain), options)


def _broadcast(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(values, shape)
    except ValueError:
        shapes = " or ".join(map(str, dict.fromkeys([shape[-1:], shape])))
        raise ValueError(
            f"{name} must be a number or have shape {shapes}, not {values.shape}"
        ) from None


def _as_state_guess(given: ArrayLike, shape: tuple[int, int]) -> Float[Array, "horizon states"]:
    if not all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(given) if not traced(leaf)):
        raise ValueError("state_guess must be finite")
    return _broadcast("state_guess", jnp.asarray(given, float), shape)


def _as_durations(given: PyTree[ArrayLike], horizon: int) -> Float[Array, " horizon"]:
    leaves = [leaf for leaf in jax.tree.leaves(given) if not traced(leaf)]
    if not all(np.all(np.isfinite(leaf) & (np.asarray(leaf) > 0)) for leaf in leaves):
        raise ValueError(f"sample_time must be positive, not {given}")
    return _broadcast("sample_time", jnp.asarray(given, float), (horizon,))


def _as_weights(name: str, given: PyTree[ArrayLike]) -> PyTree[Array]:
    if isinstance(given, dict):
        return {key: _as_weights(name, weight) for key, weight in given.items()}
    leaves = [leaf for leaf in jax.tree.leaves(given) if not traced(leaf)]
    if not all(np.all(np.asarray(leaf) >= 0) for leaf in leaves):
        raise ValueError(f"{name} cannot be negative or NaN")
    return None if given is None else jnp.asarray(given, float)


def _per_row(
    name: str, weights: PyTree[ArrayLike], rows: PyTree, horizon: int
) -> Float[Array, "horizon rows"]:
    """Broadcast the weights of `soft_ineq` to one for each stage and row."""
    if isinstance(weights, dict):
        if not isinstance(rows, dict) or set(rows) != set(weights):
            raise ValueError(f"{name} must have the keys of the result of soft_ineq")
        return jnp.hstack(
            [_per_row(name, weights[key], rows[key], horizon) for key in sorted(rows)]
        )
    count = sum(leaf.size for leaf in jax.tree.leaves(rows))
    return _broadcast(name, with_default(weights, 0.0), (horizon, count))


@with_kernels
@quick_filter_jit
def _solve(
    functions: _Functions, x0: Array, data: _Data, gain: bool, options: SolverOptions
) -> ControlSolution:
    def policy(x0: Array) -> tuple[Array, ControlSolution]:
        plan = _plan(functions, x0, data, options)
        return plan.inputs[0], plan

    if not gain:
        return policy(x0)[1]
    slopes, plan = jax.jacrev(policy, has_aux=True)(x0)
    return dataclasses.replace(plan, gain=slopes)


def _plan(user: _Functions, x0: Array, data: _Data, options: SolverOptions) -> ControlSolution:
    """State the user's problem as a `ControlProblem`, solve it, and name the results.

    An L1 penalty needs no slack variables, because the solver handles soft rows itself. With
    `soft_l2`, the slacks s become extra inputs, and the hard constraint is soft_ineq − s ≤ 0.
    """
    (horizon, inputs), params, bounds = data.guess.shape, data.params, data.bounds
    solver = user.solver or RK4()

    def call(function: Function | None, *arguments: Array) -> PyTree:
        return jnp.zeros(0) if function is None else function(*arguments, params)

    def at_stage(function: Function | None) -> Callable[[Array, Array, Array], PyTree]:
        return lambda x, u, k: call(function, x, u[:inputs], *([k] if user.time_varying else []))

    def model(x: Array, u: Array, k: Array) -> Array:
        result = jnp.asarray(at_stage(user.step)(x, u, k), float)
        require_shape("the result of step", result.shape, x.shape)
        return result

    def step(x: Array, u: Array, k: Array) -> Array:
        if data.sample_time is None:
            return model(x, u, k)
        return integrate(lambda x: model(x, u, k), x, data.sample_time[k], user.substeps, solver)

    def stiffness(x: Array, u: Array, k: Array) -> Array:
        assert data.sample_time is not None
        return model(x, u, k) * data.sample_time[k] / (user.substeps * stable_radius(solver))

    def without_infinite_limits(rows: PyTree) -> PyTree:
        return from_vector(as_limits(as_vector(rows)), jax.eval_shape(lambda: rows))

    soft = at_stage(user.soft_ineq)
    soft_rows = jax.eval_shape(soft, x0, data.guess[0], 0)
    l1 = _per_row("soft_l1", data.soft_l1, soft_rows, horizon)
    l2 = _per_row("soft_l2", data.soft_l2, soft_rows, horizon)
    slacks, penalty = 0, l1
    if data.first_input is not None:
        bounds = with_first_input(bounds, data.first_input, True)
    if data.soft_l2 is not None:
        # A slack with no L1 weight gets no bound s ≥ 0. The bound would be weakly active whenever
        # the constraint holds, and the quadratic cost keeps the slack at zero anyway.
        slacks, penalized = l2.shape[1], (l1 > 0) | (l2 > 0)
        least, most = (
            jnp.where(penalized & (l1 == 0), -jnp.inf, 0.0),
            jnp.where(penalized, jnp.inf, 0.0),
        )
        bounds = jnp.hstack([bounds[0], least]), jnp.hstack([bounds[1], most])
        penalty = jnp.where(penalized, jnp.inf, 0.0)
    if data.state_bounds is not None:
        bounds = tuple(map(jnp.hstack, zip(data.state_bounds, bounds, strict=True)))
    bounds = as_bound(bounds[0]), as_bound(bounds[1])

    def stage_cost(x: Array, u: Array, k: Array) -> Array:
        cost, slack = as_scalar(call(user.stage_cost, x, u[:inputs], k), "stage_cost"), u[inputs:]
        if not slacks:
            return cost
        return cost + jnp.sum(slack * (l1[k] + l2[k] * slack))

    def move_cost(u: Array, before: Array, k: Array) -> Array:
        cost = as_scalar(call(user.move_cost, u[:inputs], before[:inputs], k), "move_cost")
        return jnp.where((k == 0) & (data.previous_input is None), 0.0, cost)

    def terminal_cost(x: Array) -> Array:
        cost = 0.0 if user.terminal_cost is None else user.terminal_cost(x, params)
        # A negative weight that is traced cannot raise an error, so it makes the cost NaN.
        return as_scalar(cost, "terminal_cost") + jnp.where(
            jnp.all((l1 >= 0) & (l2 >= 0)), 0, jnp.nan
        )

    def softened(x: Array, u: Array, k: Array) -> PyTree:
        rows = as_limits(as_vector(soft(x, u, k)))
        return from_vector(rows - u[inputs:] if slacks else rows, soft_rows)

    # A terminal constraint is a constraint on x_{k+1} that applies only at the last stage.
    at_end = np.where(np.arange(horizon) == horizon - 1, np.inf, 0.0)[:, None]
    constraints = {
        "terminal_ineq": Constraint(
            lambda x, *_: without_infinite_limits(call(user.terminal_ineq, x)), "next state", at_end
        ),
        "terminal_eq": Constraint(
            lambda x, *_: call(user.terminal_eq, x), "next state", at_end, equality=True
        ),
        "ineq": Constraint(
            lambda *args: without_infinite_limits(at_stage(user.ineq)(*args)), "state"
        ),
        "eq": Constraint(at_stage(user.eq), "state", equality=True),
        "soft_ineq": Constraint(softened, "state", penalty),
    }
    costs = {"stage_cost": Cost(stage_cost, "state")}
    if user.move_cost is not None:
        costs["move_cost"] = Cost(move_cost, "last input")
    previous = jnp.zeros(inputs) if data.previous_input is None else data.previous_input
    previous, guess = jnp.pad(previous, (0, slacks)), jnp.pad(data.guess, ((0, 0), (0, slacks)))
    problem = ControlProblem(step, costs, constraints, terminal_cost, x0, previous, guess, bounds)
    explicit = data.sample_time is not None and not is_implicit(solver)
    problem = problem._replace(
        state_guess=data.state_guess, stiffness=stiffness if explicit else None
    )
    plan = solve_control(problem, data.warm_start, options)

    def by_argument(per_row: dict[str, PyTree]) -> dict[str, PyTree]:
        """Rearrange the multipliers or the violations under the names of the user's arguments."""
        lower, upper = bound_multipliers(bounds[0] == bounds[1], per_row["lower"], per_row["upper"])
        sides = {"lower": lower, "upper": upper}
        states = 0 if data.state_bounds is None else x0.size
        per_row = per_row | {
            name: side[:, states : states + inputs] for name, side in sides.items()
        }
        per_row |= {f"state_{name}": side[:, :states] for name, side in sides.items()}
        ends = "terminal_ineq", "terminal_eq"
        return per_row | {name: jax.tree.map(lambda leaf: leaf[-1], per_row[name]) for name in ends}

    assert plan.multipliers is not None
    rows = jax.vmap(soft)(earlier(plan.states, x0, axis=0), plan.inputs, jnp.arange(horizon))
    return dataclasses.replace(
        plan,
        inputs=plan.inputs[:, :inputs],
        violations=by_argument(plan.violations),
        multipliers=by_argument(plan.multipliers),
        input_range=(as_bound(data.bounds[0][0]), as_bound(data.bounds[1][0])),
        slacks=jax.tree.map(lambda leaf: jnp.where(leaf > 0, leaf, 0.0), rows),
    )
