"""Disturbances over time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrl_mpc.process.case import Case

_SHORTEST_SEGMENT, _LONGEST_SEGMENT = 20, 60
_EVALUATION_STEPS = 120


def random_scenario(
    case: Case, steps: int, seed: int | Sequence[int]
) -> Float[np.ndarray, "steps disturbances"]:
    """Holds and ramps in turn, to random levels within each disturbance's range."""
    generator = np.random.default_rng(seed)
    holds = steps // (2 * _SHORTEST_SEGMENT) + 2
    scenario = np.empty((steps, len(case.disturbances)))
    for column, signal in enumerate(case.disturbances):
        lengths = generator.uniform(_SHORTEST_SEGMENT, _LONGEST_SEGMENT, 2 * holds)
        levels = generator.uniform(*signal.span, holds).repeat(2)
        scenario[:, column] = np.interp(np.arange(steps), lengths.cumsum() - lengths[0], levels)
    return scenario


def evaluation_scenario(
    case: Case, scenario: Float[ArrayLike, "steps disturbances"] | None = None
) -> Float[np.ndarray, "steps disturbances"]:
    """The given scenario, else the case's own, else fixed random ramps."""
    scenario = case.scenario if scenario is None else scenario
    if scenario is None:
        return random_scenario(case, _EVALUATION_STEPS, 0)
    scenario = np.asarray(scenario, float)
    columns = len(case.disturbances)
    if scenario.ndim != 2 or scenario.shape[1] != columns or not len(scenario):
        raise ValueError(
            f"a scenario for {case.name} needs the shape (steps, {columns}), not {scenario.shape}"
        )
    if not np.all(np.isfinite(scenario)):
        row, column = np.argwhere(~np.isfinite(scenario))[0]
        raise ValueError(f"the scenario has no {case.disturbances[column].name} at step {row}")
    return scenario
