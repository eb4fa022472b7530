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
    """The figures of one episode of one learner. Profits and rewards are per sample.

    Attributes:
        controller: "rto-rlmpc" or "rlmpc".
        seed: The learner's seed.
        episode: The episode's number, counted from 1.
        profit: The plant's true profit, with exploration.
        td_mean: The mean of the TD error.
        td_spread: The standard deviation of the TD error.
        solves: The number of solves of the RTO and the ENMPC.
        failed_solves: How many of those failed.
        cold_retries: How many warm starts failed and were tried again cold.
        iterations: The solver's iterations in all solves.
        skipped_updates: The number of samples that could not be learned from.
        max_input_violation: The largest violation of an input limit or a shared limit.
        max_limit_violation: The plant's largest violation of a soft limit, in its signal's unit.
        parameters: The parameters after the episode, by name.
        measured_worth: The episode's reward: the measured profit less the price of violations.
        policy_worth: The reward in the validation of the policy after the episode.
        violation: Each soft limit's largest violation, by the limit's name and in its signal's
            unit.
        violation_samples: The number of samples at which each soft limit was broken by more than
            three standard deviations of its noise.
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
        """Returns the record as a row of `episodes.csv`, with the dictionaries flattened."""
        row = asdict(self)
        # Each column's name has a fixed prefix, so a spreadsheet cannot read it as a formula.
        for kind in ("violation", "violation_samples"):
            row.update({f"{kind}.{limit}": value for limit, value in row.pop(kind).items()})
        parameters = row.pop("parameters")
        return row | parameters


def named_parameters(case: Case, policy: Policy) -> dict[str, float]:
    """Returns the parameters as numbers named `group.entry`.

    A weight is given by its diagonal, and a large array by its norm.
    """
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
