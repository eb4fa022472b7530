"""Disturbances over time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.case import Case

_SHORTEST_SEGMENT, _LONGEST_SEGMENT = 20, 60
_EVALUATION_STEPS = 120
_TRAINING_STREAM = 1
_QUICK = 15.0  # samples: the time constant up to which those lengths serve


def _stretch(case: Case) -> float:
    """A slow plant gets slow disturbances, or it would never show its response to them."""
    return float(np.clip(measure_scales(case).time_constant / _QUICK, 1, 60))


def random_scenario(
    case: Case, steps: int, seed: int | Sequence[int]
) -> Float[np.ndarray, "steps disturbances"]:
    """Holds and ramps in turn, to random levels within each disturbance's range."""
    generator = np.random.default_rng(seed)
    holds = steps // (2 * _SHORTEST_SEGMENT) + 2
    scenario = np.empty((steps, len(case.disturbances)))
    for column, signal in enumerate(case.disturbances):
        lengths = generator.uniform(_SHORTEST_SEGMENT, _LONGEST_SEGMENT, 2 * holds) * _stretch(case)
        levels = generator.uniform(*signal.span, holds).repeat(2)
        scenario[:, column] = np.interp(np.arange(steps), lengths.cumsum() - lengths[0], levels)
    return scenario


def training_scenario(
    case: Case, steps: int, label: tuple[int, int, int], continues: bool = False
) -> Float[np.ndarray, "steps+1 disturbances"]:
    """For a seed, episode and parallel index. If it `continues`, from where the last one ended."""
    (seed, episode, parallel), stream = label, _TRAINING_STREAM
    scenario = random_scenario(case, steps + 1, [*label, stream])
    if continues and episode:
        last = random_scenario(case, steps + 1, [seed, episode - 1, parallel, stream])[-1]
        share = np.maximum(
            1 - np.arange(steps + 1) / min(_SHORTEST_SEGMENT * _stretch(case), steps), 0
        )
        scenario += share[:, None] * (last[None] - scenario)
    return scenario


def evaluation_scenario(
    case: Case, scenario: Float[ArrayLike, "steps disturbances"] | None = None
) -> Float[np.ndarray, "steps disturbances"]:
    """The given scenario, else the case's own, else fixed random ramps."""
    scenario = case.scenario if scenario is None else scenario
    if scenario is None:
        return random_scenario(case, round(_EVALUATION_STEPS * _stretch(case)), 0)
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
