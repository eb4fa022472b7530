"""The value of a soft limit when a forecast makes it pay to shift the inputs in time."""

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.control.optimum import Optimum, spectral_radius
from jaxrl_mpc.process.analysis.response import find_rest, response_of
from jaxrl_mpc.process.analysis.scales import limit_spreads
from jaxrl_mpc.process.forecasts import forecast_columns
from jaxrl_mpc.process.model import Model

_LEAST_REACH = 0.01  # of a signal's spread; its limit does not restrain inputs that move it less


def arbitrage_multiplier(
    model: Model, optimum: Optimum, samples: int
) -> Float[np.ndarray, " limits"]:
    """Estimates the most that violating each limit by one unit for one sample can earn.

    A tank that is overfilled just before a price jumps, and emptied just after, violates its limit
    only briefly. The steady-state multiplier does not show this gain, and is often zero.
    """
    if not (columns := forecast_columns(model)):
        return np.zeros(len(model.soft_limits))
    n, width = len(model.states), model.input_limits.width
    # The response of the states and inputs to a pulse of each input across its range.
    pulses = [np.vstack([optimum.step[:, n:], np.eye(len(width))]) * width[None]]
    for _ in range(samples):
        pulses.append(np.pad(optimum.step[:, :n] @ pulses[-1][:n], ((0, len(width)), (0, 0))))
    # Feedback stabilizes an unstable mode, so its growth is divided out.
    growth = max(spectral_radius(optimum.step), 1.0)
    response = np.array(pulses) / growth ** np.arange(samples + 1)[:, None, None]

    rest, swing = find_rest(model).state, 0.0
    for column in columns:
        signal, ends = model.disturbances[column], np.tile(model.start_disturbances, (2, 1))
        ends[:, column] = (
            signal.span if np.ptp(signal.span) else np.multiply([0.5, 1.5], signal.start)
        )
        low, high = (response_of(model).jacobian(rest, model.start_inputs, d)[-1] for d in ends)
        swing += np.abs(np.nan_to_num(high - low) @ response).max(axis=0).sum()
    reach = np.abs(optimum.limits @ response).max(axis=0).sum(axis=1)
    return np.nan_to_num(swing / np.maximum(reach, _LEAST_REACH * limit_spreads(model)))
