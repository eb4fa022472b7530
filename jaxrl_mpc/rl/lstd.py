"""Two ways to turn TD errors τ into a step of θ.

    SemiGradient:   Δθ = mean(τ·∇Q)
    LSTD:           Δθ solves Σ (τ + ∇τᵀ·Δθ)·∇Q = 0, with damping and within a trust region

Both classes hold sums over the samples, and have the same methods.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.rl.gauss_newton import Flat, Mask, gauss_newton, transformed
from jaxrl_mpc.rl.moments import Moments
from jaxrl_mpc.solver.precision import ByPrecision

# The damping, as a fraction of the Hessian's diagonal. It keeps parameters whose effects nearly
# cancel from taking large steps.
_DAMPING = 1e-3
# A signal counts as constant if its variance is below this fraction of its mean square.
_CONSTANT = ByPrecision(1e-10, 1e-5)
_LEAST_SAMPLES = 5
MOST_PARAMETERS = 5000


class Samples(NamedTuple):
    """TD errors τ, with ∇Q as `gradient` and ∇τ as `slope`. Invalid samples are all zeros."""

    td_error: Float[Array, " samples"]
    gradient: Float[Array, "samples parameters"]
    slope: Float[Array, "samples parameters"]


class LSTD(NamedTuple):
    """Least-squares temporal differences: a Newton step to Σ τ·∇Q = 0 over the samples so far.

    An intercept in τ is fitted as an extra first unknown. If θ has no constant term for Q, the
    intercept absorbs the mean level of the costs, which would otherwise bias the other parameters.
    """

    moments: Moments
    squares: Float[Array, ""]  # Σ τ²

    @staticmethod
    def none(parameters: int) -> "LSTD":
        """Return the sums before the first sample."""
        if parameters > MOST_PARAMETERS:
            raise ValueError(f"{parameters} parameters are too many for LSTD: use step='gradient'")
        return LSTD(Moments.none(1 + parameters, 1 + parameters), jnp.zeros(()))

    def adding(self, samples: Samples, valid: Bool[Array, " samples"]) -> "LSTD":
        """Add a batch of samples to the sums."""
        instruments, slopes = (jnp.column_stack([valid, block])[:, None] for block in samples[1:])
        errors = samples.td_error[:, None]
        moments = self.moments.adding(instruments, errors, slopes, jnp.ones_like(errors))
        return LSTD(moments, self.squares + jnp.sum(errors**2))

    def moved(self, step: Flat) -> "LSTD":
        """Re-linearize the sums after a step of θ, assuming that the variance of τ is unchanged."""
        moments = self.moments.moved(jnp.append(0.0, step))
        change = (moments.value[0] ** 2 - self.moments.value[0] ** 2) / self._count
        return LSTD(moments, self.squares + change)

    def faded(self, factor: Array | float) -> "LSTD":
        """Multiply the weight of all samples so far by `factor`."""
        return LSTD(self.moments.faded(factor), factor * self.squares)

    def direction(self, theta: Flat, box: tuple[Flat, Flat], free: Mask, radius: ArrayLike) -> Flat:
        """Return the step to subtract from θ, at most `radius` times each parameter's scale."""
        (lower, upper), products = box, self.moments.covariance
        scale = jnp.append(1.0, jnp.minimum((upper - lower) / 2, jnp.maximum(jnp.abs(theta), 1.0)))
        square, mean = self.squares / self._count, self.moments.value[0] / self._count
        variance = jnp.maximum(square - mean**2, _CONSTANT() * square)
        hessian, gradient = self.moments.information().faded(1 / variance)
        hessian, free = scale[:, None] * hessian * scale[None], free & (lower < upper)
        # Hold parameters that do not affect both Q and τ, such as a constant in Q when γ = 1.
        free &= (jnp.diagonal(products)[1:] > 0) & (jnp.diagonal(hessian)[1:] > 0)
        # A parameter that only adds a constant to Q needs no trust region, since Q is linear in it.
        # Such a parameter is recognized by its constant ∇Q. That test is not reliable at a single
        # state or with few samples, where every ∇Q looks constant.
        varies = (_centered_diagonal(products) > _CONSTANT() * jnp.diagonal(products))[1:]
        is_reliable = (self._count >= _LEAST_SAMPLES) & (jnp.any(varies) | (jnp.sum(free) == 1))
        bounded = jnp.append(False, varies | ~is_reliable)
        newton = gauss_newton(
            hessian,
            bounded * (1 + _DAMPING * _centered_diagonal(hessian)),
            free=jnp.append(~jnp.any(free & ~bounded[1:]), free),
            at_lower=jnp.append(False, theta <= lower),
            at_upper=jnp.append(False, theta >= upper),
            radius=jnp.where(bounded, radius, np.inf),
        )
        return (scale * transformed(newton, scale * gradient))[1:]

    @property
    def _count(self) -> Float[Array, ""]:
        return jnp.maximum(self.moments.covariance[0, 0], 1e-30)


def _centered_diagonal(products: Array) -> Array:
    """Return the diagonal, less the part that the intercept in the first row explains."""
    return jnp.maximum(jnp.diagonal(products) - products[0] ** 2 / products[0, 0], 0.0)


class SemiGradient(NamedTuple):
    """The step of Algorithm 1, along the mean of τ·∇Q over the samples so far."""

    total: Flat  # Σ τ·∇Q
    samples: Float[Array, ""]

    @staticmethod
    def none(parameters: int) -> "SemiGradient":
        return SemiGradient(jnp.zeros(parameters), jnp.zeros(()))

    def adding(self, samples: Samples, valid: Bool[Array, " samples"]) -> "SemiGradient":
        return SemiGradient(
            self.total + samples.td_error @ samples.gradient, self.samples + valid.sum()
        )

    def moved(self, step: Flat) -> "SemiGradient":
        return self

    def faded(self, factor: Array | float) -> "SemiGradient":
        return SemiGradient(factor * self.total, factor * self.samples)

    def direction(self, theta: Flat, box: tuple[Flat, Flat], free: Mask, radius: ArrayLike) -> Flat:
        return -self.total / jnp.maximum(self.samples, 1)
