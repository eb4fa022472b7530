"""Detection of soft limits that stay broken."""

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.control.limit_bias import SURE, limit_sensors
from jaxrl_mpc.process.model import Model

_SMOOTHING = 0.2  # the EWMA's weight on a new reading
_BROKEN_SAMPLES = 10


class SoftLimitWatch:
    """Keeps an EWMA control chart of the readings of each soft limit."""

    def __init__(self, model: Model) -> None:
        self._signals = model.soft_limits.signals
        self._rate = np.minimum(_SMOOTHING * limit_sensors(model).every, 1.0)
        self._average = self._broken_for = np.zeros(len(self._signals))

    def broken(self, rows: Float[np.ndarray, " limits"]) -> list[str]:
        """The names of the signals that have stayed past a limit by more than noise explains.

        `rows` holds each limit's excess at this sample, in standard deviations of a reading. An
        entry is positive if the limit is broken, and NaN if the reading is missing.
        """
        # Clipping lets the alarm clear soon. Halving the threshold in alarm prevents chattering.
        change = np.nan_to_num(np.clip(rows, -SURE - 1, SURE + 1) - self._average)
        self._average = self._average + self._rate * change
        threshold = SURE * np.sqrt(self._rate / (2 - self._rate)) / (1 + self._stays_broken)
        self._broken_for = np.where(self._average > threshold, self._broken_for + 1, 0)
        return [self._signals[row].name for row in np.flatnonzero(self._stays_broken).tolist()]

    @property
    def _stays_broken(self) -> np.ndarray:
        return self._broken_for > _BROKEN_SAMPLES
