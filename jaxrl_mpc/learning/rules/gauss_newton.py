"""Steps on a quadratic model of the squared residuals, in relative units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Flat = Float[Array, " parameters"]
Mask = Bool[ArrayLike, " parameters"]

OUTLIER = 4.0  # standard deviations, beyond which an error counts less and less
LEAST_WINDOW = 100  # samples, which give a variance to within 15 %
_MAX_TRIALS = 40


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


class Posterior:
    """The factored sum of a Hessian and a diagonal, over the free entries alone."""

    def __init__(self, hessian: Array, precision: Flat, free: Mask) -> None:
        # Unit diagonal: the information spans many orders of magnitude.
        self._scale = jnp.where(free, jax.lax.rsqrt(jnp.diagonal(hessian) + precision), 0.0)
        scaled = self._scale[:, None] * hessian * self._scale[None]
        scaled = jnp.where(jnp.eye(len(scaled), dtype=bool), 1.0 + 1e-12, scaled)
        self._factor = jax.scipy.linalg.cho_factor(scaled)
        shrinkage = jnp.where(free, self._scale**2 * precision, 1.0)
        self.log_gain = jnp.sum(2 * jnp.log(jnp.diagonal(self._factor[0])) - jnp.log(shrinkage))
        """log det of the posterior's precision over the prior's."""

    def solve(self, right: Float[Array, "parameters k"]) -> Float[Array, "parameters k"]:
        """The covariance times `right`."""
        scale = self._scale[:, None]
        return scale * jax.scipy.linalg.cho_solve(self._factor, scale * right)


def damped_step(
    information: Information,
    prior: Prior,
    *,
    free: Mask,
    at_lower: Mask,
    at_upper: Mask,
    radius: Float[ArrayLike, " parameters"],
) -> Flat:
    """The Levenberg–Marquardt step.

    Damping rises until no entry moves by more than its `radius`. Shrinking the whole step instead
    would let one poorly known direction stall all others.
    """
    descent = -(information.gradient + prior.precision * prior.offset)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, free, damping, _, trials = carry
        extra = prior.precision + jnp.where(jnp.isinf(radius), 0.0, damping)
        step = Posterior(information.hessian, extra, free).solve(descent[:, None])[:, 0]
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        too_long = ~jnp.all(jnp.abs(step) <= radius)
        damping = jnp.where(too_long & ~blocked.any(), jnp.maximum(4 * damping, 1.0), damping)
        return step, free & ~blocked, damping, blocked.any() | too_long, trials + 1

    start = jnp.zeros_like(descent), jnp.asarray(free), jnp.zeros(()), jnp.array(True), jnp.array(0)
    step, _, _, unfinished, _ = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[4] < _MAX_TRIALS), attempt, start
    )
    return jnp.where(unfinished, 0.0, step)


def log_evidence(information: Information, prior: Prior, free: Mask) -> Float[Array, ""]:
    """The logarithm of the data's marginal likelihood under this prior, up to a constant."""
    posterior = Posterior(information.hessian, prior.precision, free)
    pull = information.gradient + prior.precision * prior.offset
    step = -posterior.solve(pull[:, None])[:, 0]
    misfit = step @ (information.gradient + information.hessian @ step / 2)
    misfit += jnp.sum(jnp.where(free, prior.precision * (prior.offset + step) ** 2, 0.0)) / 2
    return -misfit - posterior.log_gain / 2
