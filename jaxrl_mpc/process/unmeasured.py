"""Unmeasured disturbances, and the random walk by which an estimator models them."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrl_mpc.process.analysis.response import find_rest, response_of
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Disturbances, Model

_FAST_TIME_CONSTANT = 5.0  # samples; no estimate needs to settle faster
_DRIFT = 0.03  # of a disturbance's size, per sample, in a fast plant
_SHARE_OF_SPREAD = 0.3


def unmeasured(model: Model) -> list[int]:
    """Returns the indices of the unmeasured disturbances."""
    return [index for index, signal in enumerate(model.disturbances) if not signal.measured]


def with_estimates(model: Model, d: Any, values: Float[ArrayLike, " _"]) -> Disturbances:
    """Returns `d` with the last entries of `values` in place of the unmeasured disturbances."""
    if not (hidden := unmeasured(model)):
        return d
    by_place = dict(zip(hidden, jnp.asarray(values)[-len(hidden) :], strict=True))
    return jnp.stack(
        [by_place[i] if i in by_place else d[i] for i in range(len(model.disturbances))]
    )


def with_starts(model: Model, d: Float[ArrayLike, "... _"]) -> Float[np.ndarray, "... _"]:
    """Returns all disturbances, with `start` for each unmeasured one that is NaN or left out."""
    d, hidden = np.asarray(d, float), unmeasured(model)
    if hidden and d.shape[-1] == len(model.disturbances) - len(hidden):
        d = np.insert(d, np.subtract(hidden, range(len(hidden))), np.nan, axis=-1)
    if not hidden or d.shape[-1] != len(model.disturbances):
        return d
    unknown = np.isnan(d) & np.broadcast_to(np.isin(range(d.shape[-1]), hidden), d.shape)
    return np.where(unknown, np.broadcast_to(model.start_disturbances, d.shape), d)


class DisturbancePrior(NamedTuple):
    """The standard deviations that an estimator assumes for each unmeasured disturbance.

    Attributes:
        size: The error of its initial estimate.
        drift: Its change per sample.
    """

    size: Float[np.ndarray, " unmeasured"]
    drift: Float[np.ndarray, " unmeasured"]


@functools.lru_cache(maxsize=32)
def disturbance_prior(model: Model) -> DisturbancePrior:
    """Returns the prior. Raises `ValueError` for a disturbance to which no output responds."""
    sizes, drifts = [], []
    for index in unmeasured(model):
        signal, scales = model.disturbances[index], measure_scales(model)
        gains = _gains(model, index)
        if not np.any(gains > 0):
            raise ValueError(
                f"{model.name}: no output responds to the unmeasured disturbance {signal.name}, "
                "so it cannot be estimated: add an output that does, or measure it"
            )
        size = np.ptp(signal.span) or _SHARE_OF_SPREAD / np.max(gains / scales.outputs)
        sizes.append(size)
        speed = min(_FAST_TIME_CONSTANT / scales.time_constant, 1)
        drifts.append(signal.drift or _DRIFT * size * speed**0.5)
    return DisturbancePrior(np.array(sizes), np.array(drifts))


def output_drift(model: Model) -> Float[np.ndarray, " outputs"]:
    """Returns the standard deviation of each output's drift per sample under the prior."""
    gains = np.reshape([_gains(model, i) for i in unmeasured(model)], (-1, len(model.outputs)))
    return np.linalg.norm(disturbance_prior(model).drift[:, None] * gains, axis=0)


def _gains(model: Model, index: int) -> Float[np.ndarray, " outputs"]:
    """Returns each output's response to a unit of the disturbance, over a few time constants."""
    response, n, signal = response_of(model), len(model.states), model.disturbances[index]
    rest, u, d = find_rest(model).state, model.start_inputs, model.start_disturbances
    change = 1e-4 * (np.ptp(signal.span) or abs(signal.start) or 1.0)
    moved, scales = d + change * (np.arange(d.size) == index), measure_scales(model)
    gains = np.zeros(len(model.outputs))
    # Try a second point too, since a flow that carries the disturbance may be zero at the start.
    for x, inputs in (
        (rest, u),
        (rest + 0.01 * scales.states, u + 0.01 * model.input_limits.width),
    ):
        direct = (response.signals(x, inputs, moved) - response.signals(x, inputs, d)) / change
        by_state = np.nan_to_num(response.jacobian(x, inputs, d)[:, :n])
        states = np.linalg.solve(0.3j / scales.time_constant * np.eye(n) - by_state[:n], direct[:n])
        gains = np.fmax(gains, np.abs(by_state[n:-1] @ states + direct[n:-1]))
    return gains
