"""Which inputs, disturbances and parameters belong to which of a model's declared blocks.

States and inputs declare their blocks. Outputs, disturbances and parameters are assigned by the
values of the model's Jacobian, which works for any model. The result shapes what is learned. The
solver needs zeros that hold everywhere, and gets them from `xla/scalar/dependence.py`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrl_mpc.process.model import Model
from jaxrl_mpc.process.model_parameters import ModelValues


class Sparsity(NamedTuple):
    """Each entry is true if its row and column share a block. Signals are states, then outputs."""

    signal_states: Bool[np.ndarray, "signals states"]
    signal_inputs: Bool[np.ndarray, "signals inputs"]
    signal_disturbances: Bool[np.ndarray, "signals disturbances"]
    parameter_disturbances: dict[str, Bool[np.ndarray, "... disturbances"]]


@functools.lru_cache(maxsize=32)
def find_sparsity(model: Model) -> Sparsity:
    n, start = len(model.states), model.model_parameters.start
    signals, disturbances = n + len(model.outputs), len(model.disturbances)
    labels = np.array([signal.block for signal in (*model.states, *model.inputs)])
    if len(set(labels)) == 1:
        return Sparsity(
            np.ones((signals, n), bool),
            np.ones((signals, len(model.inputs)), bool),
            np.ones((signals, disturbances), bool),
            {name: np.ones((*value.shape, disturbances), bool) for name, value in start.items()},
        )

    def equations(z: Array, d: Array, values: ModelValues) -> Array:
        given = z[:n], z[n:], d, values
        return jnp.append(model.drift(*given), model.predict_outputs(*given))

    # The point lies a little off the start, where a derivative may be zero by coincidence.
    generator = np.random.default_rng(0)
    point = jax.tree.map(
        lambda x: x + 0.01 * np.where(x == 0, 1, x) * generator.uniform(0.5, 1, x.shape),
        (np.append(model.start_state, model.start_inputs), model.start_disturbances, start),
    )
    jacobians = jax.jit(jax.jacfwd(equations, (0, 1, 2))).lower(*point).compile()(*point)
    by_variable, by_disturbance, by_value = jax.tree.map(lambda j: np.asarray(j) != 0, jacobians)
    member = labels[:, None] == np.unique(labels)[None]
    blocks = np.vstack([member[:n], by_variable[n:] @ member])
    disturbed = blocks.T @ by_disturbance
    return Sparsity(
        blocks @ member[:n].T,
        blocks @ member[n:].T,
        blocks @ disturbed,
        {name: np.moveaxis(j, 0, -1) @ blocks @ disturbed for name, j in by_value.items()},
    )
