"""The sums behind LSTD, which solves Σ z·τ(θ) = 0 with instruments z independent of τ's noise.

Least squares on τ itself would also shrink that noise wherever θ scales it, which biases θ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.rl.gauss_newton import LEAST_WINDOW, OUTLIER, Flat, Information
from jaxrl_mpc.solver.precision import ByPrecision

Errors = Float[Array, "samples costs"]

_RIDGE = ByPrecision(1e-9, 1e-4)  # relative to the diagonal, in case instruments are collinear


class Moments(NamedTuple):
    """The sum Σ z·τ at the present parameters, its covariance, and its derivative by θ.

    The covariance assumes that the weighted errors τ have unit variance.
    """

    value: Float[Array, " instruments"]
    covariance: Float[Array, "instruments instruments"]
    slope: Float[Array, "instruments parameters"]

    @staticmethod
    def none(instruments: int, parameters: int) -> "Moments":
        shapes = instruments, (instruments, instruments), (instruments, parameters)
        return Moments(*map(jnp.zeros, shapes))

    def adding(
        self,
        instruments: Float[Array, "samples costs instruments"],
        errors: Errors,
        slopes: Float[Array, "samples costs parameters"],
        weights: Errors,
    ) -> "Moments":
        weighted = weights[..., None] * instruments
        news = (
            jnp.tensordot(weighted, block, ((0, 1), (0, 1)))
            for block in (errors, instruments, slopes)
        )
        return Moments(*(old + new for old, new in zip(self, news, strict=True)))

    def faded(self, factor: ArrayLike) -> "Moments":
        return Moments(*(total * factor for total in self))

    def moved(self, step: Flat) -> "Moments":
        return self._replace(value=self.value + self.slope @ step)

    def drifted(self, deviation: Flat) -> "Moments":
        """Discount the sums for a random drift of the true parameters, of this standard deviation.

        This acts like a Kalman filter's process noise, so the best-known directions lose the most.
        """
        spread = self.slope * deviation[None]
        keep = _solve(self.covariance + spread @ spread.T, self.covariance).T
        value, covariance, slope = (keep @ total for total in self)
        return Moments(value, (covariance + covariance.T) / 2, slope)

    def information(self) -> Information:
        """Return the Hessian and gradient of the two-stage loss ½ valueᵀ·covariance⁻¹·value."""
        weighted = _solve(self.covariance, self.slope).T
        return Information(weighted @ self.slope, weighted @ self.value)


class Noise(NamedTuple):
    """Running statistics of the residuals, in units of the sensors' noise.

    There is one entry for each cost, that is, for the profit and for each soft limit.
    """

    batches: Float[Array, " costs"]
    square: Float[Array, " costs"]
    bias: Float[Array, " costs"]
    squared_bias: Float[Array, " costs"]

    @staticmethod
    def none(costs: int) -> "Noise":
        return Noise(*jnp.zeros((4, costs)))

    def updated(
        self,
        residuals: Errors,
        usable: Bool[Array, "samples costs"],
        batch: int,
        hold: int,
        stride: int,
    ) -> tuple["Noise", Errors]:
        """Return the means after one more batch, and the weight of each residual.

        The weight is one over the long-run variance, so that a bias which lasts for a whole probe
        counts as one observation.
        """
        some, span = usable.any(axis=0), max(batch, stride)
        rate = some * jnp.maximum(span / max(LEAST_WINDOW, hold), 1 / (self.batches + 1))

        def mean(values: Errors) -> Float[Array, " costs"]:
            return jnp.sum(usable * values, axis=0) / jnp.maximum(usable.sum(axis=0), 1)

        bias = self.bias + some * span / hold * (mean(residuals) - self.bias)
        square = self.square + rate * (mean(residuals**2) - self.square)
        squared_bias = self.squared_bias + rate * (bias**2 - self.squared_bias)
        variance = jnp.maximum(square, 1.0)
        # White noise leaves 1 / (2·hold − span) of its variance per sample in this running mean.
        lasting = jnp.maximum(variance, squared_bias * (2 * hold - span) / stride)
        outlying = jnp.maximum(jnp.abs(residuals) / (OUTLIER * jnp.sqrt(variance))[None], 1.0)
        return Noise(self.batches + some, square, bias, squared_bias), usable / (
            lasting[None] * outlying
        )


def _solve(matrix: Array, right: Array) -> Array:
    diagonal = jnp.diagonal(matrix)
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0.0)[:, None]
    scaled = jnp.where(np.eye(len(matrix), dtype=bool), 1 + _RIDGE(), scale * matrix * scale.T)
    return scale * jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(scaled), scale * right)
