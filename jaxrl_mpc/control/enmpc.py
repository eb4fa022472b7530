"""The economic nonlinear MPC (ENMPC), which is policy, value function and Q function at once.

From the state x₀ and the last input u₋₁, it solves

    V(s) = min  Σₖ γᵏ·ℓₖ + γᴺ·V_f(x_N)        over u₀, …, u_{N−1}

    subject to  xₖ₊₁ = f(xₖ, uₖ, d), and the input limits.

The stage cost is

    ℓₖ = −φ(xₖ₊₁, uₖ)                              the profit, at the end of the sample
         + ΔuₖᵀR Δuₖ + eₖᵀQ_u eₖ                   Δuₖ = uₖ − uₖ₋₁,  eₖ = uₖ − u* − u_θ
         + γ·wᵀmax(0, g(xₖ₊₁, uₖ) + b − σ)         soft limits: back-off b, learned shift σ

Here u* is the RTO's target, u_θ a learned offset from it, R and Q_u are weights, and w holds the
penalties. A *coupled* policy also takes the RTO's modifiers of φ and g, and its terminal cost is
the value of staying at the target:

    V_f(x) = θ_V(d) − φ*/(1 − γ) + μᵀ(x − x*) + ½·(x − x*)ᵀP (x − x*).

The RTO gives the steady state x*, its profit φ* and its costate μ. P is the terminal weight, and
θ_V a learned bias. An uncoupled policy has only θ_V. The case's `terminal_cost` is added to either.

The policy π(s) is u₀, and Q(s, a) is the same problem with u₀ = a. `solve_enmpc` checks the
arguments, `_plan` prepares the problem's data, and `_solve` states the problem for the solver.
"""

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


class _ProblemData(NamedTuple):
    """The data of one ENMPC problem.

    Attributes:
        predictor: The model with the policy's parameters, at the present disturbance.
        target: The RTO's target.
        profit_gradient: The modifier λ_φ, plus the `tilt` that makes a probed target optimal. With
            a forecast it has a row for each stage.
        discounts: The weight γᵏ of each stage and of the terminal cost, divided by the solver's
            unit of cost.
        allowance: How far the shared limits are relaxed where they cannot be met. With move limits
            it has a row for each stage.
        disturbances: The forecast of `d` at each stage, or None if `d` is held.
        moves: The largest move of each input at each stage, or None without move limits.
        first_is_past: As in `solve_enmpc`.
    """

    predictor: Predictor
    target: Target
    profit_gradient: Float[Array, "*horizon inputs"]
    discounts: Float[Array, " horizon+1"]
    allowance: Float[Array, "*horizon shared"]
    disturbances: Float[Array, "horizon disturbances"] | None
    moves: Float[Array, "horizon inputs"] | None
    first_is_past: Bool[Array, ""] | None

    def predictor_at(self, k: Array | int) -> Predictor:
        if self.disturbances is None:
            return self.predictor
        return self.predictor.at(self.disturbances[k])

    def unless_past(self, k: Array, value: Array, instead: ArrayLike) -> Array:
        """Returns `value`, or `instead` at a first stage that is already over."""
        if self.first_is_past is None:
            return value
        return jnp.where(self.first_is_past & (k == 0), instead, value)


def _strongly_typed(values: ArrayLike) -> Array:
    return jnp.asarray(values, jnp.result_type(values))


def _at_stage(values: Array, k: Array) -> Array:
    """Returns the row of stage `k`, or the one row that holds for all stages."""
    return values if values.ndim == 1 else values[k]


