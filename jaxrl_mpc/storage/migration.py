"""Checkpoints of earlier format versions, in today's arrays."""

from collections.abc import Mapping

import numpy as np

Leaves = Mapping[str, np.ndarray]

_POLICY, _KEPT = "learners/policy/", "progress/kept/"
_MEMORY, _IDENTIFICATION = "learners/memory/", "learners/memory/identification/"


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

    The default rule's memory is now that of its identification, whose entries came after those
    for the TD error. Its Q-learning begins at the stored policy.
    """
    if not any(name.startswith(_IDENTIFICATION) for name in start):
        return dict(old)
    new = {name: leaf for name, leaf in start.items() if name.startswith(_MEMORY + "q_learning/")}
    for name, leaf in old.items():
        if name in start or not name.startswith(_MEMORY):
            new[name] = leaf
        elif (moved := _IDENTIFICATION + name.removeprefix(_MEMORY)) in start:
            sizes = zip(leaf.shape, start[moved].shape, strict=True)
            new[moved] = leaf[tuple(slice(max(had - kept, 0), None) for had, kept in sizes)]
    return new
