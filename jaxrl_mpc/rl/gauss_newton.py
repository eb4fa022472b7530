"""Gauss–Newton steps on a least-squares loss, with each parameter in units of its scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.solver.precision import ByPrecision

Flat = Float[Array, " parameters"]
Mask = Bool[ArrayLike, " parameters"]

OUTLIER = 4.0  # Errors beyond this many standard deviations are down-weighted.
LEAST_WINDOW = 100  # This many samples estimate a variance to within 15 %.
_MAX_TRIALS = 40
_RIDGE = ByPrecision(1e-12, 1e-5)


class Information(NamedTuple):
    """The Hessian and gradient of the loss on the data so far, at the current parameters."""

    hessian: Float[Array, "parameters parameters"]
    gradient: Flat

    def moved(self, step: Flat) -> "Information":
        """Return the same quadratic model, expanded at the parameters after this `step`."""
        return Information(self.hessian, self.gradient + self.hessian @ step)

    def faded(self, factor: ArrayLike) -> "Information":
        """Multiply the weight of the data by `factor`."""
        return Information(self.hessian * factor, self.gradient * factor)


class Prior(NamedTuple):
    """An independent Gaussian prior. `offset` is the current parameters minus its mean."""

    offset: Flat
    precision: Flat

    def added_to(self, gradient: Flat) -> Flat:
        """Add the gradient of the negative log prior to the `gradient` of the loss."""
        return gradient + self.precision * self.offset


class Posterior:
    """The Cholesky factorization of hessian + diag(precision), over the free parameters only."""

    def __init__(self, hessian: Array, precision: Flat, free: Mask) -> None:
        # Scale to a unit diagonal, because the entries span many orders of magnitude.
        self._scale = jnp.where(free, jax.lax.rsqrt(jnp.diagonal(hessian) + precision), 0.0)
        scaled = self._scale[:, None] * hessian * self._scale[None]
        scaled = jnp.where(jnp.eye(len(scaled), dtype=bool), 1.0 + _RIDGE(), scaled)
        self._factor = jax.scipy.linalg.cho_factor(scaled)
        shrinkage = jnp.where(free, self._scale**2 * precision, 1.0)
        self.log_gain = jnp.sum(2 * jnp.log(jnp.diagonal(self._factor[0])) - jnp.log(shrinkage))
        """log det of the posterior's precision matrix, minus log det of the prior's."""

    def solve(self, right: Float[Array, "parameters k"]) -> Float[Array, "parameters k"]:
        """Return the posterior covariance times `right`."""
        scale = self._scale[:, None]
        return scale * jax.scipy.linalg.cho_solve(self._factor, scale * right)


def gauss_newton(
    hessian: Float[Array, "parameters parameters"],
    precision: Flat,
    *,
    free: Mask,
    at_lower: Mask,
    at_upper: Mask,
    radius: Float[ArrayLike, " parameters"],
) -> optax.GradientTransformation:
    """Return the Optax transformation from a gradient to the Levenberg–Marquardt direction.

    A step size of 1 gives the full step. A parameter is held if the step would push it through the
    bound that it is at. The damping is raised until no parameter moves by more than its `radius`.
    Shrinking the whole step instead would let one poorly known direction stall all others.
    """

    def direction(gradient: Any, _: Any) -> Flat:
        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            _, free, damping, _, trials = carry
            extra = precision + jnp.where(jnp.isinf(radius), 0.0, damping)
            step = Posterior(hessian, extra, free).solve(gradient[:, None])[:, 0]
            blocked = (at_lower & (step > 0)) | (at_upper & (step < 0))
            too_long = ~jnp.all(jnp.abs(step) <= radius)
            damping = jnp.where(too_long & ~blocked.any(), jnp.maximum(4 * damping, 1.0), damping)
            return step, free & ~blocked, damping, blocked.any() | too_long, trials + 1

        first = (
            jnp.zeros_like(gradient),
            jnp.asarray(free),
            jnp.zeros(()),
            jnp.array(True),
            jnp.array(0),
        )
        step, _, _, unfinished, _ = jax.lax.while_loop(
            lambda carry: carry[3] & (carry[4] < _MAX_TRIALS), attempt, first
        )
        return jnp.where(unfinished, 0.0, step)

    return optax.stateless(direction)


def transformed(transformation: optax.GradientTransformation, gradient: Flat) -> Flat:
    """Apply a stateless Optax transformation to a gradient."""
    return jnp.asarray(transformation.update(gradient, transformation.init(gradient))[0])


def log_evidence(information: Information, prior: Prior, free: Mask) -> Float[Array, ""]:
    """Return the log marginal likelihood of the data under this prior, up to a constant."""
    posterior = Posterior(information.hessian, prior.precision, free)
    gradient = prior.added_to(information.gradient)
    step = -posterior.solve(gradient[:, None])[:, 0]
    misfit = step @ (information.gradient + information.hessian @ step / 2)
    misfit += jnp.sum(jnp.where(free, prior.precision * (prior.offset + step) ** 2, 0.0)) / 2
    return -misfit - posterior.log_gain / 2