@with_kernels
@quick_filter_jit
def _solve(
    data: _ProblemData,
    x0: States,
    last: Inputs,
    box: tuple[Inputs, Inputs],
    first: Inputs,
    fixed: Bool[Array, ""],
    warm_start: ControlWarmStart | None,
    options: SolverOptions,
) -> ControlSolution:
    """States the problem in the solver's units and solves it. The plan is in those units too.

    If `fixed` is true, the first input is `first`, and no input limit applies to it.
    """
    model, policy = data.predictor.model, data.predictor.policy
    units = solver_units(model)
    x_unit, u_unit = units.states, units.inputs

    def step(x: States, u: Inputs, k: Array) -> States:
        # xₖ₊₁ = f(xₖ, uₖ, d)
        x_next = data.predictor_at(k).step(times(x, x_unit), times(u, u_unit))
        return data.unless_past(k, times(x_next, 1 / x_unit), x)

    def stage_cost(x_next: States, u: Inputs, k: Array) -> Array:
        # −γᵏ·φ(xₖ₊₁, uₖ). The profit counts at the end of the sample, because an input's first
        # effect can have the wrong sign.
        profit = data.predictor_at(k).profit(times(x_next, x_unit), times(u, u_unit))
        return -data.discounts[k] * profit

    def input_cost(u_last: Inputs, u: Inputs, k: Array) -> Array:
        # γᵏ·(ΔuᵀR Δu + eᵀQ_u e − λ_φᵀ(u − ū)), and a term that holds u at a probed target.
        theta, target, u = policy.parameters, data.target, times(u, u_unit)
        cost = quadratic_form(theta.move_weight, u - times(u_last, u_unit))
        cost += quadratic_form(theta.target_weight, u - target.inputs - theta.target_offset)
        cost += policy.coupled * target.pull(model, u)
        cost -= jnp.sum(_at_stage(data.profit_gradient, k) * (u - target.previous_inputs))
        return data.discounts[k] * cost

    def terminal_cost(x: States) -> Array:
        # γᴺ·(μᵀ(x − x*) + ½·(x − x*)ᵀP (x − x*)). `_plan` adds the constant part of V_f.
        predictor, x = data.predictor_at(-1), times(x, x_unit)
        deviation = x - data.target.state
        cost = jnp.sum(data.target.costate * deviation)
        if policy.tuning is not None:
            cost += quadratic_form(policy.tuning.terminal_weight, deviation) / 2
        cost *= policy.coupled
        if model.terminal_cost is not None:
            values = model.model_parameters.build(predictor.values)
            cost += model.terminal_cost(x, predictor.disturbance, values)
        return data.discounts[-1] * cost

    def soft_limits(x_next: States, u: Inputs, k: Array) -> Array:
        # g(xₖ₊₁, uₖ) + b − σ ≤ 0
        rows = data.predictor_at(k).limits(times(x_next, x_unit), times(u, u_unit))
        rows = shifted_limits(policy, rows, times(u, u_unit)) / units.soft_limits
        return data.unless_past(k, rows, -1.0)

    def input_limits(_: States, u: Inputs, k: Array) -> Array:
        rows = model.input_limits.shared_rows(times(u, u_unit)) - _at_stage(data.allowance, k)
        return rows / units.shared_limits

    def move_limits(u_last: Inputs, u: Inputs, k: Array) -> Array:
        assert data.moves is not None
        move, largest = u - u_last, data.moves[k]
        limited = model.input_limits.move_limited
        return jnp.stack(
            [sign * move[i] - largest[i] / u_unit[i] for i in limited for sign in (1, -1)]
        )

    horizon = policy.horizon
    penalty = data.discounts[1:, None] * (policy.limit_penalty * units.soft_limits)[None]
    # An infinite penalty makes a limit hard. A penalty of zero drops the limits of a fixed first
    # input, because an action that lies on one of them would violate LICQ.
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
    guess, lower, upper = (jnp.tile(inputs / u_unit, (horizon, 1)) for inputs in (last, *box))
    problem = ControlProblem(
        *(step, costs, constraints, terminal_cost, x0 / x_unit, last / u_unit, guess),
        bounds=with_first_input((lower, upper), first / u_unit, fixed),
        blocks=[signal.block for signal in (*model.states, *model.inputs)],
        well_scaled=True,
    )
    return solve_control(problem, warm_start, options)


def shifted_limits(policy: Policy, rows: Array, u: Inputs) -> Float[Array, " limits"]:
    """Returns the soft limits as the ENMPC sees them, g + b − σ, which is positive where broken.

    A coupled policy adds the RTO's modifier ε_g + λ_g·(u − ū).
    """
    shift = back_off(policy) - policy.parameters.limit_shift
    return rows + shift + policy.coupled * limit_modifier(policy, u)


