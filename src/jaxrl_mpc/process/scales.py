"""How much a process's signals vary, so that no default depends on the user's units."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process.case import Case, Disturbances, Inputs, States
from jaxrl_mpc.process.model_parameters import ModelValues

_SAMPLES_TO_SETTLE = 200


class Scales(NamedTuple):
    """The spread of the model's steady states as each input crosses its range."""

    states: Float[np.ndarray, " states"]
    outputs: Float[np.ndarray, " outputs"]
    profit: float


def settle_model(case: Case, u: Inputs, d: Disturbances, model: ModelValues) -> States:
    """The model's state after a long time at constant `u` and `d`."""
    return jax.lax.fori_loop(
        0,
        _SAMPLES_TO_SETTLE,
        lambda _, x: case.predict_state(x, u, d, model),
        jnp.asarray(case.start_state),
    )


@functools.lru_cache(maxsize=32)
def measure_scales(case: Case) -> Scales:
    limits, start = case.input_limits, case.start_inputs
    alone = np.eye(len(start), dtype=bool)
    points = np.vstack(
        [start, *(np.where(alone, end, start) for end in (limits.lower, limits.upper))]
    )

    def steady(u: Inputs) -> Float[Array, " states+outputs+1"]:
        d = jnp.asarray(case.start_disturbances)
        model = jax.tree.map(jnp.asarray, case.model_parameters.start)
        x = settle_model(case, u, d, model)
        y = case.predict_outputs(x, u, d, model)
        return jnp.concatenate([x, y, jnp.reshape(case.profit(y, u, d), 1)])

    with jax.ensure_compile_time_eval():
        values = np.asarray(jax.jit(jax.vmap(steady))(points))
    finite = np.isfinite(values).all(axis=1)
    if not np.isfinite(values[0]).all():
        raise ValueError(
            f"{case.name}: the model is not finite when simulated at the starting inputs; "
            "check the equations and the states' starts, or raise substeps"
        )
    # A signal that no input moves falls back on its own size.
    spread = np.maximum(np.ptp(values[finite], axis=0), 1e-3 * np.abs(values[0]))
    spread = np.where(spread > 0, spread, 1.0)
    states = len(case.states)
    return Scales(spread[:states], spread[states:-1], float(spread[-1]))


def limit_spreads(case: Case) -> Float[np.ndarray, " limits"]:
    """The spread of the signal behind each soft limit."""
    scales = measure_scales(case)
    return np.abs(case.soft_limits.selection) @ np.concatenate([scales.states, scales.outputs])
