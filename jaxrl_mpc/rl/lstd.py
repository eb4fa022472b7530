"""The two ways to make a step of TD errors: the paper's gradient, and least squares."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.rl.gauss_newton import Flat, Mask, gauss_newton, transformed
from jaxrl_mpc.rl.moments import Moments
from jaxrl_mpc.solver.precision import ByPrecision

_DAMPING = 1e-3  # of the Hessian's diagonal, against large steps that nearly cancel
_CONSTANT = ByPrecision(1e-10, 1e-5)  # the share of a gradient's mean square that may vary
_LEAST_SAMPLES = 5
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
    squares: Float[Array, ""]  # of τ

    @staticmethod
    def none(parameters: int) -> "LSTD":
        if parameters > MOST_PARAMETERS:
            raise ValueError(f"{parameters} parameters are too many for LSTD: use step='gradient'")
        return LSTD(Moments.none(1 + parameters, 1 + parameters), jnp.zeros(()))

    def adding(self, samples: Samples, valid: Bool[Array, " samples"]) -> "LSTD":
        instruments, slopes = (jnp.column_stack([valid, block])[:, None] for block in samples[1:])
        errors = samples.td_error[:, None]
        moments = self.moments.adding(instruments, errors, slopes, jnp.ones_like(errors))
        return LSTD(moments, self.squares + jnp.sum(errors**2))

    def moved(self, step: Flat) -> "LSTD":
        """The sums re-linearized after a step of θ. The errors keep their variance."""
        moments = self.moments.moved(jnp.append(0.0, step))
        change = (moments.value[0] ** 2 - self.moments.value[0] ** 2) / self._count
        return LSTD(moments, self.squares + change)

    def faded(self, factor: Array | float) -> "LSTD":
        return LSTD(self.moments.faded(factor), factor * self.squares)

    def direction(self, theta: Flat, box: tuple[Flat, Flat], free: Mask, radius: ArrayLike) -> Flat:
        """What to subtract from θ: at most `radius` times each parameter's scale."""
        (lower, upper), products = box, self.moments.covariance
        scale = jnp.append(1.0, jnp.minimum((upper - lower) / 2, jnp.maximum(jnp.abs(theta), 1.0)))
        square, mean = self.squares / self._count, self.moments.value[0] / self._count
        variance = jnp.maximum(square - mean**2, _CONSTANT() * square)
        hessian, gradient = self.moments.information().faded(1 / variance)
        hessian, free = scale[:, None] * hessian * scale[None], free & (lower < upper)
        # Without a discount, a constant in Q cancels in τ.
        free &= (jnp.diagonal(products)[1:] > 0) & (jnp.diagonal(hessian)[1:] > 0)
        # Q is linear in a constant, so that may take a step of any length. But at one state, or in
        # a few samples, every gradient looks constant.
        varies = (_varying(products) > _CONSTANT() * jnp.diagonal(products))[1:]
        is_informed = (self._count >= _LEAST_SAMPLES) & (jnp.any(varies) | (jnp.sum(free) == 1))
        bounded = jnp.append(False, varies | ~is_informed)
        newton = gauss_newton(
            hessian,
            bounded * (1 + _DAMPING * _varying(hessian)),
            free=jnp.append(~jnp.any(free & ~bounded[1:]), free),
            at_lower=jnp.append(False, theta <= lower),
            at_upper=jnp.append(False, theta >= upper),
            radius=jnp.where(bounded, radius, np.inf),
        )
        return (scale * transformed(newton, scale * gradient))[1:]

    @property
    def _count(self) -> Float[Array, ""]:
        return jnp.maximum(self.moments.covariance[0, 0], 1e-30)


def _varying(products: Array) -> Array:
    """The diagonal, less what the constant in the first place explains."""
    return jnp.maximum(jnp.diagonal(products) - products[0] ** 2 / products[0, 0], 0.0)


class SemiGradient(NamedTuple):
    """The paper's step, along the mean of τ·∇Q over the samples so far."""

    total: Flat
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
