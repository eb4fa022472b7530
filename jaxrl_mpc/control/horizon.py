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

_MEMORY = 4.0  # time constants, after which a plant has forgotten what it stored
_LONGEST_CYCLE = 200  # samples
_LONGEST_OTHERWISE = 48


class Horizon(NamedTuple):
    samples: int
    reason: str


def horizon_for(case: Model, least: int, time_constant: float) -> Horizon:
    """The longest that anything calls for. The terminal value knows no cycle and no move limit."""
    model = case.model
    needs = [Horizon(least, "a terminal value stands for the time after it")]
    for signal in model.inputs:
        if signal.max_move is not None:
            travel = math.ceil((signal.upper - signal.lower) / signal.max_move)
            reason = f"{signal.name} takes {travel} samples to cross its range"
            needs.append(Horizon(min(travel, _LONGEST_OTHERWISE) + input_lag(model), reason))
    stores = len(measure_scales(model).integrators) > 0
    memory = _LONGEST_CYCLE if stores else min(math.ceil(_MEMORY * time_constant), _LONGEST_CYCLE)
    for column in forecast_columns(model):
        name = model.disturbances[column].name
        given = isinstance(case, Case) and case.scenario is not None and case
        need = _to_foresee(name, evaluation_scenario(given)[:, column] if given else np.zeros(1))
        needs.append(min(need, Horizon(memory, f"the plant can prepare that long for {name}")))
    return max(needs, key=lambda need: need.samples)


def _to_foresee(name: str, values: np.ndarray) -> Horizon:
    if period := cycle_of(values):
        return Horizon(period, f"{name} repeats itself after {period} samples")
    # A cycle would lose its likeness in a quarter of its period.
    unlike = np.flatnonzero(autocorrelation(values) < 0)
    swing = 4 * int(unlike[0]) if unlike.size else _LONGEST_OTHERWISE
    return Horizon(min(swing, _LONGEST_OTHERWISE), f"it spans the coming changes of {name}")
