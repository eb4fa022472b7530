"""The live controller, which turns each sample's measurements into the next inputs."""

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
    FOLLOWING_TOLERANCE,
    Fault,
    ForecastScreen,
    Screen,
    Screened,
    as_vector,
    bounds_in_force,
)
from jaxrl_mpc.deploy.settings import FaultSettings
from jaxrl_mpc.deploy.staging import round_inside
from jaxrl_mpc.deploy.watch import SoftLimitWatch
from jaxrl_mpc.learning.online import OnlineLearner, compiled_loop
from jaxrl_mpc.learning.presets import TrainingSetup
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
SignalValues = ArrayLike | Mapping[str, Any] | list[Any] | tuple[Any, ...] | None

_RESTART_AFTER = 3  # samples in a row at which the EKF or the ENMPC failed
_LONGEST_GAP = 200  # missed samples that are simulated; the model is at rest after so many
# A confirmed jump may still be a passing fault, so learning waits this many samples.
_PAUSE_AFTER_JUMP = 30
_EXCESS_TOLERANCE = 1e-9  # of the range of a shared limit's sum; a smaller excess is rounding


class Status(enum.StrEnum):
    """Where a decision's inputs come from."""

    OK = "ok"
    DEGRADED = "degraded"
    LAST_PLAN = "last_plan"
    HOLD = "hold"
    STANDBY = "standby"


def degraded(status: Status) -> Status:
    """The status after a further fault: `ok` becomes `degraded`, and any other stays."""
    return Status.DEGRADED if status is Status.OK else status


@dataclass(frozen=True, eq=False)
class Decision:
    """The inputs for the coming sample, and how they were found.

    Attributes:
        inputs: The inputs to apply, in the case's order and units.
        status: Whether the inputs were optimized, taken from the last plan, or held.
        faults: What is wrong at this sample. A key is the name of a signal or a shared limit, or
            one of `ekf`, `estimator`, `rto`, `enmpc` and `NAME.forecast`.
        state: The state estimate that the plan started from, in the order of the case's states. It
            is None until the controller has had a value for every input and disturbance.
        disturbances: The disturbances that the plan assumed, with estimates for the unmeasured
            ones. It is None whenever `state` is.
    """

    inputs: Float[np.ndarray, " inputs"]
    status: Status
    faults: dict[str, Fault]
    state: Float[np.ndarray, " states"] | None = None
    disturbances: Float[np.ndarray, " disturbances"] | None = None


