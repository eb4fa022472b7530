"""Which modifiers the data call for.

Where the model is right, a modifier fitted to noise costs more than learning gains. So each family
has a prior whose size is chosen by the marginal likelihood, and is off unless that clearly rises.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.learning.rules.coordinates import Coordinates, Flat
from jaxrl_mpc.learning.rules.gauss_newton import Information, Mask, Prior, log_evidence
from jaxrl_mpc.learning.rules.residuals import RTO_GROUPS

Sizes = Float[Array, " families"]

FAMILIES = (RTO_GROUPS, ("output_modifier",), ("state_modifier",), ("model_schedule",))
FIRST_SIZES = np.array([0.0, 0.03, 0.1, 0.3])
SIZES = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)

_OFF = 1e-6
_SIGNIFICANCE = 8.0  # the log of the Bayes factor that a family has to earn
_INERTIA = 4.0
_SWEEPS = 2


def precision_of(coordinates: Coordinates, sizes: Sizes) -> Flat:
    members = np.stack([coordinates.within(*family) for family in FAMILIES])
    return jnp.maximum(sizes, _OFF) ** -2 @ members + ~members.any(axis=0)


def structural_size(sizes: Sizes) -> Float[Array, ""]:
    """That of the modifiers of states and outputs."""
    return jnp.max(sizes[1:3])


def select_sizes(
    coordinates: Coordinates,
    information: Information,
    offset: Flat,
    free: Mask,
    sizes: Sizes,
    candidates: tuple[float, ...],
) -> Sizes:
    """The best size for one family after another."""

    def merit(sizes: Sizes) -> Float[Array, ""]:
        evidence = log_evidence(information, Prior(offset, precision_of(coordinates, sizes)), free)
        return jnp.nan_to_num(evidence, nan=-jnp.inf) - _SIGNIFICANCE * jnp.sum(sizes > 0)

    def improve(turn: Array, sizes: Sizes) -> Sizes:
        own = np.arange(len(FAMILIES)) == turn % len(FAMILIES)
        trials = jnp.where(own[None], np.array(candidates)[:, None], sizes[None])
        # A change of size moves the parameters, so it has to be worth that.
        stays = jnp.all(trials == sizes[None], axis=1) & (sizes @ own > 0)
        return trials[jnp.argmax(jax.lax.map(merit, trials) + _INERTIA * stays)]

    present = np.array([coordinates.within(*family).any() for family in FAMILIES])
    return present * jax.lax.fori_loop(0, _SWEEPS * len(FAMILIES), improve, sizes)
