"""How far the ENMPC must look ahead for move limits and forecasts."""

import math
from typing import NamedTuple

import numpy as np

from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import autocorrelation, cycle_of, forecast_columns
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.process.scenarios import evaluation_scenario
from jaxrl_mpc.process.sensors import input_lag

_MEMORY = 4.0  # time constants, after which an input has no more effect on the plant
_LONGEST_CYCLE = 200  # samples
_LONGEST_OTHERWISE = 48


class Horizon(NamedTuple):
    samples: int
    reason: str


def horizon_for(case: Model, least: int, time_constant: float) -> Horizon:
    """Returns the longest horizon that any move limit or forecast needs, and at least `least`.

    The terminal value accounts for neither, so the horizon itself has to cover them.
    """
    model = case.model
    needs = [Horizon(least, "a terminal value stands for the time after it")]
    for signal in model.inputs:
        if signal.max_move is not None:
            travel = math.ceil((signal.upper - signal.lower) / signal.max_move)
            reason = f"{signal.name} takes {travel} samples to cross its range"
            needs.append(Horizon(min(travel, _LONGEST_OTHERWISE) + input_lag(model), reason))
    integrates = len(measure_scales(model).integrators) > 0
    settling_time = min(math.ceil(_MEMORY * time_constant), _LONGEST_CYCLE)
    memory = _LONGEST_CYCLE if integrates else settling_time
    for column in forecast_columns(model):
        name = model.disturbances[column].name
        given = isinstance(case, Case) and case.scenario is not None and case
        values = evaluation_scenario(given)[:, column] if given else np.zeros(1)
        need = _forecast_horizon(name, values)
        needs.append(min(need, Horizon(memory, f"the plant can prepare that long for {name}")))
    return max(needs, key=lambda need: need.samples)


def _forecast_horizon(name: str, values: np.ndarray) -> Horizon:
    if period := cycle_of(values):
        return Horizon(period, f"{name} repeats itself after {period} samples")
    # The autocorrelation of a cycle turns negative after a quarter of its period.
    negative = np.flatnonzero(autocorrelation(values) < 0)
    swing = 4 * int(negative[0]) if negative.size else _LONGEST_OTHERWISE
    return Horizon(min(swing, _LONGEST_OTHERWISE), f"it spans the coming changes of {name}")
