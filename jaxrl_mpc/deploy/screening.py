"""Detection of faulty readings, and the substitutes that are used for them."""

import enum
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrl_mpc.deploy.gates import InnovationGate, JumpGate, LabReports, Mask, RepeatCounter, Values
from jaxrl_mpc.deploy.settings import FaultSettings
from jaxrl_mpc.logs.quality import plausible_range
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import Series, by_name, checked_series, forecast_columns
from jaxrl_mpc.process.sensors import sampled_outputs
from jaxrl_mpc.process.signals import Signal
from jaxrl_mpc.process.unmeasured import unmeasured

_HUGE = 1e30  # A larger reading is implausible, even for a signal that has no range.

FOLLOWING_TOLERANCE = 0.02
"""An actuator follows its command while it is within this share of the input's range."""

NOT_DUE = object()
"""In a list of outputs, this marks an analyser that is between two reports, which is no fault."""


class Fault(enum.StrEnum):
    """What is wrong with a signal, a shared limit, a forecast or a solve."""

    MISSING = "missing"
    BAD_QUALITY = "bad_quality"
    STALE = "stale"
    IMPLAUSIBLE = "implausible"
    FROZEN = "frozen"
    OUTLIER = "outlier"
    FAILED = "failed"
    EXCEEDED = "exceeded"
    MANUAL = "manual"
    DISABLED = "disabled"
    CLAMPED = "clamped"
    NOT_FOLLOWING = "not_following"
    REFUSED = "refused"
    LATE = "late"


@dataclass
class Screened:
    """One sample after screening.

    A faulty output is NaN. A faulty input or disturbance has been replaced by a substitute.
    """

    outputs: Values
    disturbances: Any
    last_disturbances: Any
    applied: Values
    resting: Values
    """The inputs for a hold. These prefer the command, since a held readback with a bias drifts."""
    faults: dict[str, Fault]
    complete: bool
    """Whether every input and disturbance has had a good value at some time."""
    repeated: bool
    """Whether a sensor has repeated its last value exactly, and so may be frozen."""
    jumped: bool
    """Whether a jump has just been confirmed."""