class Controller:
    """Runs a policy on a live plant. Call `step` once per sample.

    If the measurements show an offset at a soft limit, the controller corrects it, with or without
    learning. The constructor compiles everything, so no step waits for the compiler.

    Args:
        case: The process. It needs no simulated plant.
        policy: A policy for this case, or the path of a policy file.
        faults: When a reading counts as faulty; by default `FaultSettings()`.
        learn: Whether to go on learning from the samples that have no fault. Give
            `TrainingSettings` to choose how.
        explore: Whether to probe the plant as training does. Give an `Exploration` to choose how.
            This needs `learn`.
        estimator: A state estimator to use in place of the one that the policy was learned with.
        rule: A learning rule to use in place of the one that the settings name. This needs `learn`.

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
            raise ValueError("explore has no effect without learning: pass learn=True")
        if rule and not learn:
            raise ValueError("rule has no effect without learning: pass learn=True")
        is_file = isinstance(policy, str | os.PathLike)
        policy = load_policy(os.fspath(policy), case) if is_file else checked(case, policy)
        self._case, self._explores = case, bool(explore)
        if estimator is None and isinstance(learn, TrainingSettings):
            estimator = learn.chosen_estimator
        estimating = estimator_for(policy, estimator)
        self._last_solve = estimating.last_solve  # Bound once, since Equinox is slow at that.
        self._steps = compiled_loop(Agent(case.model, estimating))
        self._policy: Policy = as_arrays(bare(policy))
        self._reported = self._policy, policy
        self._settings = faults or FaultSettings()
        self._screen = Screen(case, self._settings)
        self._forecasts = ForecastScreen(case, policy.horizon, self._settings)
        self._watch = SoftLimitWatch(case.model)
        self._learner = None
        if learn:
            scheme = explore if isinstance(explore, Exploration) else None
            settings = None if learn is True else learn
            parts = {"rule": rule, "estimator": estimating, "exploration": scheme, "policy": policy}
            self._setup = TrainingSetup.of(case, settings, **parts)
            self._learner = OnlineLearner(self._setup, patient=True)

        self._loop: Packed[LoopState] | None = None
        self._packed_policy = jax.device_put(pack(self._policy))
        self._command, self._bounds = case.start_inputs, bounds_in_force(case, None)
        self._move_origin, self._planned, self._obeyed = self._command, False, False
        self._failed_plans = self._failed_samples = 0
        self._samples_until_learning = 1
        self._compile()

    @property
    def policy(self) -> Policy:
        """The policy in use, with all that has been learned so far."""
        if self._reported[0] is not self._current_policy:
            self._reported = self._current_policy, self._setup.result(self._current_policy)
        return self._reported[1]

    @property
    def _current_policy(self) -> Policy:
        return self._learner.policy if self._learner else self._policy

    @on_cpu
    def step(
        self,
        outputs: SignalValues,
        disturbances: SignalValues = None,
        *,
        applied: SignalValues = None,
        age: float | Mapping[str, float] = 0.0,
        elapsed: int = 1,
        input_bounds: Mapping[str, float | tuple[float, float]] | None = None,
        forecast: Mapping[str, ArrayLike | list[float] | None] | None = None,
        setpoints: SignalValues = None,
    ) -> Decision:
        """Decide on the inputs for the coming sample.

        Give values as a vector in the case's order, or as a mapping by name. None and NaN mean that
        a value is missing.

        Args:
            outputs: The measurements that were just read. For an output with `every`, give None
                between its reports, or go on giving the last report.
            disturbances: The disturbances from now on. Unmeasured ones may be left out.
            applied: What the inputs really were during the last sample; by default the last
                decision.
            age: Seconds since the readings were taken. Give one number for all outputs and
                disturbances, or a mapping by name.
            elapsed: How many sample times have passed since the last call.
            input_bounds: Restrictions that the plant puts on inputs at this sample, by name. Give
                the value of an input that is in manual, or (lower, upper) for one that is clamped.
            forecast: For each disturbance that is marked `forecast`, by name, its values at the
                samples after this one. At least `policy.horizon − 1` values are needed. A forecast
                that is left out is a fault, and the last good one stays in use.
            setpoints: The values from which the move limits count; by default `applied`. Give the
                current setpoints if `applied` is a readback with lag, noise or bias.

        Returns:
            A decision whose inputs meet every limit that can be met within `input_bounds`. A shared
                limit that cannot be met is broken as little as possible, and has the fault
                `exceeded`.

        Raises:
            ValueError: If an argument has a wrong shape or name, or a forecast has a gap. The
                controller is then unchanged.
        """
        if not isinstance(elapsed, int | np.integer) or elapsed < 1:
            raise ValueError(f"elapsed must be a positive whole number of samples, not {elapsed!r}")
        bounds = bounds_in_force(self._case, input_bounds)
        series = self._forecasts.checked(forecast)
        held = as_vector(setpoints, self._case.inputs, "setpoints")
        now = self._screen.take(outputs, disturbances, applied, self._command, age, elapsed)
        ahead = self._forecasts.take(series, now.disturbances, elapsed, now.faults)
        self._obeyed = self._is_obeyed(np.where(np.isnan(held), now.applied, held), bounds)
        self._bounds = bounds
        from_setpoint = np.isfinite(held + self._case.input_limits.max_move)
        self._move_origin = np.where(from_setpoint, held, now.applied)
        changes = {"input_bounds": bounds, "forecast": ahead, "last_input": self._move_origin}
        decision = self._decide(now, changes, elapsed)
        self._planned = decision.status in (Status.OK, Status.DEGRADED)
        return self._with_broken_limits(decision)

    def _is_obeyed(self, inputs: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> bool:
        """Whether every input that is not in manual or clamped followed the last plan."""
        limits = self._case.input_limits
        free = (bounds[0] == limits.lower) & (bounds[1] == limits.upper)
        close = np.abs(inputs - self._command) <= FOLLOWING_TOLERANCE * limits.width
        return self._planned and bool(close[free].all())

    def _with_broken_limits(self, decision: Decision) -> Decision:
        """Add a fault for each soft limit that stays broken.

        This is the last part of a step, so that such a fault stops neither learning nor
        exploration.
        """
        if self._loop is None or (bias := self._loop.tree.limit_bias) is None:
            return decision
        if not (broken := self._watch.broken(np.asarray(bias.rows / bias.deviation))):
            return decision
        faults = dict.fromkeys(broken, Fault.EXCEEDED) | decision.faults
        return replace(decision, status=degraded(decision.status), faults=faults)

    def _decide(self, now: Screened, changes: dict[str, Any], elapsed: int) -> Decision:
        """Update the estimate and plan, or hold the inputs if too many readings are missing.

        `changes` holds new values for fields of the loop's state.
        """
        if self._loop is not None and elapsed == 1 and self._can_use_one_call():
            advance = functools.partial(self._advance, self._loop, now, changes)
            self._loop = self._without_outliers(advance, now)
            return self._choose_inputs(self._loop.tree, now)
        if self._loop is not None:
            loop = self._update_estimate(self._loop.tree, now, elapsed)
        elif now.complete:
            loop = self._first_estimate(now)
        else:
            return self._decision(now.resting, Status.HOLD, now)

        if self._screen.blind_samples > self._settings.hold_samples:
            self._loop = pack(
                loop._replace(plan=np.tile(now.resting, (self._current_policy.horizon, 1)))
            )
            self._failed_plans = self._current_policy.horizon
            return self._decision(now.resting, Status.HOLD, now)
        if self._learner:
            explore = self._explores and not now.faults
            loop = self._learner.decide(loop._replace(**changes), now.disturbances, explore)
            self._loop = pack(loop)
        else:
            self._loop = self._advance(pack(loop), now, changes, None)[0]
        return self._choose_inputs(self._loop.tree, now)

    def _can_use_one_call(self) -> bool:
        """Whether no hold, restart or learning step can come between the estimate and the plan.

        One compiled call then computes both.
        """
        has_readings = self._screen.blind_samples_at_worst <= self._settings.hold_samples
        return has_readings and not self._learner and self._failed_samples < _RESTART_AFTER

    def _advance(
        self, loop: Packed[LoopState], now: Screened, changes: dict[str, Any], outputs: Any
    ) -> tuple[Packed[LoopState], Any]:
        """Correct the estimate with `outputs`, unless they are None, and then plan."""
        fresh = outputs is not None
        measured = outputs if fresh else now.outputs
        sample = fresh, now.applied, now.last_disturbances, measured, self._obeyed
        given = pack((sample, now.disturbances, changes))
        after, correction = self._steps.advance(self._packed_policy, loop, given)
        return after, correction.tree

    def _loop_at_rest(self, u: Any, d: Any) -> LoopState:
        bias = LimitBias.start(self._case.model, self._current_policy, widens=True)
        loop = self._steps.start(self._current_policy, u, d)
        return loop._replace(input_bounds=self._bounds, limit_bias=bias)

    def _first_estimate(self, now: Screened) -> LoopState:
        """Start the estimate at the model's steady state, as `evaluate` does.

        The outputs then serve only to initialize the outlier gate. An integrating or unstable plant
        need not be at that steady state, so there the outputs also correct the estimate.
        """
        loop = self._loop_at_rest(now.applied, now.disturbances)
        corrected = self._correct(loop, now, now.disturbances)
        if not find_rest(self._case.model).attracts:
            loop = corrected
        self._failed_plans = self._current_policy.horizon  # There is no plan to fall back on yet.
        return loop._replace(limit_bias=corrected.limit_bias)

    def _update_estimate(self, before: LoopState, now: Screened, elapsed: int) -> LoopState:
        """Bring the estimate up to now, and learn from the sample if nothing was wrong with it."""
        d, no_outputs = now.last_disturbances, np.full_like(now.outputs, np.nan)
        for _ in range(min(elapsed - 1, _LONGEST_GAP)):
            before, _ = self._steps.observe_and_compare(
                self._current_policy, before, now.applied, d, no_outputs, np.False_
            )
        loop = self._correct(before, now, d)

        # A faulty reading spoils two transitions: the one that it ends and the one that it starts.
        wait = (
            _PAUSE_AFTER_JUMP
            if now.jumped
            else 2
            if now.faults or now.repeated
            else int(elapsed > 1)
        )
        self._samples_until_learning = max(self._samples_until_learning - 1, wait)
        if self._learner and self._samples_until_learning:
            self._learner.interrupt()
        elif self._learner:
            self._learner.record(before, d, now.outputs, loop, now.disturbances)

        if self._failed_samples >= _RESTART_AFTER:
            # Bad data can leave the estimate where the model breaks down and cannot correct it.
            fresh = self._loop_at_rest(now.applied, now.disturbances)
            if np.isfinite(fresh.estimate.state).all():
                loop = fresh._replace(
                    plan=loop.plan, target=loop.target, limit_bias=loop.limit_bias
                )
                self._failed_samples = 0
        return loop

    def _correct(self, loop: LoopState, now: Screened, d: Any) -> LoopState:
        def observe(outputs: Any) -> tuple[LoopState, Any]:
            sample = now.applied, d, outputs, np.bool_(self._obeyed)
            return self._steps.observe_and_compare(self._current_policy, loop, *sample)

        return self._without_outliers(observe, now)

    def _without_outliers(self, observe: Callable[[Any], tuple[Loop, Any]], now: Screened) -> Loop:
        """Call `observe` on the outputs, and call it again without any outliers that it reveals."""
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

    def _choose_inputs(self, loop: LoopState, now: Screened) -> Decision:
        """Take the inputs from the new plan, or else from the last good plan, or else hold."""
        inputs, planned = np.asarray(loop.plan)[0], bool(loop.plan_ok)
        if not loop.target_ok:
            now.faults["rto"] = Fault.FAILED
        self._failed_plans = 0 if planned else self._failed_plans + 1
        failed = not planned or "ekf" in now.faults
        self._failed_samples = self._failed_samples + 1 if failed else 0
        if not planned:
            now.faults["enmpc"] = Fault.FAILED
            if self._failed_plans >= self._current_policy.horizon:
                return self._decision(now.resting, Status.HOLD, now)
            return self._decision(inputs, Status.LAST_PLAN, now)
        if now.faults:
            return self._decision(inputs, Status.DEGRADED, now)
        return self._decision(np.asarray(loop.action), Status.OK, now)

    def _decision(self, inputs: np.ndarray, status: Status, now: Screened) -> Decision:
        """Bring the inputs within their limits, and add a fault for each limit that is broken."""
        limits = self._case.input_limits
        origin = now.resting if status is Status.HOLD else self._move_origin
        self._command = self._within_limits(inputs, status, origin)
        # An input that is over a move outside its limits returns at once, despite its move limit.
        outside = np.maximum(limits.lower - origin, origin - limits.upper) > limits.max_move
        for index in np.flatnonzero(outside & (abs(self._command - origin) > limits.max_move)):
            now.faults[self._case.inputs[int(index)].name] = Fault.EXCEEDED
            status = degraded(status)
        excess = (limits.matrix @ self._command - limits.bound).tolist()
        spans = np.abs(limits.matrix) @ limits.width
        for name, over, span in zip(limits.names, excess, spans, strict=True):
            if over > _EXCESS_TOLERANCE * span:
                now.faults[name] = Fault.EXCEEDED
                status = degraded(status)
        if status is not Status.OK:
            self._samples_until_learning = max(self._samples_until_learning, 2)
        state = d = None
        if self._loop is not None:
            estimate, d = self._loop.tree.estimate.state, np.array(now.disturbances)
            state = np.array(estimate[: len(self._case.states)])
            if estimated := unmeasured(self._case):
                d[estimated] = estimate[-len(estimated) :]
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
        case, steps, policy = self._case, self._steps, self._current_policy
        u, d, y = case.start_inputs, case.start_disturbances, np.full(len(case.outputs), np.nan)
        loop = self._loop_at_rest(u, d)
        changes = {"input_bounds": self._bounds, "forecast": loop.forecast, "last_input": u}
        if self._learner:
            self._learner.rehearse(loop, d)
        else:
            now = Screened(y, d, d, u, u, {}, complete=True, repeated=False, jumped=False)
            loop = self._advance(pack(loop), now, changes, y)[0].tree
        after = steps.observe_and_compare(policy, loop, u, d, y, np.False_)
        jax.block_until_ready((after, steps.saturate(u), steps.saturate(u, self._bounds)))
