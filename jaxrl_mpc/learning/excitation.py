"""Whether the inputs of a plant that nobody probes still vary enough to show its gradients."""

import collections

import numpy as np
from jaxtyping import ArrayLike

from jaxrl_mpc.process.model import Model

_LEAST_SPREAD = 0.01  # of each input's range, which is the least probe
_PARTS, _LEAST_SAMPLES = 3, 20


class Excitation:
    """Persistent excitation: in each third of the last `samples`, inputs vary in every direction.

    What a trend or the disturbances explain does not count, and neither does a single step.
    """

    def __init__(self, model: Model, samples: int) -> None:
        self._width, self._inputs = model.input_limits.width, len(model.inputs)
        self._rows = collections.deque(maxlen=max(samples, _PARTS * _LEAST_SAMPLES))

    def add(self, inputs: ArrayLike, disturbances: ArrayLike) -> None:
        self._rows.append(np.append(np.asarray(inputs) / self._width, disturbances))

    @property
    def persists(self) -> bool:
        if len(self._rows) < _PARTS * _LEAST_SAMPLES:
            return False
        parts = np.array_split(np.array(self._rows), _PARTS)
        return all(self._least_spread(part) >= _LEAST_SPREAD for part in parts)

    def _least_spread(self, rows: np.ndarray) -> float:
        inputs, d = np.split(rows, [self._inputs], axis=1)
        causes = np.column_stack([np.arange(len(rows)), d])
        causes = (causes - causes.mean(axis=0)) / np.maximum(np.ptp(causes, axis=0), 1e-9)
        causes = np.column_stack([np.ones(len(rows)), causes, causes**2])
        unexplained = inputs - causes @ np.linalg.lstsq(causes, inputs, rcond=1e-9)[0]
        return float(np.linalg.svd(unexplained, compute_uv=False)[-1] / np.sqrt(len(rows)))
