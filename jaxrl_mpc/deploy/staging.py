"""Setpoints that meet the limits after rounding, and in any mixture of old and new values."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.process.limits import InputLimits

Inputs = Float[np.ndarray, " inputs"]

_BACK_OFFS = 2.0 ** np.arange(-50, 1)
_MOVE_FRACTIONS = (1.0, *(1 - 2.0 ** np.arange(-44, -3, 4)), *np.linspace(0.875, 0.125, 7))


def round_inside(
    limits: InputLimits, inputs: Inputs, rounded: Callable[[Inputs], Inputs] = np.copy
) -> Inputs:
    """Round the inputs, moving them inward just as far as is needed to meet every limit exactly."""
    inputs = inputs.clip(limits.lower, limits.upper)
    if _inside(limits, candidate := rounded(inputs)):
        return candidate
    middle = (limits.lower + limits.upper) / 2 - limits.interior_point
    load = limits.matrix @ middle / (limits.bound - limits.matrix @ limits.interior_point)
    interior = limits.interior_point + middle / max(1.0, 2 * load.max(initial=0.0))
    for back_off in _BACK_OFFS:
        if _inside(limits, candidate := rounded(inputs + back_off * (interior - inputs))):
            return candidate
    raise ValueError("the inputs' tags are too coarse to hold values within the limits")


def _inside(limits: InputLimits, inputs: Inputs) -> bool:
    in_box = ((limits.lower <= inputs) & (inputs <= limits.upper)).all()
    return bool(in_box and (limits.matrix @ inputs <= limits.bound).all())


def next_moves(
    limits: InputLimits,
    low: Inputs,
    high: Inputs,
    start: Inputs,
    goal: Inputs,
    rounded: Callable[[Inputs], Inputs],
) -> Inputs:
    """The next setpoints from `start` toward `goal`, which are safe whichever writes succeed.

    Each input may now be anywhere from `low` to `high`. The moves use only the room that the shared
    limits leave in the worst such case. A limit that is already broken gets no worse.
    """
    worst_load = np.maximum(limits.matrix * low[None], limits.matrix * high[None]).sum(axis=1)
    room = np.maximum(limits.bound - worst_load, 0.0)

    def demand(values: Inputs) -> np.ndarray:
        return np.maximum(limits.matrix * (values - start)[None], 0.0)

    wanted = demand(goal)
    total = wanted.sum(axis=1)
    granted = np.divide(room, total, out=np.ones_like(room), where=total > room)
    share = np.where(wanted > 0, granted[:, None], 1.0).min(axis=0, initial=1.0)
    needs_room = (wanted > 0).any(axis=0)
    for fraction in _MOVE_FRACTIONS:
        part = np.where(needs_room, fraction * share, 1.0)
        values = np.where(part == 1, goal, rounded(start + part * (goal - start)))
        values = np.where(part == 0, start, values)
        if np.all(demand(values).sum(axis=1) <= room):
            return values
    return np.where(needs_room, start, goal)
