"""The default rule's test of whether further episodes would gain too little."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.process.model import Inputs

# Both of these count episodes of the default length.
_PATIENCE = 4  # after so many, the test becomes easier to pass with each episode
LONGEST = 10  # after so many, training stops
# The tolerated uncertainty. It leaves 1 % of the untrained model's margin from the limits.
_LOW_UNCERTAINTY = 0.01


def impatience(age: Float[Array, ""]) -> Float[Array, ""]:
    """Returns the factor on all tolerances after `age` episodes. It is about 250 at `LONGEST`."""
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
    """Returns whether to stop: no probe pays, the last step gained little, and the model fits.

    `age` counts from the last large change of the plant, and `episodes` from the start.
    """
    converged = (
        (gain <= tolerable)
        & (uncertainty < _LOW_UNCERTAINTY * impatience(age))
        & jnp.all(probe == 0)
    )
    # A model that never fits looks like a plant that keeps changing, which resets `age`. So the
    # limit on the length of a training is on `episodes`.
    return (converged & (~resized | (age > _PATIENCE))) | (episodes > LONGEST - 0.5)
