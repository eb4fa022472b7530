"""The soft limits' rows without the sensors' noise, which breaks no limit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process.model import Model

Rows = Float[Array, " limits"]

_SMOOTHING = 0.2
_MEMORY = 50  # samples, which give a variance to within 15 %
_CERTAINLY_MORE = 2.0  # times the sensor's variance: six such errors above it


def real_share(model: Model, mean_square: Rows) -> Rows:
    """The Wiener gain: how much of a scatter of this size is the plant's, and not the sensor's."""
    sensors = np.append(np.zeros(len(model.states)), [signal.noise for signal in model.outputs])
    noise = _CERTAINLY_MORE * (np.abs(model.soft_limits.selection) @ sensors) ** 2
    return jnp.where(mean_square > noise, 1 - noise / jnp.maximum(mean_square, 1e-300), 0.0)


def running_square(mean_square: Rows, news: Rows) -> Rows:
    return mean_square + (news**2 - mean_square) / _MEMORY


class Denoised(NamedTuple):
    """A running mean of the measured rows, and the mean square of their scatter about it."""

    mean: Rows
    mean_square: Rows

    @staticmethod
    def start(model: Model) -> "Denoised":
        return Denoised(*jnp.zeros((2, len(model.soft_limits))))

    def updated(self, model: Model, measured: Rows) -> tuple["Denoised", Rows]:
        """The new state, and the rows as they probably are."""
        news = jnp.nan_to_num(measured - self.mean)
        new = Denoised(self.mean + _SMOOTHING * news, running_square(self.mean_square, news))
        return new, self.mean + jnp.maximum(real_share(model, new.mean_square), _SMOOTHING) * news
