"""Simulating the controller's model in open loop along recorded inputs, with derivatives."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process.analysis.response import find_rest
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.dead_time import DelayLines
from jaxrl_mpc.process.integration.integrators import Explicit
from jaxrl_mpc.process.model import PLAIN_STEPS, Disturbances, IntegratedModel, States
from jaxrl_mpc.process.model_parameters import ModelValues
from jaxrl_mpc.process.unmeasured import disturbance_prior, unmeasured

Vector = TypeVar("Vector", np.ndarray, Array)

# Samples go to the device in blocks of one size, so one compilation serves all logs.
_BLOCK_SAMPLES = 128
_SAMPLES_TO_SETTLE = 256


class Trajectory(NamedTuple):
    """Each sample's end state, and its outputs at the nodes.

    `sensitivity` is the outputs' derivative with respect to the fitted parameters and then the
    initial state. `transition` is the derivative of the end state with respect to the previous
    one, and `observation` is the derivative of the last outputs with respect to the end state.
    """

    states: Float[np.ndarray, "samples states"]
    outputs: Float[np.ndarray, "samples nodes outputs"]
    sensitivity: Float[np.ndarray, "samples nodes outputs parameters+states"]
    transition: Float[np.ndarray, "samples states states"]
    observation: Float[np.ndarray, "samples outputs states"]


def nodes_of(case: Case) -> Float[np.ndarray, " nodes"]:
    """Return the nodes of a sample, as fractions of its length.

    At a node, an integration step ends, a delayed input changes or a delayed output is read.
    """
    if case.step is not None:
        return np.array([0.0, 1.0])
    steps = case.integrator.steps if isinstance(case.integrator, Explicit) else PLAIN_STEPS
    changes = DelayLines(case.inputs, case.sample_time).fractions
    readings = 1 - np.array(DelayLines(case.outputs, case.sample_time).fractions)
    nodes = np.unique(np.concatenate([np.linspace(0, 1, steps + 1), changes, readings]))
    return nodes[np.diff(nodes, prepend=-1) > 1e-8]


class Model:
    """A case's model as a function of one vector, which holds the parameters in `names`.

    Its state is the case's state, followed by an offset on each unmeasured disturbance.
    """

    def __init__(self, case: Case, names: Sequence[str]) -> None:
        self.case, self.names = case, tuple(names)
        parameters = case.model_parameters
        self.start, self.scale = self.flatten(parameters.start), self.flatten(parameters.scale)
        self.lower, self.upper = self.flatten(parameters.lower), self.flatten(parameters.upper)

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the vector, such as `theta_top[0]`."""
        return [
            f"{name}{list(index) if index else ''}"
            for name in self.names
            for index in np.ndindex(self.case.model_parameters.start[name].shape)
        ]

    @property
    def state_scale(self) -> Float[np.ndarray, " states"]:
        state_spreads = measure_scales(self.case).states[: len(self.case.states)]
        return np.append(state_spreads, disturbance_prior(self.case.model).size)

    def flatten(self, values: Mapping[str, np.ndarray]) -> Float[np.ndarray, " parameters"]:
        return np.concatenate([np.zeros(0), *(np.ravel(values[name]) for name in self.names)])

    def unflatten(self, theta: Float[np.ndarray, " parameters"]) -> dict[str, np.ndarray]:
        return _by_name(self.case, self.names, theta)

    def run(
        self, theta: np.ndarray, state: np.ndarray, inputs: np.ndarray, disturbances: np.ndarray
    ) -> Trajectory:
        """Simulate from `state`, one sample per row of `inputs` and `disturbances`."""
        samples = len(inputs)
        carry = (state, np.eye(state.size, theta.size + state.size, theta.size))
        blocks = []
        for start in range(0, samples, _BLOCK_SAMPLES):
            rows = np.minimum(np.arange(start, start + _BLOCK_SAMPLES), samples - 1)
            carry, block = _run_block(
                self.case, self.names, theta, carry, inputs[rows], disturbances[rows]
            )
            blocks.append(block)
        return Trajectory(*(np.concatenate(part)[:samples] for part in zip(*blocks, strict=True)))

    def steady_state(
        self, theta: np.ndarray, u: np.ndarray, d: np.ndarray
    ) -> Float[np.ndarray, " states"]:
        """Return the steady state at `d` and the first row of `u`, if the model is stable."""
        offsets = np.zeros(len(unmeasured(self.case)))
        if not (rest := find_rest(self.case.undelayed)).attracts:
            return np.append(rest.state, offsets)
        held = np.tile(u[0], (_SAMPLES_TO_SETTLE, len(u), 1)), np.tile(d, (_SAMPLES_TO_SETTLE, 1))
        return self.run(theta, np.append(self.case.start_state, offsets), *held).states[-1]


def _by_name(case: Case, names: Sequence[str], theta: Vector) -> dict[str, Vector]:
    values, end = {}, 0
    for name in names:
        start = case.model_parameters.start[name]
        values[name] = theta[end : end + start.size].reshape(start.shape)
        end += start.size
    return values


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_block(
    case: Case,
    names: tuple[str, ...],
    theta: Float[Array, " parameters"],
    carry: tuple[States, Array],
    inputs: Float[Array, "samples nodes-1 inputs"],
    disturbances: Float[Array, "samples disturbances"],
) -> tuple[tuple[States, Array], tuple[Array, ...]]:
    fixed = {name: jnp.asarray(value) for name, value in case.model_parameters.start.items()}
    split, n, spans = theta.size, len(case.states), np.diff(nodes_of(case))
    offsets = np.eye(len(case.disturbances))[:, unmeasured(case)]

    one_step = IntegratedModel.of(case, lambda: replace(case.integrator, steps=1))

    def outputs_at(x: States, u: Array, d: Disturbances, values: ModelValues) -> Array:
        return case.predict_outputs(x[:n], u, d + offsets @ x[n:], values)

    def over_sample(point: Array, u: Array, d: Disturbances) -> tuple[tuple[Array, Array], ...]:
        values, x = fixed | _by_name(case, names, point[:split]), point[split:]

        def substep(x: States, part: Any) -> tuple[States, States]:
            given = x[:n], part[0], d + offsets @ x[n:], values
            return jnp.append(one_step.predict_state(*given, share=part[1]), x[n:]), x

        end, starts = jax.lax.scan(substep, x, (u, jnp.asarray(spans)))
        nodes, acted = jnp.concatenate([starts, end[None]]), jnp.concatenate([u[:1], u])
        outputs = jax.vmap(lambda x, u: outputs_at(x, u, d, values))(nodes, acted)
        return (end, outputs), (end, outputs)

    def sample(
        carry: tuple[States, Array], drive: tuple[Array, Disturbances]
    ) -> tuple[tuple[States, Array], tuple[Array, ...]]:
        x, x_sensitivity = carry
        point = jnp.concatenate([theta, x])
        (d_end, d_outputs), (end, outputs) = jax.jacfwd(over_sample, has_aux=True)(point, *drive)
        chain = jnp.concatenate([jnp.eye(split, point.size), x_sensitivity])
        values = fixed | _by_name(case, names, theta)
        observation = jax.jacfwd(outputs_at)(end, drive[0][-1], drive[1], values)
        record = (end, outputs, d_outputs @ chain, d_end[:, split:], observation)
        return (end, d_end @ chain), record

    return jax.lax.scan(sample, carry, (inputs, disturbances))