class Screen:
    """Checks the readings of each sample, and remembers what it needs of the earlier ones."""

    def __init__(self, case: Case, settings: FaultSettings) -> None:
        self._case, self._settings = case, settings
        _check_names("may_repeat", settings.may_repeat, case.outputs)
        self._signals = (*case.inputs, *case.disturbances, *case.outputs)
        _check_names("plausible", settings.plausible, self._signals)
        self._ranges = _plausible_ranges(case) | settings.plausible
        self._repeats = RepeatCounter(case.outputs, settings.may_repeat)
        self._exact = np.array([signal.noise == 0 for signal in case.outputs])
        self._reports = LabReports(case)
        # Lab values are rare, so one further report is enough to confirm a jump.
        confirm = np.where(sampled_outputs(case), 1, np.inf).clip(max=settings.confirm_samples)
        self._gate = InnovationGate(len(case.outputs), settings.gate, confirm.astype(int))
        self._jumps = JumpGate(case.disturbances, settings.confirm_samples)
        self._disturbances = np.full(len(case.disturbances), np.nan)
        self._applied = np.full(len(case.inputs), np.nan)
        self._follows_commands = np.zeros(len(case.inputs), bool)
        self._without_outputs = self._blind_before = 0
        self._without_disturbance = np.zeros(len(case.disturbances), int)
        self._started = self._awaiting_report = False

    @property
    def blind_samples(self) -> int:
        """For how many samples all outputs, or any one disturbance, have been faulty."""
        return max(self._without_outputs, self._without_disturbance.max(initial=0))

    @property
    def blind_samples_at_worst(self) -> int:
        """A bound on `blind_samples` that holds even if `gate_outputs` rejects every output."""
        return max(self.blind_samples, self._blind_before + 1)

    def take(
        self,
        outputs: Any,
        disturbances: Any,
        applied: Any,
        command: Values,
        age: float | Mapping[str, float],
        elapsed: int = 1,
    ) -> Screened:
        """Run every check except `gate_outputs`, which needs the estimator's prediction.

        A malformed argument raises `ValueError` before anything changes.
        """
        case, faults = self._case, {}
        y = as_vector(outputs, case.outputs, "outputs")
        d = _disturbances(case, disturbances)
        u = as_vector(command if applied is None else applied, case.inputs, "applied")
        stale = self._stale(age)

        waiting, overdue = self._reports.take(y, elapsed)
        _reject(case.outputs, y, overdue & ~np.isnan(y), Fault.STALE, late := {})
        y = np.where(waiting, np.nan, y)
        if self._started or outputs is not None:
            y = self._check(case.outputs, y, stale, faults)
        listed = zip(case.outputs, outputs if isinstance(outputs, list) else (), strict=False)
        not_due = [signal.name for signal, value in listed if value is NOT_DUE]
        not_due += [case.outputs[int(i)].name for i in np.flatnonzero(waiting & ~overdue)]
        faults = {name: fault for name, fault in (faults | late).items() if name not in not_due}
        self._awaiting_report = bool(not_due)
        self._repeats.take(y)
        frozen = self._repeats.repeats >= self._settings.frozen_samples
        y = _reject(case.outputs, y, frozen, Fault.FROZEN, faults)
        self._blind_before = self._without_outputs
        self._count_outputs(y)

        d, last = self._check(case.disturbances, d, stale, faults), self._disturbances
        outliers, jumped = self._jumps.judge(d, last)
        d = _reject(case.disturbances, d, outliers, Fault.OUTLIER, faults)
        self._without_disturbance = np.where(np.isnan(d), self._without_disturbance + 1, 0)
        self._disturbances = d = np.where(np.isnan(d), last, d)

        u = self._fill_applied(self._check(case.inputs, u, stale, faults), command)
        self._started = complete = not (np.isnan(d).any() or np.isnan(u).any())
        u = np.where(np.isnan(u), case.start_inputs, u)
        resting, repeated = (
            np.where(self._follows_commands, command, u),
            bool(self._repeats.repeats.any()),
        )
        return Screened(y, d, last, u, resting, faults, complete, repeated, jumped)

    def gate_outputs(self, sample: Screened, innovation: Values, variance: Values) -> bool:
        """Set the sample's outliers to NaN, and return whether there were any."""
        repeated = self._repeats.repeats > 0
        noisy_outputs = np.where(self._exact, np.nan, sample.outputs)
        outliers, jumped = self._gate.judge(noisy_outputs, innovation, variance, repeated)
        sample.jumped |= jumped
        sample.outputs = _reject(
            self._case.outputs, sample.outputs, outliers, Fault.OUTLIER, sample.faults
        )
        self._count_outputs(sample.outputs)
        return bool(outliers.any())

    def _count_outputs(self, outputs: Values) -> None:
        blind = self._blind_before + (not self._awaiting_report)
        self._without_outputs = blind if np.isnan(outputs).all() else 0

    def _stale(self, age: float | Mapping[str, float]) -> set[str]:
        """The names of the signals whose readings are too old."""
        case = self._case
        if isinstance(age, float) and age == 0:
            return set()
        if not isinstance(age, Mapping):
            age = {signal.name: age for signal in (*case.disturbances, *case.outputs)}
        _check_names("age", age, self._signals)
        oldest = self._settings.oldest(case.sample_time)
        # A sensor's dead time does not count as age. An unmeasured disturbance is never stale.
        dead_times = {signal.name: signal.delay for signal in case.outputs}
        ages = {name: _number(seconds) - dead_times.get(name, 0) for name, seconds in age.items()}
        unmeasured_names = {case.disturbances[index].name for index in unmeasured(case)}
        return {name for name, seconds in ages.items() if not seconds <= oldest} - unmeasured_names

    def _check(
        self, signals: Sequence[Signal], values: Values, stale: set[str], faults: dict[str, Fault]
    ) -> Values:
        """Record the missing, stale and implausible values in `faults`, and make them NaN."""
        checked = values.copy()
        for index, (signal, value) in enumerate(zip(signals, values.tolist(), strict=True)):
            low, high = self._ranges[signal.name]
            if math.isnan(value):
                faults[signal.name] = Fault.MISSING
            elif signal.name in stale:
                faults[signal.name] = Fault.STALE
            elif not low <= value <= high or abs(value) > _HUGE:
                faults[signal.name] = Fault.IMPLAUSIBLE
            else:
                continue
            checked[index] = np.nan
        return checked

    def _fill_applied(self, applied: Values, command: Values) -> Values:
        """Substitute for the inputs whose real value is unknown.

        An input that was following its commands is assumed to go on doing so. Any other is assumed
        to stay where it was.
        """
        known = ~np.isnan(applied)
        close = np.abs(applied - command) <= FOLLOWING_TOLERANCE * self._case.input_limits.width
        self._follows_commands = np.where(known, close, self._follows_commands)
        self._applied = np.where(
            known, applied, np.where(self._follows_commands, command, self._applied)
        )
        return self._applied


def forecast_key(name: str) -> str:
    """The key under which a fault of this disturbance's forecast is reported."""
    return f"{name}.forecast"


class ForecastScreen:
    """Checks the forecasts, and substitutes the last good one for a faulty one.

    Beyond the end of a forecast, the disturbance is assumed to stay constant.
    """

    def __init__(self, case: Case, horizon: int, settings: FaultSettings) -> None:
        self._case, self._horizon, self._settings = case, horizon, settings
        self._last_good = {column: np.zeros(0) for column in forecast_columns(case)}

    def checked(self, given: Any) -> dict[str, Series]:
        """The forecasts as arrays. A wrong name, a wrong length or a gap raises `ValueError`."""
        return {
            name: checked_series(name, values, self._horizon)
            for name, values in by_name(self._case, {} if given is None else given).items()
            if values is not None
        }

    def take(
        self, series: Mapping[str, Series], d: np.ndarray, elapsed: int, faults: dict[str, Fault]
    ) -> Float[np.ndarray, "horizon-1 forecasts"] | None:
        """Return the forecasts to plan with, and record the faulty ones in `faults`."""
        columns, needed = [], self._horizon - 1
        for column, last_good in self._last_good.items():
            signal = self._case.disturbances[column]
            (low, high), values = input_range(signal, self._settings), series.get(signal.name)
            if values is None or not np.all((low <= values[:needed]) & (values[:needed] <= high)):
                fault = Fault.MISSING if values is None else Fault.IMPLAUSIBLE
                faults[forecast_key(signal.name)], values = fault, last_good[elapsed:]
            plausible = np.logical_and.accumulate((low <= values) & (values <= high))
            self._last_good[column] = values = values[plausible]
            known = np.append(d[column], values)
            columns.append(known[np.minimum(1 + np.arange(needed), len(values))])
        return np.column_stack(columns) if columns else None


