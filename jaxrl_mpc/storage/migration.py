"""Converting checkpoints and run records of earlier format versions to the current one.

In each function, `old` holds the stored arrays, and `start` the untrained state of the same run.
"""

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
    """Convert a checkpoint of version 1, whose episodes had `samples` samples each.

    The policies, the counts and the paper's rule continue exactly. The default rule's sums were
    over other parameters, so that rule accumulates them again, starting from the stored policy.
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
    """Convert a checkpoint of version 2 to version 3.

    The modifiers' gains start at zero. The default rule's memory becomes the memory of its
    identification, and its Q-learning starts from the stored policy.
    """
    new = {name: leaf for name, leaf in start.items() if _SINCE_VERSION_3.search(name)}
    # The first entries of the sums belonged to the TD error, which Q-learning now handles.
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
    """Convert a checkpoint of version 3 to version 4.

    Version 3 did not count how long violations lasted, and did not learn a case's cost parameters,
    so both start from their untrained values.
    """
    new = {name: leaf for name, leaf in start.items() if _SINCE_VERSION_4.search(name)}
    new |= {name: leaf for name, leaf in old.items() if "/episodes_on_bound/" not in name}
    # Each seed keeps its own validation, so that new rewards are comparable with the stored ones.
    if (alone := "progress/validates_alone") in start:
        new[alone] = np.ones_like(start[alone])
    return new


def without_memory(leaves: Leaves) -> dict[str, np.ndarray]:
    """Return all arrays except the rule's memory."""
    return {name: leaf for name, leaf in leaves.items() if not name.startswith(_MEMORY)}


def had_older_rule(settings: TrainingSettings) -> bool:
    """Return whether these settings chose a different update rule before format version 4."""
    ablated = {"same-disturbance", "residual-gradient", "output-residuals"} & set(settings.without)
    frozen = {"state_modifier", "output_modifier"} <= set(settings.frozen)
    is_default = (settings.preset, settings.rule) == ("default", "least-squares")
    return is_default and (bool(ablated) or frozen)


def todays_record(record: dict[str, Any]) -> dict[str, Any]:
    """Return a run's record without the ablation `true-limits`, which never had an effect."""
    settings = record.get("settings")
    if not isinstance(settings, dict) or not isinstance(settings.get("without"), list):
        return record
    without = [name for name in settings["without"] if name != "true-limits"]
    return record | {"settings": settings | {"without": without}}


def _cost_parameters(old: Leaves) -> int:
    """Count the entries of the value's bias and schedule, and of both weights' diagonals."""
    schedule, weight = (old[f"{_POLICY}parameters/{g}"] for g in ("value_schedule", "move_weight"))
    return 1 + schedule.shape[-1] + 2 * weight.shape[-1]
