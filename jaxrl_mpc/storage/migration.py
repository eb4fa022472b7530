"""Checkpoints and records of earlier format versions, in today's form."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrl_mpc.learning.settings import TrainingSettings

Leaves = Mapping[str, np.ndarray]

_POLICY, _KEPT = "learners/policy/", "progress/kept/"
_MEMORY, _IDENTIFICATION = "learners/memory/", "learners/memory/identification/"
_BY_PARAMETER = ("/hessian", "/gradient", "/prior_mean", "/centre")
_SINCE_VERSION_3 = re.compile("/(state|output)_gain|/q_learning/")
_SINCE_VERSION_4 = re.compile("/costs/|^progress/(violation_samples|began_outside)$")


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


def from_version_3(old: Leaves, start: Leaves) -> dict[str, np.ndarray]:
    """`start` is the untrained state of the same run.

    The durations of violations count from now on, and so does the learning of a case's own costs.
    """
    new = {name: leaf for name, leaf in start.items() if _SINCE_VERSION_4.search(name)}
    new |= {name: leaf for name, leaf in old.items() if "/episodes_on_bound/" not in name}
    if (alone := "progress/validates_alone") in start:
        new[alone] = np.ones_like(start[alone])  # Its rewards so far compare only with their like.
    return new


def without_memory(leaves: Leaves) -> dict[str, np.ndarray]:
    """All but what the rule remembers."""
    return {name: leaf for name, leaf in leaves.items() if not name.startswith(_MEMORY)}


def had_older_rule(settings: TrainingSettings) -> bool:
    """Whether these settings chose another rule before version 4, with a TD error of its own."""
    ablated = {"same-disturbance", "residual-gradient", "output-residuals"} & set(settings.without)
    frozen = {"state_modifier", "output_modifier"} <= set(settings.frozen)
    is_default = (settings.preset, settings.rule) == ("default", "least-squares")
    return is_default and (bool(ablated) or frozen)


def todays_record(record: dict[str, Any]) -> dict[str, Any]:
    """A run's record without the ingredient `true-limits`, which never had an effect."""
    settings = record.get("settings")
    if not isinstance(settings, dict) or not isinstance(settings.get("without"), list):
        return record
    without = [name for name in settings["without"] if name != "true-limits"]
    return record | {"settings": settings | {"without": without}}


def _cost_parameters(old: Leaves) -> int:
    """The value's bias and schedule, and the diagonals of both weights."""
    schedule, weight = (old[f"{_POLICY}parameters/{g}"] for g in ("value_schedule", "move_weight"))
    return 1 + schedule.shape[-1] + 2 * weight.shape[-1]
