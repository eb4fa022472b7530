"""The base class of all state estimators."""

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
    """An estimate of the state.

    Attributes:
        state: The states, in the case's order and units. Dead times and unmeasured disturbances add
            more entries after those.
        covariance: The covariance of the estimate's error. The live controller uses it to detect
            outliers among new readings.
        memory: Any pytree of arrays that the estimator carries from one sample to the next.
    """

    state: States
    covariance: Float[Array, "states states"]
    memory: PyTree[Array] = None


class Solve(NamedTuple):
    """The outcome of an estimator's optimization. A solver's solution has the same attributes."""

    success: Bool[Array, ""]
    retried: Bool[Array, ""]
    iterations: Int[Array, ""]


class Estimator(eqx.Module):
    """Estimates the state from readings. Subclass it and write `update` as a pure JAX function."""

    def start(self, predictor: Predictor, inputs: Inputs) -> Estimate:
        """Returns the first estimate: by default the `predictor`'s steady state under `inputs`."""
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
            # The inputs do not determine an integrating or unstable state, so widen the prior.
            state = model.with_past(state, inputs)
            deviation += _UNSETTLED * measure_scales(model).states * model.dynamic
        state, deviation = predictor.extended(state, deviation, inputs)
        return Estimate(state, variances(deviation))

    @abc.abstractmethod
    def update(
        self, predictor: Predictor, estimate: Estimate, inputs: Inputs, measured: Outputs
    ) -> Estimate:
        """Returns the estimate one sample later.

        Args:
            predictor: The model, at the disturbance that held during the sample.
            estimate: The estimate at the start of the sample.
            inputs: The inputs that were applied during the sample.
            measured: The outputs at the end of the sample. NaN marks a missing reading.
        """

    def last_solve(self, estimate: Estimate) -> Solve | None:
        """Returns the outcome of the solve behind `estimate`, if any, so that failures count."""
        return None


class NoEstimator(Estimator):
    """Leaves the estimate unchanged, for a controller that is given the state or needs none."""

    def update(
        self, predictor: Predictor, estimate: Estimate, inputs: Inputs, measured: Outputs
    ) -> Estimate:
        return estimate


def variances(deviations: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Returns the covariance of independent errors with these standard deviations."""
    return jnp.eye(len(deviations)) * deviations[None] ** 2
