"""The closed-loop step, as pure functions of explicit state.

A sample is `decide`, the plant, then `observe`.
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

# Planning and the TD errors use the same options, so that they share one trace of the solver. Only
# the value of such a solve is ever differentiated.
_VALUES_ONLY = SolverOptions(sensitivity=ValueGradient())
_WIDER, _MOST_TRIPS = 3.0, 6
_STRAINED = 0.3  # of a limit's penalty
_TRUSTED = 0.01  # the uncertainty below which a model predicts the plant


@dataclass(frozen=True, eq=False)
class Agent(ComparedByFields):
    """All of a controller that is code and not numbers. Equal agents share compiled code.

    Without `plans` there is no ENMPC, and the RTO's target goes straight to the plant.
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
        return (self.options or _VALUES_ONLY).in_closed_loop()

    @property
    def target_options(self) -> SolverOptions:
        return (self.options or DEFAULT_OPTIONS).in_closed_loop()


class SolveCounts(NamedTuple):
    """`retries` are warm starts that failed and were tried again cold."""

    solves: Int[Array, ""]
    failures: Int[Array, ""]
    retries: Int[Array, ""]
    iterations: Int[Array, ""]

    @staticmethod
    def zero() -> "SolveCounts":
        return SolveCounts(*jnp.zeros(4, int))

    def adding(self, solution: Any) -> "SolveCounts":
        """These counts and those of a solution, or of a batch of them."""
        return SolveCounts(
            self.solves + solution.success.size,
            self.failures + jnp.sum(~solution.success),
            self.retries + jnp.sum(solution.retried),
            self.iterations + jnp.sum(solution.iterations),
        )


class NextPlan(NamedTuple):
    """The plan behind V(s'). It is the next sample's too, unless θ, `d` or the target changes."""

    inputs: Float[Array, "horizon inputs"]
    warm_start: ControlWarmStart
    """Not valid if there is no such plan."""
    premises: Float[Array, " _"]
    """The `d` and the target for which it was solved."""

    @staticmethod
    def of(plan: ControlSolution, d: Disturbances, target: Target) -> "NextPlan":
        # A real-time iteration that has not converged is only a warm start.
        premises = jnp.where(plan.success, as_vector((d, target)), jnp.nan)
        return jax.lax.stop_gradient(NextPlan(plan.inputs, plan.warm_start, premises))

    @staticmethod
    def none(loop: "LoopState", d: Disturbances) -> "NextPlan":
        like = NextPlan(loop.plan, loop.enmpc_warm_start, as_vector((d, loop.target)))
        return jax.tree.map(jnp.zeros_like, like)

    def outdated(self) -> "NextPlan":
        """After a change of θ, it is only a warm start."""
        return self._replace(premises=jnp.full_like(self.premises, jnp.nan))


class LoopState(NamedTuple):
    """What a controller carries from one sample to the next. `action` is what it has decided."""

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
    """The RTO's without the probe."""
    enmpc_warm_start: ControlWarmStart
    counts: SolveCounts
    input_bounds: InputBounds | None = None
    """What the plant lets the inputs do at present, if not what the case says."""
    forecast: Forecast | None = None
    """From the next sample on. Unless it is renewed, the last one goes on, and its end holds."""
    present: Present | None = None
    """None if every reading shows the present."""
    trust_region: TrustRegion | None = None
    """None without soft limits. It applies to a learner alone."""
    next_plan: NextPlan | None = None
    """What a learner has solved ahead, in a loop that hands it on."""

    def disturbances(self, model: Model, d: Disturbances) -> Disturbances:
        """`d`, with the estimates in place of what nobody measures."""
        return with_estimates(model, d, self.estimate.state)

    def outputs(self, measured: Outputs) -> Outputs:
        """What was just measured, with predictions in place of readings that are late or rare."""
        return measured if self.present is None else self.present.outputs

    def readings(self, measured: Outputs) -> Outputs:
        """The last reading of each output. A wrong model would flatter itself by predictions."""
        return measured if self.present is None else self.present.held


