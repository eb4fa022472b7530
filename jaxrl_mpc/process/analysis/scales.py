"""The typical sizes of a process's signals, which keep all defaults independent of units."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.process.analysis.response import (
    find_rest,
    integrating_modes,
    response_of,
    time_constant,
)
from jaxrl_mpc.process.model import Model

_TRANSIENT_SHARE = 0.1
_TOLERATED = 3.0  # standard deviations of a limited signal's noise
_LEAST_WINDOW = 10  # samples
_ORDINARY = 256.0
_EXACT = 1e-5  # of an output's spread: far below any process noise, and far above rounding


class Scales(NamedTuple):
    """The spread of each signal: how much its steady value varies as each input crosses its range.

    `time_constant` is the slowest one at the starting point, in samples. `integrators` holds the
    directions of the integrating modes, in units of the states' spreads.
    """

    states: Float[np.ndarray, " states"]
    outputs: Float[np.ndarray, " outputs"]
    profit: float
    time_constant: float
    integrators: Float[np.ndarray, "modes states"]


def measure_scales(model: Model) -> Scales:
    return _scales_of(model.model)


@functools.lru_cache(maxsize=32)
def _scales_of(model: Model) -> Scales:
    response, rest, size = response_of(model), find_rest(model).state, len(model.states)
    limits, start, d = model.input_limits, model.start_inputs, model.start_disturbances
    state_matrix = response.state_matrix(rest, start, d)
    slowest = time_constant(state_matrix)

    def signals(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.append(x, response.signals(x, u, d)[size:])

    at_start = signals(rest, start)
    if not np.isfinite(at_start).all():
        raise ValueError(
            f"{model.name}: the model is not finite when simulated at the starting inputs; "
            "check the equations and the states' starts"
        )
    steady, transient, one_at_a_time = [at_start], [at_start], np.eye(len(start), dtype=bool)
    for u in np.vstack(
        [np.where(one_at_a_time, end, start) for end in (limits.lower, limits.upper)]
    ):
        path = response.follow(rest, u, d)
        # Sample the transient, whose end stands in for the steady state if there is none.
        times = np.linspace(0, 1, 12)[1:] ** 2 * max(_LEAST_WINDOW, 3 * slowest)
        states = np.transpose([np.interp(times, path.times, column) for column in path.states.T])
        transient += [signals(x, u) for x in states]
        steady.append(signals(path.states[-1], u) if path.settles else transient[-1])
    spread, excursion = (
        np.ptp([row for row in rows if np.isfinite(row).all()], axis=0)
        for rows in (steady, transient)
    )
    # A level under integral control moves only during transients, so use its excursion. A signal
    # that no input moves gets a spread from its magnitude.
    spread = np.where(spread < _TRANSIENT_SHARE * excursion, excursion, spread)
    spread = np.maximum(spread, 1e-3 * np.abs(at_start))
    spread = np.where(spread > 0, spread, 1.0)
    states = spread[:size]
    integrators = integrating_modes(state_matrix * states[None] / states[:, None])
    return Scales(states, spread[size:-1], float(spread[-1]), slowest, integrators)


def limit_spreads(model: Model) -> Float[np.ndarray, " limits"]:
    """Returns the spread of each soft limit's signal."""
    scales = measure_scales(model)
    return np.abs(model.model.soft_limits.selection) @ np.concatenate(
        [scales.states, scales.outputs]
    )


def sensor_noise(model: Model) -> Float[np.ndarray, " outputs"]:
    """Returns the noise that estimators assume. They divide by it, so zero is made a tiny value."""
    stated = np.array([signal.noise for signal in model.outputs], float)
    return (
        stated if stated.all() else np.where(stated, stated, _EXACT * measure_scales(model).outputs)
    )


def limit_noise(model: Model) -> Float[np.ndarray, " limits"]:
    """Returns the sensor noise of each soft limit, or a thousandth of its spread if it has none."""
    scales, stated = measure_scales(model), [signal.noise for signal in model.outputs]
    noise = np.append(1e-3 * scales.states, np.where(stated, stated, 1e-3 * scales.outputs))
    return np.abs(model.model.soft_limits.selection) @ noise


def exceeds_noise(model: Model, violations: Any) -> Any:
    """Returns a mask of the `violations` that noise cannot explain. The last axis is the limits."""
    return violations > _TOLERATED * limit_noise(model).reshape(*[1] * (violations.ndim - 1), -1)


class Units(NamedTuple):
    """The units in which the solver works: powers of two, and 1 for quantities of ordinary size."""

    states: Float[np.ndarray, " states"]
    inputs: Float[np.ndarray, " inputs"]
    soft_limits: Float[np.ndarray, " limits"]
    shared_limits: Float[np.ndarray, " shared"]
    profit: float


def solver_units(model: Model) -> Units:
    def unit(size: np.ndarray) -> np.ndarray:
        extreme = (size > _ORDINARY) | ((size > 0) & (size < 1 / _ORDINARY))
        return np.exp2(np.round(np.log2(np.where(extreme, size, 1.0))))

    scales, limits = measure_scales(model), model.input_limits
    sizes = scales.states, limits.width, limit_spreads(model), np.abs(limits.matrix) @ limits.width
    return Units(*map(unit, sizes), profit=float(unit(np.array(scales.profit))))
