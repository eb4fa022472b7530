"""Checkpoints of earlier format versions, in today's arrays."""

import re
from collections.abc import Mapping

import numpy as np

Leaves = Mapping[str, np.ndarray]

_POLICY, _KEPT = "learners/policy/", "progress/kept/"
_MEMORY, _IDENTIFICATION = "learners/memory/", "learners/memory/identification/"
_BY_PARAMETER = ("/hessian", "/gradient", "/prior_mean", "/centre")
_SINCE_VERSION_3 = re.compile("/(state|output)_gain|/q_learning/")


def from_version_1(old: Leaves, start: Leaves, samples: int) -> dict[str, np.ndarray]:
    """`start` is the untrained state of the same run, whose episodes have so many `samples`.

    The policies, the counts and the published rule carry on exactly. The default rule's sums were
    over other parameters, so it gathers them anew from the stored policy.
    """
    new = dict(start)
    for name, leaf in old.items():
        if name in new and not name.startswith("learners/memory/"):
            new[name] = leaf[..., -new[name].shape[-1] :] if name == "progress/td_spreads" else leaf
    if "learners/episode" not in old:
        return new
    for name in (name for name in start if name.startswith(_KEPT)):
        new[name] = old.get(_POLICY + name.removeprefix(_KEPT), np.zeros_like(start[name]))
    new["progress/kept_episode"] = old["learners/episode"]
    if (calm := "learners/memory/calm_episodes") in new:
        within = np.abs(old["progress/td_means"]) < 2 * old["progress/td_spreads"] / np.sqrt(
            samples
        )
        new[calm] = np.cumprod(within[:, ::-1], axis=1).sum(axis=1)
    return new


def from_version_2(old: Leaves, start: Leaves) -> dict[str, np.ndarray]:
    """`start` is the untrained state of the same run.

    The gains start at zero. The default rule's memory is now that of its identification, and its
    Q-learning begins at the stored policy.
    """
    new = {name: leaf for name, leaf in start.items() if _SINCE_VERSION_3.search(name)}
    # The sums' first entries were the TD error's, which Q-learning has taken over.
    errors = int(any(name.startswith(_MEMORY + "q_learning/") for name in start))
    for name, leaf in old.items():
        moved = _IDENTIFICATION + name.removeprefix(_MEMORY)
        if moved not in start:
            new[name.replace("_worth", "_reward")] = leaf
        elif moved.endswith(("/variances", "/bias")):
            new[moved] = leaf[..., errors:]
        else:
            skipped = errors * _cost_parameters(old) * moved.endswith(_BY_PARAMETER)
            kept = leaf[(slice(None), *[slice(skipped, None)] * (leaf.ndim - 1))]
            missing = np.subtract(start[moved].shape, kept.shape)
            new[moved] = np.pad(kept, [(0, count) for count in missing])
    return new


def _cost_parameters(old: Leaves) -> int:
    """The value's bias and schedule, and the diagonals of both weights."""
    schedule, weight = (old[f"{_POLICY}parameters/{g}"] for g in ("value_schedule", "move_weight"))
    return 1 + schedule.shape[-1] + 2 * weight.shape[-1]
