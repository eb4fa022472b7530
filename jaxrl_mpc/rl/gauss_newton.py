"""Steps on a quadratic model of the squared residuals, in relative units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.solver.precision import ByPrecision

Flat = Float[Array, " parameters"]
Mask = Bool[ArrayLike, " parameters"]

OUTLIER = 4.0  # standard deviations, beyond which an error counts less and less
LEAST_WINDOW = 100  # samples, which give a variance to within 15 %
_MAX_TRIALS = 40
_RIDGE = ByPrecision(1e-12, 1e-5)


class Information(NamedTuple):
    """The data so far: Hessian and gradient of the loss at the current parameters."""

    hessian: Float[Array, "parameters parameters"]
    gradient: Flat

    def moved(self, step: Flat) -> "Information":
        return Information(self.hessian, self.gradient + self.hessian @ step)

    def faded(self, factor: ArrayLike) -> "Information":
        return Information(self.hessian * factor, self.gradient * factor)


class Prior(NamedTuple):
    """A Gaussian with independent entries. `offset` is the position less its mean."""

    offset: Flat
    precision: Flat

    def added_to(self, gradient: Flat) -> Flat:
        return gradient + self.precision * self.offset


class Posterior:
    """The factored sum of a Hessian and a diagonal, over the free entries alone."""

    def __init__(self, hessian: Array, precision: Flat, free: Mask) -> None:
        # Unit diagonal: the information spans many orders of magnitude.
        self._scale = jnp.where(free, jax.lax.rsqrt(jnp.diagonal(hessian) + precision), 0.0)
        scaled = self._scale[:, None] * hessian * self._scale[None]
        scaled = jnp.where(jnp.eye(len(scaled), dtype=bool), 1.0 + _RIDGE(), scaled)
        self._factor = jax.scipy.linalg.cho_factor(scaled)
        shrinkage = jnp.where(free, self._scale**2 * precision, 1.0)
        self.log_gain = jnp.sum(2 * jnp.log(jnp.diagonal(self._factor[0])) - jnp.log(shrinkage))
        """log det of the posterior's precision over the prior's."""

    def solve(self, right: Float[Array, "parameters k"]) -> Float[Array, "parameters k"]:
        """The covariance times `right`."""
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
    """Turns a gradient into Levenberg and Marquardt's direction, of which 1 is a full step.

    Damping rises until no entry moves by more than its `radius`. Shrinking the whole step instead
    would let one poorly known direction stall all others.
    """

    def direction(gradient: Any, _: Any) -> Flat:
        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            _, free, damping, _, trials = carry
            extra = precision + jnp.where(jnp.isinf(radius), 0.0, damping)
            found = Posterior(hessian, extra, free).solve(gradient[:, None])[:, 0]
            blocked = (at_lower & (found > 0)) | (at_upper & (found < 0))
            too_long = ~jnp.all(jnp.abs(found) <= radius)
            damping = jnp.where(too_long & ~blocked.any(), jnp.maximum(4 * damping, 1.0), damping)
            return found, free & ~blocked, damping, blocked.any() | too_long, trials + 1

        first = (
            jnp.zeros_like(gradient),
            jnp.asarray(free),
            jnp.zeros(()),
            jnp.array(True),
            jnp.array(0),
        )
        found, _, _, unfinished, _ = jax.lax.while_loop(
            lambda carry: carry[3] & (carry[4] < _MAX_TRIALS), attempt, first
        )
        return jnp.where(unfinished, 0.0, found)

    return optax.stateless(direction)


def transformed(transformation: optax.GradientTransformation, gradient: Flat) -> Flat:
    """By one that has no state."""
    return jnp.asarray(transformation.update(gradient, transformation.init(gradient))[0])


def log_evidence(information: Information, prior: Prior, free: Mask) -> Float[Array, ""]:
    """The logarithm of the data's marginal likelihood under this prior, up to a constant."""
    posterior = Posterior(information.hessian, prior.precision, free)
    pull = prior.added_to(information.gradient)
    step = -posterior.solve(pull[:, None])[:, 0]
    misfit = step @ (information.gradient + information.hessian @ step / 2)
    misfit += jnp.sum(jnp.where(free, prior.precision * (prior.offset + step) ** 2, 0.0)) / 2
    return -misfit - posterior.log_gain / 2
