"""One sample of the closed loop, as pure functions of an explicit state.

At each sample, `decide` solves the RTO and the ENMPC, the plant runs under the chosen inputs, and
`observe` updates the estimate from the measurement.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrl_mpc.control.design import probe_weight
from jaxrl_mpc.control.enmpc import cold_enmpc_start, shifted_limits, solve_enmpc
from jaxrl_mpc.control.estimators.ekf import EKF
from jaxrl_mpc.control.estimators.estimator import Estimate, Estimator
from jaxrl_mpc.control.exploration import Clock, Exploration
from jaxrl_mpc.control.limit_bias import LimitBias
from jaxrl_mpc.control.observer import Present, observer_of
from jaxrl_mpc.control.policy import Policy, uncertainty_of
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.control.rto import (
    DEFAULT_OPTIONS,
    LIMIT_STIFFNESS,
    Probe,
    Target,
    cold_rto_start,
    solve_rto,
)
from jaxrl_mpc.control.trust_region import TrustRegion, without_offset
from jaxrl_mpc.process.forecasts import Forecast, held_forecast, mean_ahead
from jaxrl_mpc.process.limits import InputBounds
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs
from jaxrl_mpc.process.unmeasured import unmeasured, with_estimates
from jaxrl_mpc.solver import ControlSolution, SolverOptions, select
from jaxrl_mpc.solver.closure import as_vector
from jaxrl_mpc.solver.derivatives.sensitivity import Sensitivity, ValueGradient
from jaxrl_mpc.solver.nlp import WarmStart
from jaxrl_mpc.solver.solving import Carried
from jaxrl_mpc.solver.transcription import ControlWarmStart
from jaxrl_mpc.xla.batching import branch, repeat
from jaxrl_mpc.xla.cache_key import ComparedByFields

# The plans and the TD errors use the same options, so that JAX traces the solver once for both.
# Only the optimal value of these solves is ever differentiated.
_VALUES_ONLY = SolverOptions(sensitivity=ValueGradient())
_WIDENING = 3.0  # the factor by which each further RTO solve widens the trust region
_MOST_EXTRA_SOLVES = 6  # the RTO solves that may follow the first one in a sample
_LARGE_MULTIPLIER = 0.3  # as a share of the limit's penalty
_LOW_UNCERTAINTY = 0.01  # below this, the model is trusted to predict the plant


@dataclass(frozen=True, eq=False)
class Agent(ComparedByFields):
    """The parts of a controller that are code, as opposed to the numbers in a `Policy`.

    Equal agents share their compiled code. If `plans` is false there is no ENMPC, and the RTO's
    target goes straight to the plant.
    """

    model: Model
    estimator: Estimator = field(default_factory=EKF)
    exploration: Exploration = field(default_factory=Exploration)
    options: SolverOptions | None = None
    plans: bool = True

    def __post_init__(self) -> None:
        kinds = {"estimator": Estimator, "exploration": Exploration}
        for name, kind in (kinds | {"options": SolverOptions | None}).items():
            if not isinstance(given := getattr(self, name), kind):
                wanted = kinds.get(name, SolverOptions).__name__
                raise ValueError(f"expected an instance of {wanted} or a subclass, not {given!r}")

    @property
    def value_options(self) -> SolverOptions:
        """The solver's options for the ENMPC."""
        return (self.options or _VALUES_ONLY).in_closed_loop()

    @property
    def target_options(self) -> SolverOptions:
        """The solver's options for the RTO."""
        return (self.options or DEFAULT_OPTIONS).in_closed_loop()


class SolveCounts(NamedTuple):
    """Running totals over solves. A retry is a cold solve after a warm start has failed."""

    solves: Int[Array, ""]
    failures: Int[Array, ""]
    retries: Int[Array, ""]
    iterations: Int[Array, ""]

    @staticmethod
    def zero() -> "SolveCounts":
        return SolveCounts(*jnp.zeros(4, int))

    def adding(self, solution: Any) -> "SolveCounts":
        """Returns these counts plus those of a solution, or of a batch of solutions."""
        return SolveCounts(
            self.solves + solution.success.size,
            self.failures + jnp.sum(~solution.success),
            self.retries + jnp.sum(solution.retried),
            self.iterations + jnp.sum(solution.iterations),
        )


