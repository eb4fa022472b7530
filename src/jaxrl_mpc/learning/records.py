"""The figures of one training episode."""

from dataclasses import dataclass

import numpy as np

from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.process.case import Case


@dataclass(frozen=True)
class EpisodeRecord:
    """`episode` counts from 1. `profit` is the plant's true profit per step, with exploration."""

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


def named_parameters(case: Case, policy: Policy) -> dict[str, float]:
    """The parameters as `group.entry`: weights by their diagonals, large arrays by their norms."""
    theta, inputs = policy.parameters, [signal.name for signal in case.inputs]
    named: dict[str, object] = {}
    for name, value in theta.model.items():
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
    return {name: float(np.asarray(value)) for name, value in named.items()}
