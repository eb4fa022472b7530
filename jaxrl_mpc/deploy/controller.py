"""A policy at work: one measurement in, one input out."""

import enum
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrl_mpc.control.adaptation import checked
from jaxrl_mpc.control.estimators.choice import estimator_for
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.exploration import Exploration
from jaxrl_mpc.control.limit_bias import LimitBias
from jaxrl_mpc.control.loop import Agent, LoopState
from jaxrl_mpc.control.policy import Policy, as_arrays, bare
from jaxrl_mpc.deploy.screening import (
    FOLLOWING,
    Fault,
    Outlook,
    Screen,
    Screened,
    as_vector,
    bounds_in_force,
)
from jaxrl_mpc.deploy.settings import FaultSettings
from jaxrl_mpc.deploy.staging import round_inside
from jaxrl_mpc.deploy.watch import SoftLimitWatch
from jaxrl_mpc.learning.online import OnlineLearner, compiled_loop
from jaxrl_mpc.learning.presets import Recipe
from jaxrl_mpc.learning.rules.rule import Rule
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.process.analysis.checks import require_float64
from jaxrl_mpc.process.analysis.response import find_rest
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.unmeasured import unmeasured
from jaxrl_mpc.storage import load_policy
from jaxrl_mpc.xla.devices import on_cpu
from jaxrl_mpc.xla.eager import dispatch_inline
from jaxrl_mpc.xla.packing import Packed, pack

Loop = TypeVar("Loop", LoopState, Packed[LoopState])
Given = ArrayLike | Mapping[str, Any] | list[Any] | tuple[Any, ...] | None

_RESTART_AFTER = 3  # samples in a row at which the EKF or the ENMPC failed
_LONGEST_COAST = 200  # samples, after which the model has come to rest anyway
# A confirmed jump may still be a passing fault, so learning waits this many samples.
_QUARANTINE = 30
_EXCESS = 1e-9  # of what a shared limit's sum spans: any less is rounding


class Status(enum.StrEnum):
    """Where a decision's inputs come from."""

    OK = "ok"
    DEGRADED = "degraded"
    LAST_PLAN = "last_plan"
    HOLD = "hold"
    STANDBY = "standby"


@dataclass(frozen=True, eq=False)
class Decision:
    """The inputs for the coming sample.

    Attributes:
        inputs: In the case's order and units.
        status: Where they come from.
        faults: By the name of a signal or a shared limit, or `ekf`, `estimator`, `rto`, `enmpc`,
            or `NAME.forecast`.
        state: The estimate that they were planned from, in the order of the case's states. It is
            None until the controller has had every input and disturbance.
        disturbances: Likewise those that they were planned for, with estimates of the unmeasured.
    """

    inputs: Float[np.ndarray, " inputs"]
    status: Status
    faults: dict[str, Fault]
    state: Float[np.ndarray, " states"] | None = None
    disturbances: Float[np.ndarray, " disturbances"] | None = None