class NextPlan(NamedTuple):
    """The plan from the solve for V(s') in a TD error.

    The next sample uses this plan without solving again, unless θ, `d` or the target has changed.
    """

    inputs: Float[Array, "horizon inputs"]
    warm_start: ControlWarmStart
    """Its `valid` is false if no plan has been solved."""
    premises: Float[Array, " _"]
    """The `d` and the target for which the plan was solved. NaN forces a new solve."""

    @staticmethod
    def of(plan: ControlSolution, d: Disturbances, target: Target) -> "NextPlan":
        # A real-time iteration that has not converged can serve only as a warm start.
        premises = jnp.where(plan.success, as_vector((d, target)), jnp.nan)
        return jax.lax.stop_gradient(NextPlan(plan.inputs, plan.warm_start, premises))

    @staticmethod
    def none(loop: "LoopState", d: Disturbances) -> "NextPlan":
        """Returns a placeholder with the right shapes, which holds no plan."""
        shapes = NextPlan(loop.plan, loop.enmpc_warm_start, as_vector((d, loop.target)))
        return jax.tree.map(jnp.zeros_like, shapes)

    def outdated(self) -> "NextPlan":
        """Marks the plan as no more than a warm start, as it is after a change of θ."""
        return self._replace(premises=jnp.full_like(self.premises, jnp.nan))


class LoopState(NamedTuple):
    """The state that a controller carries from one sample to the next.

    `target_ok` and `plan_ok` say whether the last solves of the RTO and the ENMPC succeeded.
    `action` holds the inputs that `decide` has chosen, with any exploration.
    """

    estimate: Estimate
    last_input: Inputs
    target: Target
    target_ok: Bool[Array, ""]
    probe: Probe
    plan: Float[Array, "horizon inputs"]
    plan_ok: Bool[Array, ""]
    action: Inputs
    rto_warm_start: WarmStart
    optimum_warm_start: WarmStart
    """The warm start of the RTO without a probe. `rto_warm_start` is that of the last solve."""
    enmpc_warm_start: ControlWarmStart
    counts: SolveCounts
    input_bounds: InputBounds | None = None
    """The bounds that the plant puts on the inputs at present, or None for those of the case."""
    forecast: Forecast | None = None
    """The disturbances from the next sample on. Each sample shifts it and repeats its last row."""
    present: Present | None = None
    """The present values of delayed or rarely read outputs, or None if the case has none."""
    trust_region: TrustRegion | None = None
    """The region that restricts the target during learning, or None if the model has none."""
    next_plan: NextPlan | None = None
    """The plan from the last TD error, or None in a loop that does not reuse such plans."""
    limit_bias: LimitBias | None = None
    """The feedback from the measured soft limits, or None in a loop that runs the bare policy."""

    def tightened(self, policy: Policy) -> Policy:
        """Returns the policy as this loop applies it, with the limits shifted by their bias."""
        return policy if self.limit_bias is None else self.limit_bias.tightened(policy)

    def disturbances(self, model: Model, d: Disturbances) -> Disturbances:
        """Returns `d`, with each unmeasured disturbance replaced by its estimate."""
        return with_estimates(model, d, self.estimate.state)

    def outputs(self, measured: Outputs) -> Outputs:
        """Returns the measured outputs, with predictions in place of delayed or rare readings."""
        return measured if self.present is None else self.present.outputs

    def readings(self, measured: Outputs) -> Outputs:
        """Returns the last reading of each output.

        A policy is judged by these and not by `outputs`, whose predictions would hide the error of
        a wrong model.
        """
        return measured if self.present is None else self.present.held


