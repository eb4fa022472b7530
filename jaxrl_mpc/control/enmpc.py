"""The economic MPC, which is policy, value function and Q function at once."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.control.adaptation import adapted
from jaxrl_mpc.control.policy import Policy, back_off, limit_modifier, profit_gradient, value_bias
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.control.rto import Target
from jaxrl_mpc.process.analysis.scales import solver_units
from jaxrl_mpc.process.forecasts import Forecast, as_forecast, over_horizon
from jaxrl_mpc.process.limits import InputBounds, bounds_as_floats
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, States
from jaxrl_mpc.solver import ControlProblem, ControlSolution, SolverOptions, solve_control
from jaxrl_mpc.solver.options import with_kernels
from jaxrl_mpc.solver.transcription import (
    Constraint,
    ControlWarmStart,
    Cost,
    require_shape,
    with_first_input,
)
from jaxrl_mpc.xla.eager import as_floats, jit_unless_traced, quick_filter_jit, traced
from jaxrl_mpc.xla.linear_algebra import quadratic_form, times

_DEFAULT_OPTIONS = SolverOptions()


class _Given(NamedTuple):
    """The ENMPC's data.

    With a forecast, `profit_gradient` has a row for each stage. With move limits, so has the
    `allowance` by which the shared limits give way.
    """

    predictor: Predictor
    target: Target
    profit_gradient: Float[Array, "*horizon inputs"]
    discounts: Float[Array, " horizon+1"]  # per unit of the solver's cost
    allowance: Float[Array, "*horizon shared"]
    disturbances: Float[Array, "horizon disturbances"] | None
    moves: Float[Array, "horizon inputs"] | None
    first_is_past: Bool[Array, ""] | None

    def at(self, k: Array | int) -> Predictor:
        if self.disturbances is None:
            return self.predictor
        return self.predictor.at(self.disturbances[k])

    def unless_past(self, k: Array, value: Array, instead: ArrayLike) -> Array:
        if self.first_is_past is None:
            return value
        return jnp.where(self.first_is_past & (k == 0), instead, value)


def _strong(values: ArrayLike) -> Array:
    return jnp.asarray(values, jnp.result_type(values))


def _row(values: Array, k: Array) -> Array:
    return values if values.ndim == 1 else values[k]


@with_kernels
@quick_filter_jit
def _solve(
    given: _Given,
    x0: States,
    last: Inputs,
    box: tuple[Inputs, Inputs],
    first: Inputs,
    fixed: Bool[Array, ""],
    warm_start: ControlWarmStart | None,
    options: SolverOptions,
) -> ControlSolution:
    """The plan is in the solver's units. A first input that is `fixed` is free of all limits."""
    model, policy = given.predictor.model, given.predictor.policy
    units = solver_units(model)
    of_x, of_u = units.states, units.inputs

    def step(x: States, u: Inputs, k: Array) -> States:
        return given.unless_past(
            k, times(given.at(k).step(times(x, of_x), times(u, of_u)), 1 / of_x), x
        )

    def stage_cost(x_next: States, u: Inputs, k: Array) -> Array:
        # Profit counts at the end of the sample: at its start an input can act the wrong way.
        return -given.discounts[k] * given.at(k).profit(times(x_next, of_x), times(u, of_u))

    def input_cost(u_last: Inputs, u: Inputs, k: Array) -> Array:
        theta, target, u = policy.parameters, given.target, times(u, of_u)
        cost = quadratic_form(theta.move_weight, u - times(u_last, of_u))
        cost += quadratic_form(theta.target_weight, u - target.inputs - theta.target_offset)
        cost += policy.coupled * target.pull(model, u)
        cost -= jnp.sum(_row(given.profit_gradient, k) * (u - target.previous_inputs))
        return given.discounts[k] * cost

    def terminal_cost(x: States) -> Array:
        predictor, x = given.at(-1), times(x, of_x)
        away = x - given.target.state
        cost = jnp.sum(given.target.costate * away)
        if policy.tuning is not None:
            cost += quadratic_form(policy.tuning.terminal_weight, away) / 2
        cost *= policy.coupled
        if model.terminal_cost is not None:
            values = model.model_parameters.build(predictor.values)
            cost += model.terminal_cost(x, predictor.disturbance, values)
        return given.discounts[-1] * cost

    def soft_limits(x_next: States, u: Inputs, k: Array) -> Array:
        rows = given.at(k).limits(times(x_next, of_x), times(u, of_u))
        rows = shifted_limits(policy, rows, times(u, of_u)) / units.soft_limits
        return given.unless_past(k, rows, -1.0)

    def input_limits(_: States, u: Inputs, k: Array) -> Array:
        rows = model.input_limits.shared_rows(times(u, of_u)) - _row(given.allowance, k)
        return rows / units.shared_limits

    def move_limits(u_last: Inputs, u: Inputs, k: Array) -> Array:
        assert given.moves is not None
        move, most = u - u_last, given.moves[k]
        limited = model.input_limits.move_limited
        return jnp.stack([sign * move[i] - most[i] / of_u[i] for i in limited for sign in (1, -1)])

    horizon = policy.horizon
    penalty = given.discounts[1:, None] * (policy.limit_penalty * units.soft_limits)[None]
    hard = jnp.where(fixed & (np.arange(horizon) == 0)[:, None], 0.0, jnp.inf)
    constraints = {
        "soft_limits": Constraint(soft_limits, "next state", penalty),
        "input_limits": Constraint(input_limits, "next state", hard),
    }
    if model.input_limits.move_limited:
        constraints["move_limits"] = Constraint(move_limits, "last input", hard)
    costs = {
        "the profit": Cost(stage_cost, "next state", separable=True),
        "the inputs' cost": Cost(input_cost, "last input"),
    }
    guess, lower, upper = (jnp.tile(inputs / of_u, (horizon, 1)) for inputs in (last, *box))
    problem = ControlProblem(
        *(step, costs, constraints, terminal_cost, x0 / of_x, last / of_u, guess),
        bounds=with_first_input((lower, upper), first / of_u, fixed),
        blocks=[signal.block for signal in (*model.states, *model.inputs)],
        well_scaled=True,
    )
    return solve_control(problem, warm_start, options)


