"""The figures of one training episode."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import jax
import numpy as np

from jaxrl_mpc.control.policy import MODEL_MODIFIERS, Policy
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.model_parameters import flat_values


@dataclass(frozen=True)
class EpisodeRecord:
    """One episode of one learner. Profits are per sample.

    Attributes:
        controller: "rto-rlmpc" or "rlmpc".
        seed: The learner's.
        episode: Counts from 1.
        profit: The plant's true profit, with exploration.
        td_mean: Of the TD error.
        td_spread: Its standard deviation.
        solves: Of RTO and ENMPC.
        failed_solves: Among them.
        cold_retries: Warm starts that failed and were tried again cold.
        iterations: Of the solver.
        skipped_updates: Samples that taught nothing.
        max_input_violation: Of the input limits and shared limits.
        max_limit_violation: Of the soft limits, by the plant, in each signal's unit.
        parameters: By name, after the episode.
        measured_worth: The episode's reward: the measured profit less the price of violations.
        policy_worth: The reward of the policy after the episode, in its validation.
        violation: The largest of each soft limit, by the limit's name and in its signal's unit.
        violation_samples: For how long each was broken by over three deviations of its noise.
    """

    controller: str
    seed: int
    episode: int
    profit: float
    td_mean: float
    td_spread: float
    solves: int
    failed_solves: int
    cold_retries: int
    iterations: int
    skipped_updates: int
    max_input_violation: float
    max_limit_violation: float
    parameters: dict[str, float]
    measured_worth: float = math.nan
    policy_worth: float = math.nan
    violation: dict[str, float] = field(default_factory=dict)
    violation_samples: dict[str, int] = field(default_factory=dict)

    def row(self) -> dict[str, Any]:
        """With a column for each entry of a dictionary, as in `episodes.csv`."""
        row = asdict(self)
        # A column begins with its kind or its group, so no user's name can open a formula.
        for kind in ("violation", "violation_samples"):
            row.update({f"{kind}.{limit}": value for limit, value in row.pop(kind).items()})
        parameters = row.pop("parameters")
        return row | parameters


def named_parameters(case: Case, policy: Policy) -> dict[str, float]:
    """The parameters as `group.entry`: weights by their diagonals, large arrays by their norms."""
    theta, inputs = policy.parameters, [signal.name for signal in case.inputs]
    named: dict[str, object] = {}
    for name, value in flat_values(theta.model).items():
        if name in case.model_parameters.modules:
            named[f"model.{name}.norm"] = np.linalg.norm(value)
        elif np.ndim(value) == 0:
            named[f"model.{name}"] = value
        else:
            named |= {f"model.{name}[{i}]": entry for i, entry in enumerate(np.ravel(value))}
    labelled = {
        "move_weight": (inputs, np.diagonal(theta.move_weight)),
        "target_weight": (inputs, np.diagonal(theta.target_weight)),
        "target_offset": (inputs, theta.target_offset),
        "profit_gradient": (inputs, theta.profit_gradient),
        "limit_shift": (case.soft_limits.names, theta.limit_shift),
        "limit_offset": (case.soft_limits.names, theta.limit_offset),
    }
    for group, (labels, values) in labelled.items():
        named |= {
            f"{group}.{label}": v for label, v in zip(labels, np.asarray(values), strict=True)
        }
    named["value_bias"] = theta.value_bias
    for group in ("value_schedule", "gradient_schedule", "limit_gradient"):
        named[f"{group}.norm"] = np.linalg.norm(getattr(theta, group))
    for group in MODEL_MODIFIERS:
        if (value := getattr(theta, group)) is not None:
            named[f"{group}.norm"] = np.linalg.norm([*map(np.linalg.norm, jax.tree.leaves(value))])
    return {name: float(np.asarray(value)) for name, value in named.items()}
