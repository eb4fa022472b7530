"""Disturbances over time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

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
    return _ramps(case, steps, np.random.default_rng(seed).uniform, np)


def _ramps(case: Case, steps: int, uniform: Callable[..., Any], xp: Any) -> Any:
    holds, columns = steps // (2 * _SHORTEST_SEGMENT) + 2, []
    for signal in case.disturbances:
        lengths = uniform(_SHORTEST_SEGMENT, _LONGEST_SEGMENT, 2 * holds) * _stretch(case)
        levels = uniform(*signal.span, holds).repeat(2)
        columns.append(xp.interp(xp.arange(steps), lengths.cumsum() - lengths[0], levels))
    return xp.column_stack([xp.zeros((steps, 0)), *columns])


def _way_from(case: Case, last: Any, scenario: Any) -> Any:
    """What to add to a scenario, so that it starts at the `last` disturbances."""
    steps = len(scenario) - 1
    share = np.maximum(1 - np.arange(steps + 1) / min(_SHORTEST_SEGMENT * _stretch(case), steps), 0)
    return share[:, None] * (last[None] - scenario)


def drawn_scenario(
    case: Case, steps: int, key: PRNGKeyArray, last: Array, continues: Bool[Array, ""]
) -> Float[Array, "steps+1 disturbances"]:
    """As `training_scenario`, from a key that may be traced."""
    keys = iter(jax.random.split(key, 2 * len(case.disturbances)))

    def uniform(low: float, high: float, count: int) -> Array:
        return jax.random.uniform(next(keys), (count,), float, low, high)

    scenario = _ramps(case, steps + 1, uniform, jnp)
    return scenario + jnp.where(continues, _way_from(case, last, scenario), 0.0)


def training_scenario(
    case: Case, steps: int, label: tuple[int, int, int], continues: bool = False
) -> Float[np.ndarray, "steps+1 disturbances"]:
    """For a seed, episode and parallel index. If it `continues`, from where the last one ended."""
    (seed, episode, parallel), stream = label, _TRAINING_STREAM
    scenario = random_scenario(case, steps + 1, [*label, stream])
    if continues and episode:
        last = random_scenario(case, steps + 1, [seed, episode - 1, parallel, stream])[-1]
        scenario += _way_from(case, last, scenario)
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