class Controller:
    """Runs a policy, or the policy in a file, on a live plant. Call `step` once per sample.

    A measured bias of a soft limit is corrected, with or without learning.
    Everything is compiled when the controller is made, so no step waits for a compile.

    Args:
        case: The process. It needs no simulated plant.
        policy: A policy for this case, or the path of a policy file.
        faults: When a reading counts as faulty; by default `FaultSettings()`.
        learn: Whether to go on learning from samples without a fault, or the settings to learn by.
        explore: Whether to probe as training does, or the scheme to probe by. Needs `learn`.
        estimator: In place of the one that the policy was learned with.
        rule: In place of the one that the settings name. Needs `learn`.

    Raises:
        ValueError: If the policy or the fault settings do not fit the case.
    """

    @on_cpu
    def __init__(
        self,
        case: Case,
        policy: Policy | str | os.PathLike[str],
        *,
        faults: FaultSettings | None = None,
        learn: bool | TrainingSettings = False,
        explore: bool | Exploration = False,
        estimator: Estimator | None = None,
        rule: Rule | None = None,
    ) -> None:
        require_float64()
        dispatch_inline()
        if explore and not learn:
            raise ValueError("exploring is of no use without learning: pass learn=True")
        if rule and not learn:
            raise ValueError("a rule is of no use without learning: pass learn=True")
        is_file = isinstance(policy, str | os.PathLike)
        policy = load_policy(os.fspath(policy), case) if is_file else checked(case, policy)
        self._case, self._explores = case, bool(explore)
        if estimator is None and isinstance(learn, TrainingSettings):
            estimator = learn.chosen_estimator
        estimating = estimator_for(policy, estimator)
        self._last_solve = estimating.last_solve  # Equinox binds a method slowly.
        self._steps = compiled_loop(Agent(case.model, estimating))
        self._policy: Policy = as_arrays(bare(policy))
        self._shown = self._policy, policy
        self._settings = faults or FaultSettings()
        self._screen = Screen(case, self._settings)
        self._outlook = Outlook(case, policy.horizon, self._settings)
        self._bias, self._watch = LimitBias.none(case.model, policy), SoftLimitWatch(case.model)
        self._learner = None
        if learn:
            scheme = explore if isinstance(explore, Exploration) else None
            settings = None if learn is True else learn
            parts = {"rule": rule, "estimator": estimating, "exploration": scheme, "policy": policy}
            self._recipe = Recipe.of(case, settings, **parts)
            self._learner = OnlineLearner(self._recipe, patient=True)

        self._loop: Packed[LoopState] | None = None
        self._packed_policy = jax.device_put(pack(self._policy))
        self._command, self._bounds = case.start_inputs, bounds_in_force(case, None)
        self._origin, self._planned = self._command, False
        self._failed_plans = self._failed_samples = 0
        self._samples_until_learning = 1
        self._compile()

    @property
    def policy(self) -> Policy:
        """The policy in use, with all that has been learned so far."""
        if self._shown[0] is not self._in_force:
            self._shown = self._in_force, self._recipe.result(self._in_force)
        return self._shown[1]

    @property
    def _in_force(self) -> Policy:
        return self._learner.policy if self._learner else self._policy

    @on_cpu
    def step(
        self,
        outputs: Given,
        disturbances: Given = None,
        *,
        applied: Given = None,
        age: float | Mapping[str, float] = 0.0,
        elapsed: int = 1,
        input_bounds: Mapping[str, float | tuple[float, float]] | None = None,
        forecast: Mapping[str, ArrayLike | list[float] | None] | None = None,
        setpoints: Given = None,
    ) -> Decision:
        """Decide on the inputs for the coming sample.

        Values come as a vector in the case's order or by name; None and NaN are missing.

        Args:
            outputs: As read just now. Between the values of one with `every`, give None or go on
                giving the last.
            disturbances: Those that hold from now on. Unmeasured ones may be left out.
            applied: What the inputs really were during the last sample; by default the last
                decision.
            age: Seconds since the readings were taken, for all outputs and disturbances or by name.
            elapsed: How many sample times have passed since the last call.
            input_bounds: What the plant lets inputs do at this sample, by name: the value of one
                that is in manual, or (lower, upper) of one that is clamped.
            forecast: By the name of each disturbance marked `forecast`, its values at the samples
                after this one: at least `policy.horizon − 1` of them. One that is left out is a
                fault, and the last one goes on.
            setpoints: From where move limits count, if not from `applied`. Give the setpoints in
                force where `applied` is a readback with lag, noise or bias.

        Returns:
            Inputs within every limit that `input_bounds` leave within reach. A shared limit that
            is out of reach is broken as little as possible, and has the fault `exceeded`.

        Raises:
            ValueError: If an argument has a wrong shape or name, or a forecast has a gap. The
                controller is then unchanged.
        """
        if not isinstance(elapsed, int | np.integer) or elapsed < 1:
            raise ValueError(f"elapsed must be a whole number of samples from 1, not {elapsed!r}")
        bounds = bounds_in_force(self._case, input_bounds)
        series = self._outlook.checked(forecast)
        held = as_vector(setpoints, self._case.inputs, "setpoints")
        now = self._screen.take(outputs, disturbances, applied, self._command, age, elapsed)
        ahead = self._outlook.take(series, now.disturbances, elapsed, now.faults)
        obeyed = self._is_obeyed(np.where(np.isnan(held), now.applied, held), bounds)
        self._bounds = bounds
        counts = np.isfinite(held + self._case.input_limits.max_move)
        self._origin = np.where(counts, held, now.applied)
        changes = {"input_bounds": bounds, "forecast": ahead, "last_input": self._origin}
        decision = self._decide(now, changes, elapsed)
        if self._loop is None or not self._case.soft_limits:
            return decision
        return self._mind_limits(self._loop, decision, now, obeyed)

    def _is_obeyed(self, inputs: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> bool:
        """Whether the plant got the last plan's inputs, as far as the loops let it."""
        limits = self._case.input_limits
        free = (bounds[0] == limits.lower) & (bounds[1] == limits.upper)
        close = np.abs(inputs - self._command) <= FOLLOWING * limits.width
        return self._planned and bool(close[free].all())

    def _mind_limits(
        self, loop: Packed[LoopState], decision: Decision, now: Screened, obeyed: bool
    ) -> Decision:
        """This comes last, since a broken limit is no reason to stop learning or exploring."""
        self._bias = bias = self._adapted(loop, now.outputs, obeyed, now.disturbances)
        self._planned = decision.status in (Status.OK, Status.DEGRADED)
        if not (broken := self._watch.broken(np.asarray(bias.rows / bias.deviation))):
            return decision
        status = Status.DEGRADED if decision.status is Status.OK else decision.status
        faults = dict.fromkeys(broken, Fault.EXCEEDED) | decision.faults
        return replace(decision, status=status, faults=faults)

    def _adapted(self, loop: Packed[LoopState], outputs: Any, obeyed: bool, d: Any) -> LimitBias:
        policy = pack(self._in_force) if self._learner else self._packed_policy
        return self._steps.adapt(True, policy, loop, pack((self._bias, outputs, obeyed, d))).tree

    def _decide(self, now: Screened, changes: dict[str, Any], elapsed: int) -> Decision:
        if self._loop is not None and elapsed == 1 and self._is_routine():
            advance = functools.partial(self._advance, self._loop, now, changes)
            self._loop = self._gated(advance, now)
            return self._choose(self._loop.tree, now)
        if self._loop is not None:
            loop = self._follow(self._loop.tree, now, elapsed)
        elif now.complete:
            loop = self._begin(now)
        else:
            return self._decision(now.resting, Status.HOLD, now)

        if self._screen.blind_samples > self._settings.hold_samples:
            self._loop = pack(loop._replace(plan=np.tile(now.resting, (self._in_force.horizon, 1))))
            self._failed_plans = self._in_force.horizon
            return self._decision(now.resting, Status.HOLD, now)
        if self._learner:
            explore = self._explores and not now.faults
            self._learner.limit_bias = self._bias.total
            loop = self._learner.decide(loop._replace(**changes), now.disturbances, explore)
            self._loop = pack(loop)
        else:
            self._loop = self._advance(pack(loop), now, changes, None)[0]
        return self._choose(self._loop.tree, now)

    def _is_routine(self) -> bool:
        """Whether nothing can come between the estimate and the decision, so one call does both."""
        seeing = self._screen.blind_samples_at_worst <= self._settings.hold_samples
        return seeing and not self._learner and self._failed_samples < _RESTART_AFTER

    def _advance(
        self, loop: Packed[LoopState], now: Screened, changes: dict[str, Any], outputs: Any
    ) -> tuple[Packed[LoopState], Any]:
        """Take in the `outputs`, unless they are None, and decide."""
        fresh = outputs is not None
        sample = fresh, now.applied, now.last_disturbances, outputs if fresh else now.outputs
        given = pack((sample, now.disturbances, changes, self._bias.total))
        after, correction = self._steps.advance(self._packed_policy, loop, given)
        return after, correction.tree

    def _start(self, u: Any, d: Any) -> LoopState:
        return self._steps.start(self._in_force, u, d)._replace(input_bounds=self._bounds)

    def _begin(self, now: Screened) -> LoopState:
        """Start from the model at rest, as evaluation does. The outputs only prime the gate.

        Where a level or an unstable plant stands, only the outputs can tell.
        """
        loop = self._start(now.applied, now.disturbances)
        corrected = self._correct(loop, now, now.disturbances)
        if not find_rest(self._case.model).attracts:
            loop = corrected
        self._failed_plans = self._in_force.horizon  # There is no plan to fall back on yet.
        return loop

    def _follow(self, before: LoopState, now: Screened, elapsed: int) -> LoopState:
        """Bring the estimate up to now, and learn from the sample if nothing was wrong with it."""
        d, unseen = now.last_disturbances, np.full_like(now.outputs, np.nan)
        for _ in range(min(elapsed - 1, _LONGEST_COAST)):
            before, _ = self._steps.observe_and_compare(
                self._in_force, before, now.applied, d, unseen
            )
        loop = self._correct(before, now, d)

        wait = _QUARANTINE if now.jumped else 2 if now.faults or now.repeated else int(elapsed > 1)
        self._samples_until_learning = max(self._samples_until_learning - 1, wait)
        if self._learner and self._samples_until_learning:
            self._learner.interrupt()
        elif self._learner:
            self._learner.record(before, d, now.outputs, loop, now.disturbances)

        if self._failed_samples >= _RESTART_AFTER:
            # Bad data can leave the estimate where the model breaks down and cannot correct it.
            fresh = self._start(now.applied, now.disturbances)
            if np.isfinite(fresh.estimate.state).all():
                loop, self._failed_samples = fresh._replace(plan=loop.plan, target=loop.target), 0
        return loop

    def _correct(self, loop: LoopState, now: Screened, d: Any) -> LoopState:
        observe = self._steps.observe_and_compare
        return self._gated(functools.partial(observe, self._in_force, loop, now.applied, d), now)

    def _gated(self, observe: Callable[[Any], tuple[Loop, Any]], now: Screened) -> Loop:
        """What `observe` makes of the outputs, once any outliers are taken out."""
        after, correction = observe(now.outputs)
        innovation, variance = map(np.asarray, correction[:2])
        if not np.isfinite(innovation + variance).all():
            now.faults["ekf"] = Fault.FAILED
        elif self._screen.gate_outputs(now, innovation, variance):
            after = observe(now.outputs)[0]
        solve = self._last_solve((after.tree if isinstance(after, Packed) else after).estimate)
        if solve is not None and not solve.success:
            now.faults["estimator"] = Fault.FAILED
        return after

    def _choose(self, loop: LoopState, now: Screened) -> Decision:
        inputs, planned = np.asarray(loop.plan)[0], bool(loop.plan_ok)
        if not loop.target_ok:
            now.faults["rto"] = Fault.FAILED
        self._failed_plans = 0 if planned else self._failed_plans + 1
        failed = not planned or "ekf" in now.faults
        self._failed_samples = self._failed_samples + 1 if failed else 0
        if not planned:
            now.faults["enmpc"] = Fault.FAILED
            if self._failed_plans >= self._in_force.horizon:
                return self._decision(now.resting, Status.HOLD, now)
            return self._decision(inputs, Status.LAST_PLAN, now)
        if now.faults:
            return self._decision(inputs, Status.DEGRADED, now)
        return self._decision(np.asarray(loop.action), Status.OK, now)

    def _decision(self, inputs: np.ndarray, status: Status, now: Screened) -> Decision:
        limits = self._case.input_limits
        origin = now.resting if status is Status.HOLD else self._origin
        self._command = self._within_limits(inputs, status, origin)
        # An input that is found far outside its limits goes back inside them at once.
        outside = np.maximum(limits.lower - origin, origin - limits.upper) > limits.max_move
        for index in np.flatnonzero(outside & (abs(self._command - origin) > limits.max_move)):
            now.faults[self._case.inputs[int(index)].name] = Fault.EXCEEDED
            status = Status.DEGRADED if status is Status.OK else status
        excess = (limits.matrix @ self._command - limits.bound).tolist()
        spans = np.abs(limits.matrix) @ limits.width
        for name, over, span in zip(limits.names, excess, spans, strict=True):
            if over > _EXCESS * span:
                now.faults[name] = Fault.EXCEEDED
                status = Status.DEGRADED if status is Status.OK else status
        if status is not Status.OK:
            self._samples_until_learning = max(self._samples_until_learning, 2)
        state = d = None
        if self._loop is not None:
            estimate, d = self._loop.tree.estimate.state, np.array(now.disturbances)
            state = np.array(estimate[: len(self._case.states)])
            if hidden := unmeasured(self._case):
                d[hidden] = estimate[-len(hidden) :]
        return Decision(self._command.copy(), status, now.faults, state, d)

    def _within_limits(self, inputs: np.ndarray, status: Status, origin: np.ndarray) -> np.ndarray:
        limits = self._case.input_limits
        bounds: Any = limits.reach(origin, self._bounds)
        if not np.array_equal(bounds, (limits.lower, limits.upper)):
            return np.array(self._steps.saturate(inputs, bounds))
        if status is Status.HOLD:
            inputs = np.asarray(self._steps.saturate(inputs))
        return round_inside(limits, inputs)

    def _compile(self) -> None:
        """Run every compiled function once, on data that is then thrown away."""
        case, steps, policy = self._case, self._steps, self._in_force
        u, d, y = case.start_inputs, case.start_disturbances, np.full(len(case.outputs), np.nan)
        loop = self._start(u, d)
        changes = {"input_bounds": self._bounds, "forecast": loop.forecast, "last_input": u}
        if self._learner:
            decided = pack(self._learner.rehearse(loop, d))
        else:
            now = Screened(y, d, d, u, u, {}, complete=True, repeated=False, jumped=False)
            decided = self._advance(pack(loop), now, changes, y)[0]
            loop = decided.tree
        if case.soft_limits:
            self._adapted(decided, y, False, d)
        after = steps.observe_and_compare(policy, loop, u, d, y)
        jax.block_until_ready((after, steps.saturate(u), steps.saturate(u, self._bounds)))