def cold_enmpc_start(model: Model, horizon: int) -> ControlWarmStart:
    """Returns a warm start of the right shapes that makes the solver start cold."""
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
    """Solves the ENMPC. The plan's `.value` is V(s), or Q(s, a) if an `action` is given.

    Args:
        case: The process.
        policy: The policy whose parameters, horizon and discount apply.
        state: The present state, with one value for each state. Delayed inputs are taken to have
            been at `last_input` for a long time, unless their past values follow the states, as in
            `case.model.states`.
        last_input: The inputs during the last sample. The first move is measured from them.
        disturbance: One value for each disturbance. It is held over the horizon unless it has a
            forecast.
        target: The target from `solve_rto`.
        action: Inputs at which the first sample is fixed, even if they break the input limits.
        use_action: Whether `action` applies. It may be traced, so that V and Q can share their
            compiled code.
        input_bounds: As for `solve_rto`. They hold over the whole horizon.
        forecast: The values at the next horizon − 1 samples of each disturbance marked `forecast`,
            by name or as an array with a column for each. By default the present values are held.
        first_is_past: Whether the sample of `action` is already over and has ended in `state`. The
            value is then V(s') over the remaining horizon − 1 samples, so that its horizon ends at
            the same time as that of Q(s, a). It may be traced.
        warm_start: The `.warm_start` of an earlier plan.
        options: The solver's options.

    Returns:
        The plan, with `.inputs` (horizon × inputs; the first row is the policy's input), `.states`
        (horizon × states, from the next sample on), `.value` (a cost, in the profit's unit),
        `.success`, `.status`, `.message`, `.iterations` and `.warm_start`.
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
    """Prepares the problem's data, solves it, and returns the plan in the case's units."""
    horizon = policy.horizon
    predictor = Predictor(model, policy, disturbance)
    units, limits = solver_units(model), model.input_limits
    d, discounts = predictor.disturbance, policy.discount ** jnp.arange(horizon + 1)

    def gradient_at(d: Disturbances) -> Inputs:
        return profit_gradient(model, policy, d) + (0.0 if target.tilt is None else target.tilt)

    future_d = None if forecast is None else over_horizon(model, d, forecast)
    gradient = gradient_at(d) if future_d is None else jax.vmap(gradient_at)(future_d)

    state, last, first = (jnp.asarray(vector, float) for vector in (state, last, first))
    fixed = jnp.asarray(fixed)
    require_shape("last_input", last.shape, (len(model.inputs),))
    require_shape("action", first.shape, last.shape)
    past = None
    if first_is_past is not None:
        past = jnp.asarray(first_is_past)
        fixed |= past
        discounts = jnp.where(past, discounts / policy.discount, discounts)
    lower, upper = limits.box(input_bounds)
    moves, allowance = None, limits.allowance(input_bounds)
    if limits.move_limited:
        moves, allowance = limits.along_plan(last, first, fixed, input_bounds, horizon)
    weights = discounts / units.profit
    if past is not None:
        weights = jnp.where(past & (jnp.arange(horizon + 1) == 0), 0.0, weights)
    # The model's states include the past of delayed inputs, which the caller may leave out. The
    # plan has the states that the caller gave.
    state_count = min(state.size, len(model.states))
    state = model.with_past(state, last) if state_count < len(model.states) else state[:state_count]
    require_shape("state", state.shape, (len(model.states),))
    data = _ProblemData(
        predictor, target, policy.coupled * gradient, weights, allowance, future_d, moves, past
    )
    # Weakly typed arguments would make JAX trace the solver again for each caller.
    data, state, last, box, first = jax.tree.map(
        _strongly_typed, (data, state, last, (lower, upper), first)
    )
    plan = _solve(data, state, last, box, first, fixed.astype(bool), warm_start, options)
    # The constant part of V_f is added after the solve. It is large, and its rounding error would
    # swamp the differences that the line search compares.
    terminal_constant = value_bias(model, policy, d) - policy.coupled * target.profit / (
        1 - policy.discount
    )
    return replace(
        plan,
        multipliers=None,
        inputs=plan.inputs * units.inputs[None],
        states=(plan.states * units.states[None])[:, :state_count],
        value=plan.value * units.profit + discounts[-1] * terminal_constant,
    )