def start_loop(agent: Agent, policy: Policy, u: Inputs, d: Disturbances) -> LoopState:
    """Returns the state of a controller that believes the plant to be at rest under `u` and `d`."""
    model, u = agent.model, jnp.asarray(u, float)
    d = with_estimates(model, d, model.start_disturbances[unmeasured(model)])
    estimate = agent.estimator.start(observer_of(model, policy, d), u)
    x, zeros, unsolved = estimate.state[: len(model.states)], jnp.zeros_like(u), jnp.asarray(False)
    region = TrustRegion.at(model, u)
    loop = LoopState(
        estimate=estimate,
        last_input=u,
        target=Target(u, x, jnp.zeros(()), jnp.zeros_like(x), policy.anchor, zeros),
        target_ok=unsolved,
        probe=Probe(u, zeros, region and (u, u)),
        plan=jnp.tile(u, (policy.horizon, 1)),
        plan_ok=unsolved,
        action=u,
        rto_warm_start=cold_rto_start(model),
        optimum_warm_start=cold_rto_start(model),
        enmpc_warm_start=cold_enmpc_start(model, policy.horizon),
        counts=SolveCounts.zero(),
        # Without an ENMPC the target goes straight to the plant, so the RTO has to solve for the
        # present disturbances, and not for the mean of a forecast.
        forecast=held_forecast(model, d, policy.horizon) if agent.plans else None,
        present=Present.unknown(model),
        trust_region=region,
    )
    has_memory = type(agent.value_options.sensitivity).remember is not Sensitivity.remember
    return _with_room_for_memory(agent, policy, loop, d) if has_memory else loop


def _with_room_for_memory(
    agent: Agent, policy: Policy, loop: LoopState, d: Disturbances
) -> LoopState:
    """Adds a zeroed memory to the cold starts, for a sensitivity method that keeps one.

    A compiled loop needs its state to have the same structure before and after the first solve.
    """

    def warm_starts() -> tuple[WarmStart, ControlWarmStart]:
        model, state = agent.model, loop.estimate.state
        target, solution = solve_rto(
            model, policy, d, probe=loop.probe, options=agent.target_options
        )
        given = state, loop.last_input, d, target
        plan = solve_enmpc(
            model, policy, *given, forecast=loop.forecast, options=agent.value_options
        )
        return solution.warm_start, plan.warm_start

    rto, enmpc = (
        Carried(memory=jax.tree.map(jnp.zeros_like, like.carried.memory))
        for like in jax.eval_shape(warm_starts)
    )
    cold = replace(loop.rto_warm_start, carried=rto)
    return loop._replace(
        rto_warm_start=cold,
        optimum_warm_start=cold,
        enmpc_warm_start=replace(loop.enmpc_warm_start, carried=enmpc),
    )


def with_forecast(loop: LoopState, forecast: Forecast | None) -> LoopState:
    """Returns the loop with a new forecast. If `forecast` is None, the loop keeps its last one."""
    return loop if forecast is None else loop._replace(forecast=forecast)


def update_target(
    agent: Agent,
    policy: Policy,
    loop: LoopState,
    d: Disturbances,
    offset: Inputs | None = None,
) -> LoopState:
    """Solves the RTO and returns the loop with the new target.

    The first solve finds the optimum, with no probe and no trust region. If an `offset` is given, a
    second solve follows when the offset is not zero or the optimum lies outside the trust region.
    It draws the target towards the optimum plus the offset, within the region. Further solves widen
    the region until the soft limits can be met in it. If a solve fails, the last target stays.
    """
    model, region = agent.model, loop.trust_region
    d = mean_ahead(model, loop.disturbances(model, d), loop.forecast)
    explores = offset is not None and jnp.any(offset != 0)

    def solve(carry: tuple[LoopState, Array, Array]) -> tuple[LoopState, Array, Array]:
        loop, index, _ = carry
        is_restricted = index > 0
        widening = jnp.where(is_restricted, _WIDENING ** (index - 1), jnp.inf)
        bounds = region and region.bounds(model, widening)
        probe_inputs = loop.target.inputs + (0.0 if offset is None else offset)
        probe = Probe(
            jnp.where(index > 1, loop.probe.inputs, probe_inputs),
            (is_restricted & explores) * jnp.asarray(probe_weight(model)),
            bounds,
        )
        has_probe_start = is_restricted & loop.rto_warm_start.valid
        target, solution = solve_rto(
            model,
            policy,
            d,
            input_bounds=loop.input_bounds,
            probe=probe,
            warm_start=select(has_probe_start, loop.rto_warm_start, loop.optimum_warm_start),
            options=agent.target_options,
        )
        solve_again = ~is_restricted & explores
        if region is not None and offset is not None:
            lower, upper = region.bounds(model, jnp.ones(()))
            is_outside = jnp.any((target.inputs < lower) | (target.inputs > upper))
            solve_again |= ~is_restricted & is_outside
            # If a multiplier is near the limit's penalty, the ENMPC loses little by breaking the
            # limit, so the region has to widen.
            multipliers = LIMIT_STIFFNESS * solution.ineq_multipliers[: len(region.rows)]
            too_narrow = jnp.any(multipliers > _LARGE_MULTIPLIER) | ~solution.success
            may_widen = is_restricted & region.applies & (index < _MOST_EXTRA_SOLVES)
            solve_again |= may_widen & too_narrow
        loop = loop._replace(
            target=select(solution.success, target, loop.target),
            target_ok=solution.success,
            probe=probe,
            rto_warm_start=select(solve_again, loop.rto_warm_start, solution.warm_start),
            optimum_warm_start=select(is_restricted, loop.optimum_warm_start, solution.warm_start),
            counts=loop.counts.adding(solution),
        )
        return loop, index + 1, solve_again

    first = loop, jnp.zeros((), int), jnp.asarray(True)
    # The solves are iterations of one loop, so that the RTO is compiled only once.
    return (solve(first) if offset is None else repeat(lambda c: c[2], solve, first))[0]


