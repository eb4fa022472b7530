"""The two ways to make a step of TD errors: the paper's gradient, and least squares."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.rl.gauss_newton import Flat, Mask, gauss_newton, transformed
from jaxrl_mpc.rl.moments import Moments
from jaxrl_mpc.solver.precision import ByPrecision

_RADIUS = 0.5  # of a parameter's scale
_CONSTANT = ByPrecision(1e-10, 1e-5)  # the share of a gradient's mean square that may vary
MOST_PARAMETERS = 5000


class Samples(NamedTuple):
    """TD errors, with the gradients of Q and of τ by θ. They are zero where they are not valid."""

    td_error: Float[Array, " samples"]
    gradient: Float[Array, "samples parameters"]
    slope: Float[Array, "samples parameters"]


class LSTD(NamedTuple):
    """Least-squares temporal differences: a Newton step to Σ τ·∇Q = 0 over the samples so far.

    The first unknown is a constant in τ. It stands in for a constant in Q if θ has none, so that
    the level of the costs bends no other parameter.
    """

    moments: Moments
    squares: Float[Array, ""]

    @staticmethod
    def none(parameters: int) -> "LSTD":
        if parameters > MOST_PARAMETERS:
            raise ValueError(f"{parameters} parameters are too many for LSTD: use step='gradient'")
        return LSTD(Moments.none(1 + parameters, 1 + parameters), jnp.zeros(()))

    def adding(self, samples: Samples, valid: Bool[Array, " samples"]) -> "LSTD":
        instruments, slopes = (jnp.column_stack([valid, own])[:, None] for own in samples[1:])
        errors = samples.td_error[:, None]
        moments = self.moments.adding(instruments, errors, slopes, jnp.ones_like(errors))
        return LSTD(moments, self.squares + jnp.sum(errors**2))

    def moved(self, step: Flat) -> "LSTD":
        """The sums re-linearized after a step of θ. The errors keep their variance."""
        moments, count = self.moments.moved(jnp.append(0.0, step)), self._count
        change = (moments.value[0] ** 2 - self.moments.value[0] ** 2) / count
        return LSTD(moments, self.squares + change)

    def faded(self, factor: ArrayLike) -> "LSTD":
        return LSTD(self.moments.faded(factor), factor * self.squares)

    def direction(self, theta: Flat, box: tuple[Flat, Flat], free: Mask) -> Flat:
        """What to subtract from θ. A parameter moves only as far as the data are sure of it."""
        (lower, upper), sums, count = box, self.moments.covariance, self._count
        squares = jnp.diagonal(sums)[1:]
        is_constant = (squares - sums[0, 1:] ** 2 / count < _CONSTANT() * squares) & free
        # Q is linear in a constant, so that may take a step of any length.
        scale = jnp.minimum((upper - lower) / 2, jnp.maximum(jnp.abs(theta), 1.0))
        scale, bounded = jnp.append(1.0, scale), jnp.append(False, ~is_constant)
        variance = self.squares / count - (self.moments.value[0] / count) ** 2
        variance = jnp.maximum(variance, _CONSTANT() * self.squares / count)
        hessian, gradient = self.moments.information()
        newton = gauss_newton(
            scale[:, None] * hessian * scale[None] / variance,
            1.0 * bounded,
            free=jnp.append(~is_constant.any(), free & (squares > 0) & (lower < upper)),
            at_lower=jnp.append(False, theta <= lower),
            at_upper=jnp.append(False, theta >= upper),
            radius=jnp.where(bounded, _RADIUS, np.inf),
        )
        return (scale * transformed(newton, scale * gradient / variance))[1:]

    @property
    def _count(self) -> Float[Array, ""]:
        return jnp.maximum(self.moments.covariance[0, 0], 1e-30)


class SemiGradient(NamedTuple):
    """The paper's step, along the mean of τ·∇Q over the samples so far."""

    total: Flat
    count: Float[Array, ""]

    @staticmethod
    def none(parameters: int) -> "SemiGradient":
        return SemiGradient(jnp.zeros(parameters), jnp.zeros(()))

    def adding(self, samples: Samples, valid: Bool[Array, " samples"]) -> "SemiGradient":
        return SemiGradient(
            self.total + samples.td_error @ samples.gradient, self.count + valid.sum()
        )

    def moved(self, step: Flat) -> "SemiGradient":
        return self

    def faded(self, factor: ArrayLike) -> "SemiGradient":
        return SemiGradient(factor * self.total, factor * self.count)

    def direction(self, theta: Flat, box: tuple[Flat, Flat], free: Mask) -> Flat:
        return -self.total / jnp.maximum(self.count, 1)
