"""Which parameters the data call for.

Where the model is right, a modifier fitted to noise costs more than learning gains. So each family
has a prior whose size is chosen by the marginal likelihood, and is off unless that clearly rises.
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
SIGNIFICANCE = 8.0  # the log of the Bayes factor that a family has to earn: four deviations

_OFF = 1e-6
_SWEEPS = 2


class Families(NamedTuple):
    """The parameters that share a prior deviation. That of any other is 1."""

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
        """The best size for one family after another."""
        count = len(self.members)

        def merit(sizes: Sizes) -> Float[Array, ""]:
            evidence = log_evidence(information, Prior(offset, self.precision(sizes)), free)
            return jnp.nan_to_num(evidence, nan=-jnp.inf) - significance * jnp.sum(sizes > 0)

        def improve(turn: Array, sizes: Sizes) -> Sizes:
            is_turn = np.arange(count) == turn % count
            trials = jnp.where(is_turn[None], np.array(candidates)[:, None], sizes[None])
            # A change of size moves the parameters, so it has to be worth that.
            stays = jnp.all(trials == sizes[None], axis=1) & (sizes @ is_turn > 0)
            return trials[jnp.argmax(jax.lax.map(merit, trials) + significance / 2 * stays)]

        return self.members.any(axis=1) * jax.lax.fori_loop(0, _SWEEPS * count, improve, sizes)


def families_of(coordinates: Coordinates, groups: tuple[tuple[str, ...], ...]) -> Families:
    return Families(np.stack([coordinates.within(*family) for family in groups]))
