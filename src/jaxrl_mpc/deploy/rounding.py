"""Keeping rounded inputs inside their limits."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.process.limits import InputLimits

Inputs = Float[np.ndarray, " inputs"]

_RETREATS = (0.0, *(2.0 ** np.arange(-50, 1)))


def round_inside(
    limits: InputLimits, inputs: Inputs, rounded: Callable[[Inputs], Inputs] = np.copy
) -> Inputs:
    """The rounded inputs, moved toward the middle by as little as meets every limit exactly."""
    inputs = np.clip(inputs, limits.lower, limits.upper)
    middle = (limits.lower + limits.upper) / 2 - limits.refuge
    load = limits.matrix @ middle / (limits.bound - limits.matrix @ limits.refuge)
    interior = limits.refuge + middle / max(1.0, 2 * load.max(initial=0.0))
    for retreat in _RETREATS:
        candidate = rounded(inputs + retreat * (interior - inputs))
        in_box = np.all((limits.lower <= candidate) & (candidate <= limits.upper))
        if in_box and np.all(np.sum(limits.matrix * candidate, axis=1) <= limits.bound):
            return candidate
    raise ValueError("the inputs' tags are too coarse to hold values within the limits")
