"""Which soft limits stay broken."""

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.control.limit_bias import SURE, limit_sensors
from jaxrl_mpc.process.model import Model

_SMOOTHING = 0.2  # per reading
_BROKEN_SAMPLES = 10


class SoftLimitWatch:
    """An EWMA chart of each limit's readings."""

    def __init__(self, model: Model) -> None:
        self._signals = model.soft_limits.signals
        self._rate = np.minimum(_SMOOTHING * limit_sensors(model).every, 1.0)
        self._level = self._broken_for = np.zeros(len(self._signals))

    def broken(self, rows: Float[np.ndarray, " limits"]) -> list[str]:
        """The signals that have stayed past a limit, by more than their scatter explains.

        This sample's `rows` are in deviations of a reading: positive where broken, NaN if missing.
        """
        # Clipping lets the chart clear soon, and hysteresis keeps it from flickering.
        news = np.nan_to_num(np.clip(rows, -SURE - 1, SURE + 1) - self._level)
        self._level = self._level + self._rate * news
        threshold = SURE * np.sqrt(self._rate / (2 - self._rate)) / (1 + self._lasting)
        self._broken_for = np.where(self._level > threshold, self._broken_for + 1, 0)
        return [self._signals[row].name for row in np.flatnonzero(self._lasting).tolist()]

    @property
    def _lasting(self) -> np.ndarray:
        return self._broken_for > _BROKEN_SAMPLES
