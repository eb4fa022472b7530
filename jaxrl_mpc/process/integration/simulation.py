"""The simulated plant.

Its state vector holds the process states, the past inputs that dead times still delay, the delayed
readings and, if there are lab samples, the number of samples so far. Where a function takes
`values`, they are the plant's true parameters.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrl_mpc.process.analysis.response import find_rest
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.dead_time import with_input_delays
from jaxrl_mpc.process.integration.algebraic import consistent, typical_sizes
from jaxrl_mpc.process.integration.integrators import Rate, Sizes
from jaxrl_mpc.process.integration.rosenbrock import integrate_stiff
from jaxrl_mpc.process.model import Disturbances, Inputs, IntegratedModel, Model, Outputs, States
from jaxrl_mpc.process.model_parameters import ModelValues, flat_values
from jaxrl_mpc.process.sensors import output_lines, sampled_outputs, shift_delayed_readings
from jaxrl_mpc.process.unmeasured import unmeasured

_SAMPLES_TO_SETTLE = 1e5


class PlantSample(NamedTuple):
    """The plant at the end of a sample. Only `measured` is for controllers and learners.

    A lab value is NaN unless it has just come in.
    """

    state: States
    measured: Outputs
    outputs: Outputs
    profit: Float[Array, ""]
    limit_violations: Float[Array, " limits"]


def true_values(case: Case, key: PRNGKeyArray | None = None) -> ModelValues:
    """The plant's true parameters. Random ones are drawn with `key`, or else are their means."""
    values = case.truth.model_parameters.start
    if key is not None and case.plant and callable(case.plant.parameters):
        values = values | flat_values(case.plant.parameters(key))
    return {name: jnp.asarray(value, float) for name, value in values.items()}


def _adaptive(
    rate: Rate, state: States, seconds: ArrayLike, share: float, typical: Sizes
) -> States:
    return integrate_stiff(rate, state, seconds, typical)


@functools.lru_cache(maxsize=32)
def _simulated(case: Case) -> Model:
    return with_input_delays(IntegratedModel.of(case.truth, lambda: _adaptive))


def advance_plant(
    case: Case,
    x: States,
    u: Inputs,
    d: Disturbances,
    seconds: ArrayLike,
    values: ModelValues | None = None,
) -> States:
    """The process states after `seconds` at constant `u` and `d`, or NaN if integration fails.

    Dead times are left out. For a plant in discrete time, only the steady state is exact.
    """
    truth, values = case.truth, values or true_values(case)
    typical = typical_sizes(truth.states)
    x = _adaptive(lambda state: truth.derivative(state, u, d, values), x, seconds, 1.0, typical)
    return consistent(truth.states, lambda state: truth.equations(state, u, d, values), x)


def start_plant(case: Case) -> tuple[States, float]:
    """The first process states, and the seconds to simulate for them to settle, which may be 0."""
    if (rest := find_rest(case.oracle.undelayed)).attracts:
        return jnp.asarray(case.truth.start_state), _SAMPLES_TO_SETTLE * case.sample_time
    # A plant with process noise is never at rest, so it begins at its declared start.
    return jnp.asarray(case.truth.start_state if case.process_noise else rest.state), 0.0


def settle_plant(
    case: Case, u: Inputs, d: Disturbances, values: ModelValues | None = None
) -> States:
    """The steady state that the plant reaches from its states' starting values, if any."""
    x, seconds = start_plant(case)
    if seconds:
        x = advance_plant(case, x, u, d, seconds, values)
    if plant_size(case) == x.size:
        return x
    past = output_lines(case.model).at_rest(plant_outputs(case, x, u, d, values))
    count = jnp.zeros(int(sampled_outputs(case).any()))
    return jnp.concatenate([_simulated(case).with_past(x, u), past, count])


def plant_size(case: Case) -> int:
    """The length of the plant's state vector."""
    sizes = len(_simulated(case).states), len(output_lines(case.model)), sampled_outputs(case).any()
    return int(sum(sizes))


def plant_outputs(
    case: Case, x: States, u: Inputs, d: Disturbances, values: ModelValues | None = None
) -> Outputs:
    """The plant's outputs without noise and without dead time."""
    return case.truth.predict_outputs(
        x[: len(case.truth.states)], u, d, values or true_values(case)
    )


def acting_inputs(case: Case, x: States, u: Inputs) -> Inputs:
    """The inputs that act on the plant after their dead times, if `u` was commanded last."""
    return _simulated(case).inputs_before(x, u)


def true_estimate(case: Case, x: States, d: Disturbances) -> States:
    """The estimate that a perfect estimator with the plant's own equations would hold."""
    known = x[: plant_size(case) - int(sampled_outputs(case).any())]
    return jnp.concatenate([known, *(d[index][None] for index in unmeasured(case))])


def noise_size(case: Case) -> int:
    """How many standard normal draws `sample_plant` takes."""
    return len(case.inputs) + len(case.outputs) + (case.process_noise is not None)


def reports_due(case: Case, now: ArrayLike, last: ArrayLike) -> Array:
    """Which outputs have a new reading since `last`. Both times are in samples from the start."""
    periods = np.array([max((s.every or 0) / case.sample_time, 1) for s in case.outputs])
    return jnp.floor(jnp.divide(now, periods) + 1e-9) > jnp.floor(jnp.divide(last, periods) + 1e-9)


def sample_plant(
    case: Case,
    x: States,
    u: Inputs,
    d: Disturbances,
    noise: Float[Array, " draws"],
    values: ModelValues | None = None,
) -> PlantSample:
    """Run the plant for one sample, with the noise of its actuators, states and sensors."""
    delivered = u + np.array([signal.noise for signal in case.inputs]) * noise[: u.size]
    plant, lines, given = (
        _simulated(case),
        output_lines(case.model),
        (delivered, d, values or true_values(case)),
    )
    before, past, count = jnp.split(x, np.cumsum([len(plant.states), len(lines)]).tolist())
    x = plant.predict_state(before, *given)
    if case.process_noise is not None:
        # The bits of the last normal draw are random enough to serve as a key.
        bits = jax.lax.bitcast_convert_type(jnp.asarray(noise)[-1], jnp.uint32)
        key = jax.random.wrap_key_data(jnp.resize(bits, (2,)), impl="threefry2x32")
        x = x.at[: len(case.truth.states)].add(jnp.asarray(case.process_noise(key)))
    outputs = plant.predict_outputs(x, *given)

    def outputs_at(share: float) -> Outputs:
        if share == 1:
            return outputs
        return plant.predict_outputs(plant.predict_state(before, *given, share=share), *given)

    past = shift_delayed_readings(case.model, past, outputs_at)
    measured = lines.oldest(past, outputs) if len(lines) else outputs
    sensors = np.array([signal.noise for signal in case.outputs])
    measured += sensors * noise[u.size : u.size + sensors.size]
    if count.size:
        measured = jnp.where(reports_due(case, count[0] + 1, count[0]), measured, jnp.nan)
    violation = jnp.maximum(case.truth.soft_limits.rows(x, outputs), 0.0)
    state = jnp.concatenate([x, past, count + 1])
    profit = case.profit(outputs, plant.inputs_before(x, delivered), d)
    return PlantSample(state, measured, outputs, profit, violation)
