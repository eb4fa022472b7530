"""Moving setpoints so that no mixture of old and new values breaks a shared limit."""

from collections.abc import Callable

import numpy as np

from jaxrl_mpc.deploy.rounding import Inputs
from jaxrl_mpc.process.limits import InputLimits

_SHARES = (1.0, *(1 - 2.0 ** np.arange(-44, -3, 4)), *np.linspace(0.875, 0.125, 7))


def worst_load(limits: InputLimits, low: Inputs, high: Inputs) -> np.ndarray:
    """The most that each shared limit's sum can be, with every input between `low` and `high`."""
    return np.maximum(limits.matrix * low[None], limits.matrix * high[None]).sum(axis=1)


def next_moves(
    limits: InputLimits,
    low: Inputs,
    high: Inputs,
    start: Inputs,
    goal: Inputs,
    rounded: Callable[[Inputs], Inputs],
) -> Inputs:
    """Setpoints on the way from `start` to `goal`, which are safe whichever of them take effect.

    Each input may be anywhere from `low` to `high`. A limit that this already breaks gets no worse.
    """
    room = np.maximum(limits.bound - worst_load(limits, low, high), 0.0)

    def demand(values: Inputs) -> np.ndarray:
        return np.maximum(limits.matrix * (values - start)[None], 0.0)

    wanted = demand(goal)
    total = wanted.sum(axis=1)
    granted = np.divide(room, total, out=np.ones_like(room), where=total > room)
    share = np.where(wanted > 0, granted[:, None], 1.0).min(axis=0, initial=1.0)
    needs_room = (wanted > 0).any(axis=0)
    for shrunk in _SHARES:
        part = np.where(needs_room, shrunk * share, 1.0)
        values = np.where(part == 1, goal, rounded(start + part * (goal - start)))
        values = np.where(part == 0, start, values)
        if np.all(demand(values).sum(axis=1) <= room):
            return values
    return np.where(needs_room, start, goal)
