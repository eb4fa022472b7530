"""What every state estimator is."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.process.analysis.response import find_rest
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Inputs, Outputs, States

_LEAST_SAMPLES_TO_REST = 200
_START_UNCERTAINTY = 10.0  # samples' worth of process noise
_UNSETTLED = 0.3  # of each state's spread


class Estimate(NamedTuple):
    """A belief about the state.

    Attributes:
        state: In the order and units of the case's states. Dead times and unmeasured
            disturbances add more after those.
        covariance: Of its error. The live controller judges new readings by it.
        memory: Any pytree of arrays that the estimator wants to carry along.
    """

    state: States
    covariance: Float[Array, "states states"]
    memory: PyTree[Array] = None


class Solve(NamedTuple):
    """How an estimator's own optimization ended. A solver's solution has the same attributes."""

    success: Bool[Array, ""]
    retried: Bool[Array, ""]
    iterations: Int[Array, ""]


class Estimator(eqx.Module):
    """Turns readings into a state. Subclass it and write `update`, as a pure JAX function."""

    def start(self, predictor: Predictor, inputs: Inputs) -> Estimate:
        """The belief before any reading: by default the `predictor` at rest under `inputs`."""
        model, policy = predictor.model, predictor.policy
        samples, deviation = _LEAST_SAMPLES_TO_REST, _START_UNCERTAINTY * policy.process_noise
        if policy.tuning is not None:
            slowest = measure_scales(model).time_constant
            samples = max(samples, round(10 * slowest))
            deviation += max(_START_UNCERTAINTY, slowest) * policy.tuning.model_error
        rest = find_rest(model)
        state = jnp.asarray(model.start_state if rest.attracts else rest.state)
        if rest.attracts:
            step = predictor.plain.step
            state = jax.lax.fori_loop(0, samples, lambda _, x: step(x, inputs), state)
        else:
            # The inputs do not tell where a level stands.
            state = model.with_past(state, inputs)
            deviation += _UNSETTLED * measure_scales(model).states * model.dynamic
        state, deviation = predictor.extended(state, deviation, inputs)
        return Estimate(state, variances(deviation))

    @abc.abstractmethod
    def update(
        self, predictor: Predictor, estimate: Estimate, inputs: Inputs, measured: Outputs
    ) -> Estimate:
        """The belief one sample later.

        Args:
            predictor: The model, at the disturbance that held during the sample.
            estimate: The belief at the sample's start.
            inputs: What was applied during the sample.
            measured: The outputs at its end. NaN marks one that is missing.
        """

    def last_solve(self, estimate: Estimate) -> Solve | None:
        """How the optimization behind `estimate` ended, if any, so that a failure is reported."""
        return None


class NoEstimator(Estimator):
    """For a controller that is told the state, or needs none."""

    def update(
        self, predictor: Predictor, estimate: Estimate, inputs: Inputs, measured: Outputs
    ) -> Estimate:
        return estimate


def variances(deviations: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The covariance of independent errors."""
    return jnp.eye(len(deviations)) * deviations[None] ** 2