def shifted_limits(policy: Policy, rows: Array, u: Inputs) -> Float[Array, " limits"]:
    """The soft limits' rows as the ENMPC sees them; positive where broken."""
    shift = back_off(policy) - policy.parameters.limit_shift
    return rows + shift + policy.coupled * limit_modifier(policy, u)


def cold_enmpc_start(model: Model, horizon: int) -> ControlWarmStart:
    limits = len(model.soft_limits) + len(model.input_limits.bound)
    limits += 2 * len(model.input_limits.move_limited)
    return ControlWarmStart.cold(horizon, len(model.states), len(model.inputs), limits)


def solve_enmpc(
    case: Model,
    policy: Policy,
    state: States,
    last_input: Inputs,
    disturbance: Disturbances,
    target: Target,
    action: Inputs | None = None,
    *,
    use_action: Bool[ArrayLike, ""] = True,
    input_bounds: InputBounds | None = None,
    forecast: ArrayLike | Mapping[str, ArrayLike] | None = None,
    first_is_past: Bool[ArrayLike, ""] | None = None,
    warm_start: ControlWarmStart | None = None,
    options: SolverOptions | None = None,
) -> ControlSolution:
    """The plan whose `.value` is V(s), or Q(s, a) when given an action.

    Args:
        case: The process.
        policy: Whose parameters, horizon and discount apply.
        state: The state now, one value for each state. Delayed inputs count as having long been
            at `last_input`, unless their past follows, as in `case.model.states`.
        last_input: The inputs during the last sample, from which move limits count.
        disturbance: One value for each disturbance, which holds unless it has a forecast.
        target: From `solve_rto`.
        action: Inputs at which the first sample is fixed, whatever the limits.
        use_action: Whether `action` applies. It may be traced, so V and Q can share code.
        input_bounds: As for `solve_rto`. They hold over the whole horizon.
        forecast: By the name of each disturbance marked `forecast`, its values at the horizon − 1
            samples after this one; or an array with a column for each. By default they hold.
        first_is_past: Whether the sample of `action` is over, and has ended in `state`. The value
            is then V(s') up to the same end of the horizon. It may be traced.
        warm_start: The `.warm_start` of an earlier plan.
        options: For the solver.

    Returns:
        `.inputs` (horizon × inputs; the first row is the policy's input), `.states` (horizon ×
        states, from the next sample on), `.value` (a cost, in the profit's unit), `.success`,
        `.status`, `.message`, `.iterations` and `.warm_start`.
    """
    policy = adapted(case, policy)
    model, horizon, last = case.model, policy.horizon, as_floats(last_input)
    if not traced(policy.limit_penalty) and np.any(np.asarray(policy.limit_penalty) < 0):
        raise ValueError("a penalty cannot be negative")
    return _plan(
        model,
        options or _DEFAULT_OPTIONS,
        policy,
        as_floats(state),
        last,
        as_floats(disturbance),
        target,
        last if action is None else as_floats(action),
        action is not None and use_action,
        bounds_as_floats(input_bounds),
        None if forecast is None else as_forecast(model, forecast, horizon),
        first_is_past,
        warm_start,
    )


