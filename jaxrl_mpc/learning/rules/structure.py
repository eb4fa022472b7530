"""The choice of the modifiers that the data support.

Where the model is right, a modifier that is fitted to noise costs more than learning gains. So each
family of modifiers has a Gaussian prior whose standard deviation, its *size*, is chosen by the
marginal likelihood. A family is switched off unless it clearly raises that likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.learning.rules.coordinates import Coordinates, Flat
from jaxrl_mpc.rl.gauss_newton import Information, Mask, Prior, log_evidence

Sizes = Float[Array, " families"]

SIZES = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# The logarithm of the Bayes factor that a family needs, which amounts to four standard deviations.
SIGNIFICANCE = 8.0

_OFF = 1e-6
_SWEEPS = 2


class Families(NamedTuple):
    """Sets of parameters that share their prior's size. Any other parameter has a size of 1."""

    members: Bool[np.ndarray, "families parameters"]

    def precision(self, sizes: Sizes) -> Flat:
        return jnp.maximum(sizes, _OFF) ** -2 @ self.members + ~self.members.any(axis=0)

    def select(
        self,
        information: Information,
        offset: Flat,
        free: Mask,
        sizes: Sizes,
        candidates: tuple[float, ...] = SIZES,
        significance: float = SIGNIFICANCE,
    ) -> Sizes:
        """Returns the best sizes among the `candidates`, searching one family at a time."""
        count = len(self.members)

        def merit(sizes: Sizes) -> Float[Array, ""]:
            evidence = log_evidence(information, Prior(offset, self.precision(sizes)), free)
            return jnp.nan_to_num(evidence, nan=-jnp.inf) - significance * jnp.sum(sizes > 0)

        def improve(turn: Array, sizes: Sizes) -> Sizes:
            is_turn = np.arange(count) == turn % count
            trials = jnp.where(is_turn[None], np.array(candidates)[:, None], sizes[None])
            # A new size moves the parameters, so the present size gets a bonus.
            stays = jnp.all(trials == sizes[None], axis=1) & (sizes @ is_turn > 0)
            return trials[jnp.argmax(jax.lax.map(merit, trials) + significance / 2 * stays)]

        return self.members.any(axis=1) * jax.lax.fori_loop(0, _SWEEPS * count, improve, sizes)


def next_smaller(sizes: Sizes) -> Sizes:
    """Returns the largest of `SIZES` below each size, or zero."""
    candidates = np.array(SIZES)[None]
    return jnp.max(candidates * (candidates < sizes[:, None]), axis=1)


def families_of(coordinates: Coordinates, groups: tuple[tuple[str, ...], ...]) -> Families:
    return Families(np.stack([coordinates.within(*family) for family in groups]))
