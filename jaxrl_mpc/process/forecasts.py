"""The known future values of disturbances.

A forecast has a row for each sample after the present one, and a column for each disturbance that
is marked `forecast`. A horizon of N samples needs N − 1 rows.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrl_mpc.process.model import Disturbances, Model
from jaxrl_mpc.xla.eager import traced

Forecast = Float[Array, "horizon-1 forecasts"]
Series = Float[np.ndarray, " steps"]

_LONGEST_RECORD = 4000  # samples that are searched for a cycle
_LEAST_CORRELATION = 0.5  # the autocorrelation above which a signal counts as periodic


def forecast_columns(model: Model) -> list[int]:
    return [i for i, signal in enumerate(model.disturbances) if signal.forecast]


def forecast_names(model: Model) -> list[str]:
    return [signal.name for signal in model.disturbances if signal.forecast]


def held_forecast(model: Model, d: Disturbances, horizon: int) -> Forecast | None:
    """Returns a forecast that holds `d` constant, or None if the model has no forecasts."""
    columns = forecast_columns(model)
    return jnp.tile(jnp.stack([d[i] for i in columns]), (horizon - 1, 1)) if columns else None


def over_horizon(
    model: Model, d: Disturbances, forecast: Forecast
) -> Float[Array, "horizon disturbances"]:
    """Returns all disturbances from the present sample on. Those without a forecast stay at `d`."""
    known = dict(zip(forecast_columns(model), forecast.T, strict=True))
    later = [known.get(i, jnp.full(len(forecast), d[i])) for i in range(len(d))]
    return jnp.concatenate([d[None], jnp.stack(later, axis=1)])


def mean_ahead(model: Model, d: Disturbances, forecast: Forecast | None) -> Disturbances:
    """Returns the mean disturbances over the horizon, for which the RTO computes its target."""
    if forecast is None:
        return d
    d = jnp.asarray(d, float)
    return d + jnp.mean(over_horizon(model, d, forecast) - d[None], axis=0)


def read_ahead(model: Model, scenario: Any, step: Any, horizon: int) -> Any:
    """Returns the forecast at one or several steps of a scenario, whose last row is repeated."""
    if not (columns := forecast_columns(model)):
        return None
    rows = step[..., None] + np.arange(1, horizon).reshape((1,) * np.ndim(step) + (-1,))
    return scenario[:, np.array(columns)][rows.clip(max=len(scenario) - 1)]


def forecasts_along(
    model: Model, scenario: Float[np.ndarray, "steps disturbances"], horizon: int
) -> Float[np.ndarray, "steps horizon-1 forecasts"] | None:
    """Returns the forecast at each step of a scenario, which is extended by `continued`."""
    if not forecast_columns(model):
        return None
    return read_ahead(model, continued(model, scenario, horizon), np.arange(len(scenario)), horizon)


def continued(
    model: Model, scenario: Float[np.ndarray, "steps disturbances"], samples: int
) -> Float[np.ndarray, "steps+samples disturbances"]:
    """Extends a scenario. A periodic forecast repeats its cycle, and other signals stay constant.

    If the price cycle simply ended, the controller would empty its storage and seem to earn more.
    """
    longer = np.pad(scenario, ((0, samples), (0, 0)), mode="edge")
    for column in forecast_columns(model):
        if period := cycle_of(scenario[:, column]):
            longer[len(scenario) :, column] = np.resize(scenario[-period:, column], samples)
    return longer


def autocorrelation(values: Series) -> Series:
    """Returns the autocorrelation at lags up to half the record, or nothing for a constant signal.

    It is computed from the mean squared change over each lag.
    """
    values = values[-_LONGEST_RECORD:]
    if not np.ptp(values):
        return np.zeros(0)
    lags = range(1, len(values) // 2 + 1)
    changes = [0.0, *(np.mean((values[lag:] - values[:-lag]) ** 2) for lag in lags)]
    return 1 - np.array(changes) / (2 * values.var())


def cycle_of(values: Series) -> int | None:
    """Returns the period of a signal in samples, or None if the signal does not repeat itself."""
    correlation = autocorrelation(values)
    # Until the autocorrelation has fallen once, a high value shows only that the signal is smooth.
    lowest = np.minimum.accumulate(correlation)
    returns = np.where(correlation - lowest > _LEAST_CORRELATION, correlation, -1.0)
    if returns.max(initial=-1.0) < _LEAST_CORRELATION:
        return None
    peaks = returns >= np.append(returns[1:], -1.0)
    return int(np.argmax(peaks & (returns >= 0.8 * returns.max())))


def checked_series(name: str, given: Any, horizon: int) -> Series:
    """Checks one signal's forecast, and returns it up to the first gap beyond the horizon."""
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"the forecast of {name} has a value that is not a number") from None
    _check_length(name, values.shape, horizon)
    gaps = np.flatnonzero(~np.isfinite(values))
    if gaps.size and gaps[0] < horizon - 1:
        raise ValueError(
            f"the forecast of {name} has a gap: its value {gaps[0] + 1} is {values[gaps[0]]}"
        )
    return values[: gaps[0]] if gaps.size else values


def _check_length(name: str, shape: tuple[int, ...], horizon: int) -> None:
    if len(shape) != 1:
        raise ValueError(
            f"the forecast of {name} must be a list with a value for each sample after this one, "
            f"not of shape {shape}"
        )
    if shape[0] < horizon - 1:
        raise ValueError(
            f"the forecast of {name} is too short: its length is {shape[0]}, and a horizon of "
            f"{horizon} samples needs the {horizon - 1} values after this one"
        )


def by_name(model: Model, given: Any) -> dict[str, Any]:
    """Returns a user's forecasts as a dict, after checking that each name is marked `forecast`."""
    names = forecast_names(model)
    if not hasattr(given, "keys"):
        raise ValueError(
            f"forecast must map names ({', '.join(names) or 'there are none'}) to the values at "
            "the samples after this one"
        )
    given = dict(given)
    for name in (name for name in given if name not in names):
        raise ValueError(
            f"forecast: {name!r} is not a Disturbance(..., forecast=True); "
            f"those that are: {', '.join(names) or 'none'}"
        )
    return given


def as_forecast(
    model: Model, given: ArrayLike | Mapping[str, ArrayLike], horizon: int
) -> Forecast | None:
    """Converts an array, or series by name, to a forecast. They may be traced or too long."""
    names = forecast_names(model)
    if isinstance(given, jax.Array | np.ndarray) and given.shape[1:] == (len(names),):
        given = dict(zip(names, given.T, strict=True))
    series, columns = by_name(model, given), []
    for name in names:
        if (values := series.get(name)) is None:
            raise ValueError(f"forecast: {name} is missing")
        if not traced(values):
            values = checked_series(name, values, horizon)
        values = jnp.asarray(values, float)
        _check_length(name, values.shape, horizon)
        columns.append(values[: horizon - 1])
    return jnp.stack(columns, axis=1) if columns else None