@jit_unless_traced(static=2)
def _plan(
    model: Model,
    options: SolverOptions,
    policy: Policy,
    state: States,
    last: Inputs,
    disturbance: Disturbances,
    target: Target,
    first: Inputs,
    fixed: Bool[ArrayLike, ""],
    input_bounds: InputBounds | None,
    forecast: Forecast | None,
    first_is_past: Bool[ArrayLike, ""] | None,
    warm_start: ControlWarmStart | None,
) -> ControlSolution:
    horizon = policy.horizon
    predictor, units, limits = (
        Predictor(model, policy, disturbance),
        solver_units(model),
        model.input_limits,
    )
    d, discounts = predictor.disturbance, policy.discount ** jnp.arange(horizon + 1)
    gradient = functools.partial(profit_gradient, model, policy)
    tilt, ahead = 0.0 if target.tilt is None else target.tilt, None
    if forecast is not None:
        ahead = over_horizon(model, d, forecast)
    tilted = gradient(d) + tilt if ahead is None else jax.vmap(lambda d: gradient(d) + tilt)(ahead)

    state, last, first, fixed = (
        *(jnp.asarray(vector, float) for vector in (state, last, first)),
        jnp.asarray(fixed),
    )
    require_shape("last_input", last.shape, (len(model.inputs),))
    require_shape("action", first.shape, last.shape)
    past = None
    if first_is_past is not None:
        past = jnp.asarray(first_is_past)
        fixed |= past
        discounts = jnp.where(past, discounts / policy.discount, discounts)
    (lower, upper), allowance, moves = (
        limits.box(input_bounds),
        limits.allowance(input_bounds),
        None,
    )
    if limits.move_limited:
        moves, allowance = limits.along_plan(last, first, fixed, input_bounds, horizon)
    weights = discounts / units.profit
    if past is not None:
        weights = jnp.where(past & (jnp.arange(horizon + 1) == 0), 0.0, weights)
    shown = min(state.size, len(model.states))
    state = model.with_past(state, last) if shown < len(model.states) else state[:shown]
    require_shape("state", state.shape, (len(model.states),))
    given = _Given(
        predictor, target, policy.coupled * tilted, weights, allowance, ahead, moves, past
    )
    # Weakly typed arguments would make JAX trace the solver again for each caller.
    given, state, last, box, first = jax.tree.map(
        _strong, (given, state, last, (lower, upper), first)
    )
    plan = _solve(given, state, last, box, first, fixed.astype(bool), warm_start, options)
    # Added afterwards: a large constant would drown the line search's comparisons in rounding.
    tail = value_bias(model, policy, d) - policy.coupled * target.profit / (1 - policy.discount)
    return replace(
        plan,
        multipliers=None,
        inputs=plan.inputs * units.inputs[None],
        states=(plan.states * units.states[None])[:, :shown],
        value=plan.value * units.profit + discounts[-1] * tail,
    )
