"""When more episodes would gain too little."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.process.model import Inputs

_PATIENCE = 4  # episodes of the default length, after which learning has to pay ever more
LONGEST = 10  # such episodes
_DOUBT = 0.01  # of the untrained model's, which leaves as little of its margin from the limits


def impatience(age: Float[Array, ""]) -> Float[Array, ""]:
    """A factor on all that is tolerated, after `age` episodes. It is 250 by the longest."""
    return jnp.maximum(age / _PATIENCE, 1.0) ** 6


def has_settled(
    *,
    age: Float[Array, ""],
    episodes: Float[Array, ""],
    gain: Float[Array, ""],
    tolerable: Float[Array, ""],
    uncertainty: Float[Array, ""],
    resized: Bool[Array, ""],
    probe: Inputs,
) -> Bool[Array, ""]:
    """No probe pays, the last episode changed little, and the model predicts the plant.

    `age` counts from the last large change of the plant, and `episodes` from the start.
    """
    calm = (gain <= tolerable) & (uncertainty < _DOUBT * impatience(age)) & jnp.all(probe == 0)
    # A model that never fits keeps looking like a plant that changes.
    return (calm & (~resized | (age > _PATIENCE))) | (episodes > LONGEST - 0.5)