class Planning(NamedTuple):
    """The policy and the input bounds with which the ENMPC is solved."""

    policy: Policy
    input_bounds: InputBounds | None
    is_cautious: Bool[ArrayLike, ""] = False


def planning_while_learning(
    model: Model, policy: Policy, loop: LoopState, d: Disturbances
) -> Planning:
    """Returns the policy and the bounds for the ENMPC of a controller that is learning.

    While the controller probes or its model is uncertain, both are changed so that the ENMPC
    approaches the soft limits cautiously. Otherwise they are the usual ones.
    """
    if (region := loop.trust_region) is None:
        return Planning(policy, loop.input_bounds)
    probes = jnp.any(loop.probe.weight > 0)
    is_cautious = region.applies & (probes | (uncertainty_of(policy) > _LOW_UNCERTAINTY))
    x, u = loop.estimate.state[: len(model.states)], loop.last_input
    predicted_rows = shifted_limits(policy, Predictor(model, policy, d).limits(x, u), u)
    tracked_inputs = jax.lax.stop_gradient(loop.target.inputs + policy.parameters.target_offset)
    cautious = (
        region.cautious_policy(model, policy, predicted_rows),
        region.bounds_near_target(model, policy, tracked_inputs, loop.input_bounds),
    )
    usual = policy, model.input_limits.box(loop.input_bounds)
    policy, bounds = select(is_cautious, cautious, usual)
    return Planning(policy, bounds, is_cautious)


def update_plan(
    agent: Agent, policy: Policy, loop: LoopState, d: Disturbances, learns: bool = False
) -> LoopState:
    """Solves the ENMPC and returns the loop with the new plan.

    The solve is skipped if `loop.next_plan` already solves the same problem. If the solve fails,
    the rest of the last plan stays in force.
    """
    d, next_plan = loop.disturbances(agent.model, d), loop.next_plan
    plain = Planning(policy, loop.input_bounds)
    policy, bounds, is_cautious = (
        planning_while_learning(agent.model, policy, loop, d) if learns else plain
    )

    def solve(start: ControlWarmStart) -> tuple[Array, ControlWarmStart, Array, SolveCounts]:
        solution = solve_enmpc(
            *(agent.model, policy, loop.estimate.state, loop.last_input, d, loop.target),
            input_bounds=bounds,
            forecast=loop.forecast,
            warm_start=start,
            options=agent.value_options,
        )
        return solution.inputs, solution.warm_start, solution.success, loop.counts.adding(solution)

    if next_plan is None:
        inputs, warm_start, solved, counts = solve(loop.enmpc_warm_start)
    else:
        has_plan = next_plan.warm_start.valid
        inputs, warm_start, solved, counts = branch(
            ~has_plan | is_cautious | jnp.any(next_plan.premises != as_vector((d, loop.target))),
            lambda: solve(select(has_plan, next_plan.warm_start, loop.enmpc_warm_start)),
            lambda: (next_plan.inputs, next_plan.warm_start, has_plan, loop.counts),
        )
    return loop._replace(
        plan=jnp.where(warm_start.valid, inputs, loop.plan),
        plan_ok=solved,
        enmpc_warm_start=warm_start,
        counts=counts,
    )


