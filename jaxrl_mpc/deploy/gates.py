"""Checks that compare a reading with the earlier readings of the same signal."""

import collections
import math
import statistics
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrl_mpc.process.model import Model
from jaxrl_mpc.process.sensors import sampled_outputs
from jaxrl_mpc.process.signals import Disturbance, Output

Values = Float[np.ndarray, " signals"]
Counts = Int[np.ndarray, " signals"]
Mask = Bool[np.ndarray, " signals"]

# A signal whose last change was this small, in units of its noise, has settled and is not frozen.
_SETTLING_CHANGE = 1e-5
_LEAST_HISTORY, _HISTORY = 20, 200  # readings

LATENESS = 1.5
"""A periodic report counts as missed after this many times its usual interval."""


class Scatter:
    """Estimates the standard deviation of a signal's noise, robustly against steps and trends.

    The estimate is zero until there are enough readings.
    """

    def __init__(self) -> None:
        self._changes, self._last = collections.deque(maxlen=_HISTORY), math.nan

    def add(self, value: float) -> None:
        if not math.isnan(change := abs(value - self._last)):
            self._changes.append(change)
        self._last = self._last if math.isnan(value) else value

    @property
    def deviation(self) -> float:
        # For white noise, the median change is about its standard deviation.
        return statistics.median(self._changes) if len(self._changes) >= _LEAST_HISTORY else 0.0


class RepeatCounter:
    """Counts each sensor's exact repeats in a row. A noisy sensor that repeats itself is frozen."""

    def __init__(self, outputs: Sequence[Output], exempt: Sequence[str]) -> None:
        self._checked = np.array([s.name not in exempt and s.noise > 0 for s in outputs])
        self._settling_change = _SETTLING_CHANGE * np.array([signal.noise for signal in outputs])
        self._last = np.full(len(outputs), np.nan)
        self._settled = np.zeros(len(outputs), bool)
        self.repeats = np.zeros(len(outputs), int)

    def take(self, values: Values) -> None:
        present, change = ~np.isnan(values), np.abs(values - self._last)
        changed = present & (change != 0)
        self._settled = np.where(changed, change < self._settling_change, self._settled)
        counted = present & self._checked & ~self._settled
        self.repeats = np.where(changed, 0, self.repeats + counted)
        self._last = np.where(present, values, self._last)


class LabReports:
    """Passes on each report of an output with `every` once, even if its tag holds the value."""

    def __init__(self, model: Model) -> None:
        self._sampled = sampled_outputs(model)
        self._overdue_after = np.array(
            [(LATENESS * (s.every or 0) + s.delay) / model.sample_time for s in model.outputs]
        )
        self._last, self._waited = np.full(len(model.outputs), np.nan), np.zeros(len(model.outputs))

    def take(self, values: Values, elapsed: int) -> tuple[Mask, Mask]:
        """Return which outputs have no new report, and which are overdue for one."""
        waiting = self._sampled & (np.isnan(values) | (values == self._last))
        self._last = values
        self._waited = np.where(waiting, self._waited + elapsed, 0)
        return waiting, waiting & (self._waited > self._overdue_after)


class _Confirmation:
    """Accepts a jump as real once enough readings in a row have agreed on its size."""

    def __init__(self, size: int, samples: int | Counts) -> None:
        self._samples = samples
        self._last = np.zeros(size)
        self._streak = np.zeros(size, int)

    def confirms(self, jumps: Values, suspect: Mask, informative: Mask) -> Mask:
        """Return the signals whose jump is confirmed at this sample.

        A reading that is not `informative` neither extends a run of agreeing readings nor ends it.
        """
        if not suspect.any() and not self._streak.any():
            return suspect
        agrees = np.abs(jumps - self._last) <= np.maximum(np.abs(jumps), np.abs(self._last)) / 2
        streak = np.where(suspect, np.where(agrees, self._streak + 1, 1), 0)
        confirmed = informative & (streak > self._samples)
        self._streak = np.where(informative, np.where(confirmed, 0, streak), self._streak)
        self._last = np.where(informative, jumps, self._last)
        return confirmed


class InnovationGate:
    """Finds readings that neither noise nor a model error explains.

    A model error shows as an innovation that persists. So the gate spans from zero to the last
    accepted innovation, and widens by as much as the prediction has moved since then. A plant with
    much process noise scatters more than the filter expects, so the gate also allows for the
    observed scatter.
    """

    def __init__(self, size: int, deviations: float, confirm_samples: int | Counts) -> None:
        self._deviations, self._confirmation = deviations, _Confirmation(size, confirm_samples)
        self._innovation, self._expected = np.full(size, np.nan), np.full(size, np.nan)
        self._scatters = [Scatter() for _ in range(size)]

    def judge(
        self, measured: Values, innovation: Values, variance: Values, repeated: Mask
    ) -> tuple[Mask, bool]:
        """Return which readings are outliers, and whether a jump has just been confirmed."""
        expected = measured - innovation
        moved = np.abs(expected - self._expected)
        margin = self._deviations * np.sqrt(np.abs(variance)) + moved
        allowed = np.clip(
            innovation, np.minimum(self._innovation, 0), np.maximum(self._innovation, 0)
        )
        present, suspect = np.isfinite(expected), np.abs(innovation - allowed) > margin
        for index in np.flatnonzero(present & ~repeated).tolist():
            if suspect[index]:
                scatter_margin = self._deviations * self._scatters[index].deviation + moved[index]
                suspect[index] = abs(innovation[index] - allowed[index]) > scatter_margin
            self._scatters[index].add(float(innovation[index]))
        confirmed = self._confirmation.confirms(innovation - allowed, suspect, present & ~repeated)
        outliers = suspect & ~confirmed
        self._innovation = np.where(present & ~outliers, innovation, self._innovation)
        self._expected = np.where(present & ~outliers, expected, self._expected)
        return outliers, bool(confirmed.any())


class JumpGate:
    """Finds disturbances that jump far beyond both their training range and their last value."""

    def __init__(self, signals: Sequence[Disturbance], confirm_samples: int) -> None:
        self._lower, self._upper = np.reshape([signal.span for signal in signals], (-1, 2)).T
        self._confirmation = _Confirmation(len(signals), confirm_samples)

    def judge(self, values: Values, last: Values) -> tuple[Mask, bool]:
        """Return which readings are outliers, and whether a jump has just been confirmed."""
        margin = np.maximum(self._upper - self._lower, np.abs(last) / 2)
        allowed = np.clip(values, np.minimum(self._lower, last), np.maximum(self._upper, last))
        # A signal that is zero and has no range gives no scale to judge by.
        suspect = (np.abs(values - allowed) > margin) & (margin > 0)
        confirmed = self._confirmation.confirms(values - allowed, suspect, ~np.isnan(values))
        return suspect & ~confirmed, bool(confirmed.any())