def bounds_in_force(case: Case, given: Mapping[str, Any] | None) -> tuple[Values, Values]:
    """The inputs' lower and upper limits, narrowed by the bounds that are `given` by name.

    If a given bound lies outside an input's limits, the given bound wins.
    """
    limits = case.input_limits
    if given is None:
        return limits.lower, limits.upper
    if not isinstance(given, Mapping):
        raise ValueError("input_bounds must map names of inputs to a value or to (lower, upper)")
    _check_names("input_bounds", given, case.inputs)
    lower, upper = limits.lower.copy(), limits.upper.copy()
    for index, signal in enumerate(case.inputs):
        entry = given.get(signal.name, (-math.inf, math.inf))
        pair = [_number(side) for side in (entry if np.ndim(entry) else (entry, entry))]
        if len(pair) != 2 or not (pair[0] <= pair[1] and pair[0] < _HUGE and pair[1] > -_HUGE):
            raise ValueError(
                f"input_bounds: {signal.name} needs a finite value or (lower, upper), not {entry!r}"
            )
        lower[index], upper[index] = np.clip([lower[index], upper[index]], pair[0], pair[1])
    return lower, upper


def _reject(
    signals: Sequence[Signal], values: Values, faulty: Mask, fault: Fault, faults: dict[str, Fault]
) -> Values:
    """Make the `faulty` values NaN, and record `fault` for each that has no fault yet."""
    if not faulty.any():
        return values
    for index in np.flatnonzero(faulty).tolist():
        faults.setdefault(signals[index].name, fault)
    return np.where(faulty, np.nan, values)


def input_range(signal: Signal, settings: FaultSettings) -> tuple[float, float]:
    """The lowest and highest plausible values of an input or a disturbance."""
    low, high = settings.plausible.get(signal.name) or plausible_range(signal, np.empty(0))
    return max(low, -_HUGE), min(high, _HUGE)


def _plausible_ranges(case: Case) -> dict[str, tuple[float, float]]:
    """The plausible range of each signal, as for a log whose outputs are typical of the model."""
    start = (case.start_state, case.start_inputs, case.start_disturbances)
    x, u, d, model = jax.tree.map(jnp.asarray, (*start, case.model_parameters.start))
    outputs = np.abs(jax.jit(case.predict_outputs)(x, u, d, model))
    usual = np.fmax(outputs, measure_scales(case).outputs)
    ranges = {s.name: plausible_range(s, np.empty(0)) for s in (*case.inputs, *case.disturbances)}
    return ranges | {s.name: plausible_range(s, usual[[i]]) for i, s in enumerate(case.outputs)}


def _check_names(what: str, names: Iterable[str], signals: Sequence[Signal]) -> None:
    known = [signal.name for signal in signals]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{what}: {unknown[0]!r} is not one of {', '.join(known)}")


def _disturbances(case: Case, given: Any) -> Values:
    """All disturbances as a vector. The unmeasured ones may be left out of `given`.

    An unmeasured disturbance gets its start value as a placeholder, which the controller ignores.
    """
    measured = np.array([signal.measured for signal in case.disturbances], bool)
    is_named = hasattr(given, "keys")
    if measured.all() or is_named or np.size(np.asarray(given, object)) == measured.size:
        values = as_vector(given, case.disturbances, "disturbances")[measured]
    else:
        values = as_vector(given, [s for s in case.disturbances if s.measured], "disturbances")
    d = case.start_disturbances
    d[measured] = values
    return d


def as_vector(given: Any, signals: Sequence[Signal], what: str) -> Values:
    """The values of a vector or a mapping in the signals' order, with NaN for any non-number."""
    names = [signal.name for signal in signals]
    if given is None:
        return np.full(len(names), np.nan)
    if type(given) is np.ndarray and given.dtype == float and given.shape == (len(names),):
        return given.copy()
    if hasattr(given, "keys"):
        given = dict(given)
        _check_names(what, given, signals)
        given = [given.get(name) for name in names]
    entries = np.atleast_1d(np.asarray(given, object))
    if entries.shape != (len(names),):
        raise ValueError(
            f"{what} must be {len(names)} values ({', '.join(names)}), not shape {entries.shape}"
        )
    return np.array([_number(entry) for entry in entries], float)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