def start_loop(agent: Agent, policy: Policy, u: Inputs, d: Disturbances) -> LoopState:
    """A controller that believes the plant to be at rest under `u` and `d`."""
    model, u = agent.model, jnp.asarray(u, float)
    d = with_estimates(model, d, model.start_disturbances[unmeasured(model)])
    estimate = agent.estimator.start(observer_of(model, policy, d), u)
    x, still, no = estimate.state[: len(model.states)], jnp.zeros_like(u), jnp.asarray(False)
    region = TrustRegion.at(model, u)
    loop = LoopState(
        estimate=estimate,
        last_input=u,
        target=Target(u, x, jnp.zeros(()), jnp.zeros_like(x), policy.anchor, still),
        target_ok=no,
        probe=Probe(u, still, region and (u, u)),
        plan=jnp.tile(u, (policy.horizon, 1)),
        plan_ok=no,
        action=u,
        rto_warm_start=cold_rto_start(model),
        optimum_warm_start=cold_rto_start(model),
        enmpc_warm_start=cold_enmpc_start(model, policy.horizon),
        counts=SolveCounts.zero(),
        # A target that goes straight to the plant must be for the present.
        forecast=held_forecast(model, d, policy.horizon) if agent.plans else None,
        present=Present.unknown(model),
        trust_region=region,
    )
    remembers = type(agent.value_options.sensitivity).remember is not Sensitivity.remember
    return _with_room_for_memory(agent, policy, loop, d) if remembers else loop


def _with_room_for_memory(
    agent: Agent, policy: Policy, loop: LoopState, d: Disturbances
) -> LoopState:
    """Give the cold starts room for a sensitivity's memory, so that a loop can carry it."""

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
    """The controller with a new forecast, if there is one."""
    return loop if forecast is None else loop._replace(forecast=forecast)


def update_target(
    agent: Agent,
    policy: Policy,
    loop: LoopState,
    d: Disturbances,
    offset: Inputs | None = None,
) -> LoopState:
    """Solve the RTO and, for an offset, solve it again drawn aside and within the trust region.

    The region widens until the limits can be met in it. If a solve fails, the last target stays.
    """
    model, region = agent.model, loop.trust_region
    d = mean_ahead(model, loop.disturbances(model, d), loop.forecast)
    explores = offset is not None and jnp.any(offset != 0)

    def solve(carry: tuple[LoopState, Array, Array]) -> tuple[LoopState, Array, Array]:
        loop, trip, _ = carry
        aside = trip > 0
        bounds = region and region.bounds(model, jnp.where(aside, _WIDER ** (trip - 1), jnp.inf))
        drawn = loop.target.inputs + (0.0 if offset is None else offset)
        probe = Probe(
            jnp.where(trip > 1, loop.probe.inputs, drawn),
            (aside & explores) * jnp.asarray(probe_weight(model)),
            bounds,
        )
        has_probe_start = aside & loop.rto_warm_start.valid
        target, solution = solve_rto(
            model,
            policy,
            d,
            input_bounds=loop.input_bounds,
            probe=probe,
            warm_start=select(has_probe_start, loop.rto_warm_start, loop.optimum_warm_start),
            options=agent.target_options,
        )
        again = ~aside & explores
        if region is not None and offset is not None:
            lower, upper = region.bounds(model, jnp.ones(()))
            again |= ~aside & jnp.any((target.inputs < lower) | (target.inputs > upper))
            # At a multiplier near its penalty, the ENMPC would as soon break the limit.
            strained = LIMIT_STIFFNESS * solution.ineq_multipliers[: len(region.rows)] > _STRAINED
            again |= (
                aside & region.applies & (trip < _MOST_TRIPS) & (strained.any() | ~solution.success)
            )
        loop = loop._replace(
            target=select(solution.success, target, loop.target),
            target_ok=solution.success,
            probe=probe,
            rto_warm_start=select(again, loop.rto_warm_start, solution.warm_start),
            optimum_warm_start=select(aside, loop.optimum_warm_start, solution.warm_start),
            counts=loop.counts.adding(solution),
        )
        return loop, trip + 1, again

    first = loop, jnp.zeros((), int), jnp.asarray(True)
    # As trips of one loop, all solves share their compiled code.
    return (solve(first) if offset is None else repeat(lambda c: c[2], solve, first))[0]