def decide(
    agent: Agent,
    policy: Policy,
    loop: LoopState,
    d: Disturbances,
    clock: Clock | None = None,
    retarget: bool = True,
) -> LoopState:
    """Solves the RTO and then the ENMPC, and stores the inputs to apply in `loop.action`.

    A learning controller passes a `clock`, which switches on exploration and the trust region. If
    `retarget` is false, the RTO is skipped and the last target stays.
    """
    model, exploration = agent.model, agent.exploration
    bare_policy, policy = policy, loop.tightened(policy)
    offset = None if clock is None else exploration.target_offset(model, policy, clock)
    if clock is not None and offset is not None:
        offset = jnp.where(clock.exploring, offset, 0.0)
    elif clock is not None and loop.trust_region is not None:
        offset = jnp.zeros(len(model.inputs))
    if retarget:
        loop = update_target(agent, policy, loop, d, offset)
    if agent.plans:
        loop = update_plan(agent, policy, loop, d, learns=clock is not None)
    else:
        plan = jnp.broadcast_to(loop.target.inputs, loop.plan.shape)
        loop = loop._replace(plan=plan, plan_ok=loop.target_ok)
    reach = model.input_limits.reach(loop.last_input, loop.input_bounds)
    # The solver meets limits only to its tolerance.
    action = planned = model.input_limits.saturate(loop.plan[0], reach)
    if clock is not None:
        explored = exploration.action(model, policy, planned, clock)
        if explored is not planned:
            usable = clock.exploring & jnp.all(jnp.isfinite(explored))
            explored = model.input_limits.saturate(explored, reach)
            action = jnp.where(usable, explored, planned)
    if (bias := loop.limit_bias) is not None:
        d, x = loop.disturbances(model, d), loop.estimate.state[: len(model.states)]
        aim = loop.target, mean_ahead(model, d, loop.forecast), loop.target_ok & loop.plan_ok
        bias = bias.after_decision(Predictor(model, bare_policy, d), x, action, *aim)
    plan = jnp.concatenate([planned[None], loop.plan[1:]])
    return loop._replace(plan=plan, action=action, limit_bias=bias)


def observe(
    agent: Agent,
    policy: Policy,
    loop: LoopState,
    applied: Inputs,
    d: Disturbances,
    measured: Outputs,
    updated: Estimate | None = None,
    obeyed: Bool[ArrayLike, ""] = True,
) -> LoopState:
    """Updates the loop with the measurement that ends a sample, and shifts the plan by one sample.

    If the new estimate is not finite, the old one stays. A caller that has already run the
    estimator passes its result as `updated`. The limits' bias adapts only if the plant has
    `obeyed` the decision.
    """
    d = loop.disturbances(agent.model, d)

    def update() -> Estimate:
        predictor = observer_of(agent.model, policy, d)
        return agent.estimator.update(predictor, loop.estimate, applied, measured)

    estimate = update() if updated is None else updated
    finite = jnp.isfinite(jnp.sum(estimate.state) + jnp.sum(estimate.covariance))
    solve = agent.estimator.last_solve(estimate)
    estimate, present = select(finite, estimate, loop.estimate), loop.present
    if present is not None:
        observer = observer_of(agent.model, policy, d)
        present = present.updated(observer, estimate.state, applied, measured)
    if (region := loop.trust_region) is not None:
        outputs = measured if present is None else present.outputs
        rows = agent.model.soft_limits.rows(estimate.state, outputs)
        inputs = without_offset(applied, loop.target.inputs, policy.parameters.target_offset)
        region = region.after(agent.model, inputs, rows)
    if (bias := loop.limit_bias) is not None:
        bias = bias.after_measurement(agent.model, estimate.state, measured, obeyed)
    return loop._replace(
        estimate=estimate,
        present=present,
        trust_region=region,
        limit_bias=bias,
        last_input=applied,
        plan=_shifted(loop.plan),
        forecast=None if loop.forecast is None else _shifted(loop.forecast),
        counts=loop.counts if solve is None else loop.counts.adding(solve),
    )


def _shifted(rows: Array) -> Array:
    """Drops the first row and repeats the last."""
    return jnp.concatenate([rows[1:], rows[-1:]])
