"""Scenarios: the disturbances over time, for training and evaluation."""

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
_FAST_TIME_CONSTANT = 15.0  # samples; a slower plant gets longer segments


def _time_scale(case: Case) -> float:
    """Returns the factor on the segments' lengths. A slow plant needs more time to respond."""
    return float(np.clip(measure_scales(case).time_constant / _FAST_TIME_CONSTANT, 1, 60))


def random_scenario(
    case: Case, steps: int, seed: int | Sequence[int]
) -> Float[np.ndarray, "steps disturbances"]:
    """Returns alternating holds and ramps to random levels within each disturbance's range."""
    return _ramps(case, steps, np.random.default_rng(seed).uniform, np)


def _ramps(case: Case, steps: int, uniform: Callable[..., Any], xp: Any) -> Any:
    holds, columns = steps // (2 * _SHORTEST_SEGMENT) + 2, []
    for signal in case.disturbances:
        lengths = uniform(_SHORTEST_SEGMENT, _LONGEST_SEGMENT, 2 * holds) * _time_scale(case)
        levels = uniform(*signal.span, holds).repeat(2)
        columns.append(xp.interp(xp.arange(steps), lengths.cumsum() - lengths[0], levels))
    return xp.column_stack([xp.zeros((steps, 0)), *columns])


def _transition_from(case: Case, last: Any, scenario: Any) -> Any:
    """Returns a fading offset that makes a scenario start at the `last` disturbances."""
    steps = len(scenario) - 1
    share = np.maximum(
        1 - np.arange(steps + 1) / min(_SHORTEST_SEGMENT * _time_scale(case), steps), 0
    )
    return share[:, None] * (last[None] - scenario)


def drawn_scenario(
    case: Case, steps: int, key: PRNGKeyArray, last: Array, continues: Bool[Array, ""]
) -> Float[Array, "steps+1 disturbances"]:
    """Returns a scenario like `training_scenario`, from a JAX key that may be traced."""
    keys = iter(jax.random.split(key, 2 * len(case.disturbances)))

    def uniform(low: float, high: float, count: int) -> Array:
        return jax.random.uniform(next(keys), (count,), float, low, high)

    scenario = _ramps(case, steps + 1, uniform, jnp)
    return scenario + jnp.where(continues, _transition_from(case, last, scenario), 0.0)


def training_scenario(
    case: Case, steps: int, label: tuple[int, int, int], continues: bool = False
) -> Float[np.ndarray, "steps+1 disturbances"]:
    """Returns the scenario for a `label` of (seed, episode, parallel index).

    If `continues` is true, the scenario starts where that of the previous episode ended.
    """
    (seed, episode, parallel), stream = label, _TRAINING_STREAM
    scenario = random_scenario(case, steps + 1, [*label, stream])
    if continues and episode:
        last = random_scenario(case, steps + 1, [seed, episode - 1, parallel, stream])[-1]
        scenario += _transition_from(case, last, scenario)
    return scenario


def evaluation_scenario(
    case: Case, scenario: Float[ArrayLike, "steps disturbances"] | None = None
) -> Float[np.ndarray, "steps disturbances"]:
    """Returns the given scenario, or else the case's scenario, or else fixed random ramps."""
    scenario = case.scenario if scenario is None else scenario
    if scenario is None:
        return random_scenario(case, round(_EVALUATION_STEPS * _time_scale(case)), 0)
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