class Planning(NamedTuple):
    """What the ENMPC plans with."""

    policy: Policy
    input_bounds: InputBounds | None
    is_cautious: Bool[ArrayLike, ""] = False


def planning_while_learning(
    model: Model, policy: Policy, loop: LoopState, d: Disturbances
) -> Planning:
    """A learner is careful of the soft limits while it probes or doubts its model."""
    if (region := loop.trust_region) is None:
        return Planning(policy, loop.input_bounds)
    probes = jnp.any(loop.probe.weight > 0)
    is_cautious = region.applies & (probes | (uncertainty_of(policy) > _TRUSTED))
    x, u = loop.estimate.state[: len(model.states)], loop.last_input
    expected = shifted_limits(policy, Predictor(model, policy, d).limits(x, u), u)
    aim = jax.lax.stop_gradient(loop.target.inputs + policy.parameters.target_offset)
    careful = (
        region.cautious_policy(model, policy, expected),
        region.bounds_near_target(model, policy, aim, loop.input_bounds),
    )
    usual = policy, model.input_limits.box(loop.input_bounds)
    policy, bounds = select(is_cautious, careful, usual)
    return Planning(policy, bounds, is_cautious)


def update_plan(
    agent: Agent, policy: Policy, loop: LoopState, d: Disturbances, learns: bool = False
) -> LoopState:
    """Solve the ENMPC, unless the learner has. If that fails, the last plan goes on."""
    d, ahead = loop.disturbances(agent.model, d), loop.next_plan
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

    if ahead is None:
        inputs, warm_start, solved, counts = solve(loop.enmpc_warm_start)
    else:
        known = ahead.warm_start.valid
        inputs, warm_start, solved, counts = branch(
            ~known | is_cautious | jnp.any(ahead.premises != as_vector((d, loop.target))),
            lambda: solve(select(known, ahead.warm_start, loop.enmpc_warm_start)),
            lambda: (ahead.inputs, ahead.warm_start, known, loop.counts),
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
    """RTO, then ENMPC. With a clock, the agent explores."""
    model, exploration = agent.model, agent.exploration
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
        varied = exploration.action(model, policy, planned, clock)
        if varied is not planned:
            usable = clock.exploring & jnp.all(jnp.isfinite(varied))
            varied = model.input_limits.saturate(varied, reach)
            action = jnp.where(usable, varied, planned)
    return loop._replace(plan=jnp.concatenate([planned[None], loop.plan[1:]]), action=action)


def observe(
    agent: Agent,
    policy: Policy,
    loop: LoopState,
    applied: Inputs,
    d: Disturbances,
    measured: Outputs,
    updated: Estimate | None = None,
) -> LoopState:
    """Take in the measurement that ends a sample. An estimate that is not finite is dropped.

    A caller that has the estimator's result already gives it as `updated`.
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
        aimed = without_offset(applied, loop.target.inputs, policy.parameters.target_offset)
        region = region.after(agent.model, aimed, rows)
    return loop._replace(
        estimate=estimate,
        present=present,
        trust_region=region,
        last_input=applied,
        plan=_moved_on(loop.plan),
        forecast=None if loop.forecast is None else _moved_on(loop.forecast),
        counts=loop.counts if solve is None else loop.counts.adding(solve),
    )


def _moved_on(rows: Array) -> Array:
    return jnp.concatenate([rows[1:], rows[-1:]])
