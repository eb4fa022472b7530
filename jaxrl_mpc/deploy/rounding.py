"""Keeping rounded inputs inside their limits."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.process.limits import InputLimits

Inputs = Float[np.ndarray, " inputs"]

_RETREATS = 2.0 ** np.arange(-50, 1)


def round_inside(
    limits: InputLimits, inputs: Inputs, rounded: Callable[[Inputs], Inputs] = np.copy
) -> Inputs:
    """The rounded inputs, moved toward the middle by as little as meets every limit exactly."""
    inputs = inputs.clip(limits.lower, limits.upper)
    if _inside(limits, candidate := rounded(inputs)):
        return candidate
    middle = (limits.lower + limits.upper) / 2 - limits.interior_point
    load = limits.matrix @ middle / (limits.bound - limits.matrix @ limits.interior_point)
    interior = limits.interior_point + middle / max(1.0, 2 * load.max(initial=0.0))
    for retreat in _RETREATS:
        if _inside(limits, candidate := rounded(inputs + retreat * (interior - inputs))):
            return candidate
    raise ValueError("the inputs' tags are too coarse to hold values within the limits")


def _inside(limits: InputLimits, inputs: Inputs) -> bool:
    in_box = ((limits.lower <= inputs) & (inputs <= limits.upper)).all()
    return bool(in_box and (limits.matrix @ inputs <= limits.bound).all())
