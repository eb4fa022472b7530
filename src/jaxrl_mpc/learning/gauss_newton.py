"""Steps on a quadratic model of the squared residuals, in relative units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Flat = Float[Array, " parameters"]
Mask = Bool[ArrayLike, " parameters"]

_TRUST_RADIUS = 0.15
_MAX_TRIALS = 40
# An estimate is kept only in so far as its square exceeds this many of its variances.
_SIGNIFICANCE = 4.0
_TIGHTEST_PRIOR = 1e-12


class Information(NamedTuple):
    """All evidence so far: Hessian and gradient of the loss at the current parameters."""

    hessian: Float[Array, "parameters parameters"]
    gradient: Flat

    def moved(self, step: Flat) -> "Information":
        return Information(self.hessian, self.gradient + self.hessian @ step)

    def faded(self, factor: Float[Array, ""]) -> "Information":
        return Information(factor * self.hessian, factor * self.gradient)


def _solve_free(matrix: Array, extra: Flat, right: Float[Array, "n k"], free: Mask) -> Array:
    """Solve `(matrix + diag(extra)) x = right` over the free entries; the rest are zero."""
    free = jnp.asarray(free)
    # Unit diagonal: the evidence spans many orders of magnitude.
    scale = jnp.where(free, jax.lax.rsqrt(jnp.diagonal(matrix) + extra), 0.0)
    scaled = jnp.where(
        jnp.eye(len(scale), dtype=bool), 1.0 + 1e-12, scale[:, None] * matrix * scale[None]
    )
    factor = jax.scipy.linalg.cho_factor(scaled)
    return scale[:, None] * jax.scipy.linalg.cho_solve(factor, scale[:, None] * right)


def damped_step(
    information: Information,
    position: Flat,
    precision: Flat,
    *,
    free: Mask,
    at_lower: Mask,
    at_upper: Mask,
    linear: Mask,
) -> Flat:
    """The Levenberg–Marquardt step, with a Gaussian prior of this `precision` about zero.

    Damping rises until all but the `linear` entries move by no more than the trust radius.
    Shrinking the whole step instead would let one poorly known direction stall all others.
    """
    descent = -(information.gradient + precision * position)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, free, damping, _, trials = carry
        extra = precision + jnp.where(linear, 0.0, damping)
        step = _solve_free(information.hessian, extra, descent[:, None], free)[:, 0]
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        too_long = ~(jnp.max(jnp.where(linear, 0.0, jnp.abs(step))) <= _TRUST_RADIUS)
        damping = jnp.where(too_long & ~blocked.any(), jnp.maximum(4 * damping, 1.0), damping)
        return step, free & ~blocked, damping, blocked.any() | too_long, trials + 1

    start = (
        jnp.zeros_like(position),
        jnp.asarray(free),
        jnp.zeros(()),
        jnp.array(True),
        jnp.array(0),
    )
    step, _, _, unfinished, _ = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[4] < _MAX_TRIALS), attempt, start
    )
    return jnp.where(unfinished, 0.0, step)


def shrinking_precision(
    information: Information, position: Flat, *, free: Mask, shrunk: Mask
) -> Flat:
    """Prior precisions that hold a `shrunk` entry at zero until the data clearly call for it.

    Where the model is right, a modifier fitted to noise costs more than learning gains.
    """
    unit = jnp.ones_like(position)
    covariance = _solve_free(information.hessian, unit, jnp.diag(unit), free)
    estimate = position - covariance @ (information.gradient + position)
    excess = estimate**2 - _SIGNIFICANCE * jnp.diagonal(covariance)
    return jnp.where(shrunk, 1 / jnp.clip(excess, _TIGHTEST_PRIOR, 1.0), unit)
