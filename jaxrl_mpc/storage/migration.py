"""Checkpoints of format version 1, in today's arrays."""

from collections.abc import Mapping

import numpy as np

Leaves = Mapping[str, np.ndarray]

_POLICY, _KEPT = "learners/policy/", "progress/kept/"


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
