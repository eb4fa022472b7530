"""Offset-free control of the soft limits, and the watch on those that stay broken.

This is constraint adaptation. RTO and ENMPC both see each limit `g ≤ 0` shifted by a bias `b`:

    b ← b + gain · (g measured − g that the RTO's target has with b).

At rest, the plant is then where the RTO believes it to be, whichever share of the model's error the
estimator has absorbed. A limit out of reach is broken in the target too, so nothing winds up.

The bias stays zero until the readings prove it wrong, so a policy that fits runs as it was trained.
"""

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.control.design import LARGEST_PROBE
from jaxrl_mpc.deploy.gates import Scatter
from jaxrl_mpc.process.analysis.response import find_rest, response_of
from jaxrl_mpc.process.analysis.scales import limit_noise, measure_scales
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.process.sensors import input_lag

Rows = Float[np.ndarray, " limits"]

_LEAST_LAG = 10  # samples: a faster correction would pass the noise on
_ALLOWANCE, _EVIDENCE = 0.25, 12.0  # Page's CUSUM, in deviations of a reading
_SMOOTHING = 0.2  # per reading
_SURE = 3.0  # standard deviations
_BROKEN_SAMPLES = 10


def _sources(model: Model) -> tuple[np.ndarray, Rows]:
    """Where each limit is read, among the states and then the outputs, and with what noise."""
    states, noise = len(model.states), limit_noise(model)
    columns = np.abs(model.soft_limits.selection).argmax(axis=1)
    rest, u, d = find_rest(model).state, model.start_inputs, model.start_disturbances
    for row in np.flatnonzero(columns < states):
        shares = np.random.default_rng(0).uniform(size=(2, states))
        points = rest[None] + 0.01 * shares * measure_scales(model).states[None]
        outputs = np.array([response_of(model).signals(x, u, d)[states:-1] for x in points])
        same = np.isclose(outputs, points[:, [columns[row]]], 1e-12, 0).all(axis=0)
        for output in np.flatnonzero(same)[:1].tolist():
            columns[row], noise[row] = states + output, model.outputs[output].noise or noise[row]
    return columns, noise


class SoftLimitWatch:
    """Follows the soft limits' readings: their scatter, and which limits stay broken.

    A state that no output shows as it is has its estimate for a reading.

    Attributes:
        rows: At this sample. Positive where broken, and NaN without a reading.
        deviation: Of one reading: the sensor's, or more if it has been seen to be more.
    """

    def __init__(self, model: Model) -> None:
        self._limits, self._states = model.soft_limits, len(model.states)
        self._signs, zeros = self._limits.selection.sum(axis=1), np.zeros(len(self._limits))
        self._columns, self._noise = _sources(model)
        timing = [(0.0, 0.0)] * self._states + [(s.every or 0.0, s.delay) for s in model.outputs]
        every, delay = np.array(timing)[self._columns].T / model.sample_time
        self.every = np.maximum(every, 1.0)
        lag = measure_scales(model).time_constant + input_lag(model) + delay + self.every
        self.lag = np.maximum(lag + LARGEST_PROBE * model.input_limits.travel_time, _LEAST_LAG)
        self._level = self._broken_for = zeros
        self._scatters, self.deviation = [Scatter() for _ in zeros], self._noise
        self.rows = zeros + np.nan

    @property
    def broken(self) -> list[str]:
        """The signals that have stayed past a limit, by more than their scatter explains."""
        return [self._limits.signals[row].name for row in np.flatnonzero(self._lasting).tolist()]

    @property
    def _lasting(self) -> np.ndarray:
        return self._broken_for > _BROKEN_SAMPLES

    @property
    def shaking(self) -> Rows:
        """The deviation that is clearly the plant's own, and not the sensor's."""
        return np.sqrt(np.maximum(self.deviation**2 - 2 * self._noise**2, 0.0))

    def take(self, estimate: np.ndarray, outputs: np.ndarray) -> None:
        """Faulty `outputs` are NaN."""
        values = np.concatenate([estimate[: self._states], outputs])
        self.rows = rows = self._signs * values[self._columns] - self._limits.offset
        for scatter, row in zip(self._scatters, rows.tolist(), strict=True):
            scatter.add(row)
        self.deviation = np.maximum(self._noise, [own.deviation for own in self._scatters])

        # An EWMA chart. Clipping lets it clear soon, and hysteresis keeps it from flickering.
        rate = np.minimum(_SMOOTHING * self.every, 1.0)
        clipped = np.clip(rows / self.deviation, -_SURE - 1, _SURE + 1)
        self._level = _smoothed(self._level, clipped, rate)
        threshold = _SURE * np.sqrt(rate / (2 - rate)) / (1 + self._lasting)
        self._broken_for = np.where(self._level > threshold, self._broken_for + 1, 0)


class LimitOffsets:
    """Once per sample, call `watch.take` and then `adapt`.

    Attributes:
        bias: By how much RTO and ENMPC are to tighten each limit.
    """

    def __init__(self, model: Model) -> None:
        self.watch = SoftLimitWatch(model)
        # A plan that follows a forecast leaves the limits on purpose.
        self._may_widen = not any(signal.forecast for signal in model.disturbances)
        self.bias = self._over = self._under = np.zeros(len(model.soft_limits))
        self._lowest = self._highest = self.bias + np.nan

    def adapt(self, aimed: Rows, back_off: Rows) -> None:
        """`aimed` are the limits at the RTO's target, with `back_off` and `bias`: 0 if active."""
        watch, gain = self.watch, 1 / (2 * self.watch.lag)
        rows, deviation, every = watch.rows, watch.deviation, watch.every
        # A shaken plant needs room, which a policy may have learned in other ways than a back-off.
        room = np.where(self.bias > 0, back_off, np.maximum(back_off, _SURE * watch.shaking))
        error = np.nan_to_num(rows + room - self._expected(rows + room, aimed, gain))

        new, idle = ~np.isnan(rows + aimed), self.bias == 0
        over = np.maximum(self._over + rows / deviation - _ALLOWANCE, 0.0)
        self._over = np.where(new, over * idle, self._over)
        # Widening is the riskier way, so only time proves it, however far inside the plant is.
        inside = np.clip(-error / deviation - 2 * _ALLOWANCE, -2 * _SURE, 1.0)
        active = (aimed > -_ALLOWANCE * deviation) & self._may_widen
        under = np.maximum(self._under + inside * every, 0.0)
        self._under = np.where(new, under * (active & idle), self._under)

        proven = np.where(error > 0, self._over > _EVIDENCE, self._under * gain > _SURE)
        bias = self.bias + gain * every * error * (proven | ~idle)
        self.bias = np.where(bias * self.bias < 0, 0.0, bias)

    def _expected(self, rows: Rows, aimed: Rows, gain: Rows) -> Rows:
        """Inside its limit, a plant may still be on its way from an earlier target or its start."""
        lowest = np.where(np.isnan(self._lowest), rows, self._lowest)
        self._lowest = np.minimum(lowest + gain * (aimed - lowest), aimed)
        self._highest = np.fmax(_smoothed(self._highest, aimed, gain), aimed)
        return np.where(rows > 0, aimed, np.clip(rows, self._lowest, self._highest))


def _smoothed(old: Rows, new: Rows, rate: Rows) -> Rows:
    """NaN is no value, in either."""
    return np.where(np.isnan(old), new, old + rate * np.nan_to_num(new - old))
