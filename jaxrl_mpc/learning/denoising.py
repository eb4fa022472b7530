"""A filter that removes the sensors' noise from the measured soft limits.

Sensor noise breaks no limit, so it should not be charged as a violation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process.model import Model

Rows = Float[Array, " limits"]

_SMOOTHING = 0.2
_MEMORY = 50  # an average over so many samples gives a variance to within 15 %
# Only a variance above this multiple of the sensor's counts as the plant's. That leaves a margin of
# six standard errors.
_NOISE_MARGIN = 2.0


def real_share(model: Model, mean_square: Rows) -> Rows:
    """Returns the Wiener gain: the share of this `mean_square` that is not sensor noise."""
    sensors = np.append(np.zeros(len(model.states)), [signal.noise for signal in model.outputs])
    noise = _NOISE_MARGIN * (np.abs(model.soft_limits.selection) @ sensors) ** 2
    return jnp.where(mean_square > noise, 1 - noise / jnp.maximum(mean_square, 1e-300), 0.0)


def running_square(mean_square: Rows, innovation: Rows) -> Rows:
    return mean_square + (innovation**2 - mean_square) / _MEMORY


class Denoised(NamedTuple):
    """A running mean of the measured rows, and the mean square of their scatter about it."""

    mean: Rows
    mean_square: Rows

    @staticmethod
    def start(model: Model) -> "Denoised":
        return Denoised(*jnp.zeros((2, len(model.soft_limits))))

    def updated(self, model: Model, measured: Rows) -> tuple["Denoised", Rows]:
        """Returns the filter's new state, and its estimate of the rows without sensor noise."""
        innovation = jnp.nan_to_num(measured - self.mean)
        new = Denoised(
            self.mean + _SMOOTHING * innovation, running_square(self.mean_square, innovation)
        )
        return new, self.mean + jnp.maximum(
            real_share(model, new.mean_square), _SMOOTHING
        ) * innovation
