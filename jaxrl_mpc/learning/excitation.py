"""A test of whether a plant's inputs vary enough, without probing, to identify its gradients."""

import collections

import numpy as np
from jaxtyping import ArrayLike

from jaxrl_mpc.process.model import Model

_LEAST_SPREAD = 0.01  # as a share of each input's range; the smallest probe has this size
_PARTS, _LEAST_SAMPLES = 3, 20


class Excitation:
    """Tests the last `samples` for persistent excitation.

    The inputs have to vary in every direction in each third of those samples, so a single step is
    not enough. Variation that a trend or the disturbances explain does not count.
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
        regressors = np.column_stack([np.arange(len(rows)), d])
        regressors = (regressors - regressors.mean(axis=0)) / np.maximum(
            np.ptp(regressors, axis=0), 1e-9
        )
        regressors = np.column_stack([np.ones(len(rows)), regressors, regressors**2])
        unexplained = inputs - regressors @ np.linalg.lstsq(regressors, inputs, rcond=1e-9)[0]
        return float(np.linalg.svd(unexplained, compute_uv=False)[-1] / np.sqrt(len(rows)))
