"""The errors whose squares `LeastSquares` minimizes. Each is in units of its noise."""

import abc
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.estimators.ekf import kalman_step
from jaxrl_mpc.control.estimators.estimator import Estimate
from jaxrl_mpc.control.observer import observer_of
from jaxrl_mpc.control.policy import MODEL_MODIFIERS
from jaxrl_mpc.learning.rules.coordinates import Coordinates, Flat
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Model, Outputs, States
from jaxrl_mpc.rl.agent import is_finite
from jaxrl_mpc.solver import select

MODEL_GROUPS = ("model", *MODEL_MODIFIERS)


class Errors(NamedTuple):
    """The errors of one transition, each divided by the standard deviation of its noise.

    Attributes:
        values: The errors. NaN marks one that this transition does not show.
        jacobian: Their derivatives with respect to the rule's coordinates.
        transient: How large each error would be if the model's dynamics were wholly wrong.
    """

    values: Float[Array, " errors"]
    jacobian: Float[Array, "errors parameters"]
    transient: Float[Array, " errors"]


class Residual(eqx.Module):
    """A kind of error that is white noise if the model is right.

    `groups` names the parameter groups that are fitted to this error.
    """

    groups: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def size(self, model: Model) -> int:
        """Returns how many errors a transition of this `model` has."""

    def start_trace(self, coordinates: Coordinates, situation: Situation) -> PyTree[Array]:
        """Returns the first value of the state that is carried from sample to sample.

        It is for the rule's `coordinates` and the `situation` at the start of a trajectory.
        """
        return None

    @abc.abstractmethod
    def __call__(
        self, coordinates: Coordinates, transition: Transition, trace: PyTree[Array]
    ) -> tuple[Errors, PyTree[Array]]: ...


class _Filter(NamedTuple):
    estimate: Estimate
    sensitivity: Float[Array, "states parameters"]
    position: Flat
    """The parameters with which the estimate was made."""


class PredictionError(Residual):
    """The difference between each measured output and its prediction from one sample before.

    Minimizing it is the recursive prediction-error method (Ljung and Söderström, 1983). The
    predictions come from a separate Kalman filter, which also tracks how its estimate depends on
    the parameters. So it works whichever estimator the controller uses.

    Attributes:
        groups: The parameter groups that are fitted to this error.
    """

    groups: tuple[str, ...] = MODEL_GROUPS

    def size(self, model: Model) -> int:
        return len(model.outputs)

    def start_trace(self, coordinates: Coordinates, situation: Situation) -> _Filter:
        estimate = situation.before.estimate._replace(memory=None)
        sensitivity = jnp.zeros((estimate.state.size, coordinates.size))
        return _Filter(estimate, sensitivity, coordinates.position(situation.policy.parameters))

    def __call__(
        self, coordinates: Coordinates, transition: Transition, trace: _Filter
    ) -> tuple[Errors, _Filter]:
        model, policy = transition.model, transition.policy
        u, d = transition.action, transition.disturbance
        position = coordinates.position(policy.parameters)
        # To first order, this is the estimate that the present parameters would have given.
        x = trace.estimate.state + trace.sensitivity @ (position - trace.position)

        def predict(x: States, groups: dict[str, Any]) -> tuple[States, Outputs]:
            predictor = observer_of(model, policy.with_parameters(**groups), d)
            x_next = predictor.step(x, u)
            return x_next, predictor.readings(x_next, u)

        groups = {name: getattr(policy.parameters, name) for name in self.groups}
        before, observer = trace.estimate._replace(state=x), observer_of(model, policy, d)
        estimate, correction = kalman_step(observer, before, u, transition.measured)
        jacobians = jax.jacrev(predict, (0, 1))(x, groups)
        state_sensitivity, output_sensitivity = (
            by_state @ trace.sensitivity + jax.vmap(coordinates.gradient)(by_groups)
            for by_state, by_groups in jacobians
        )
        new = _Filter(estimate, state_sensitivity - correction.gain @ output_sensitivity, position)
        fresh = self.start_trace(coordinates, replace(transition, before=transition.after))
        noise = jnp.sqrt(correction.innovation_variance)
        errors = jnp.where(jnp.isfinite(transition.measured), correction.innovation, jnp.nan)
        scales, slowest = measure_scales(model), design_of(model).time_constant
        predicted_change = estimate.state - correction.gain @ correction.innovation - x
        predicted_change = predicted_change[: len(model.states)] * model.dynamic
        transient = slowest * jnp.max(jnp.abs(predicted_change) / scales.states) * scales.outputs
        result = Errors(errors / noise, -output_sensitivity / noise[:, None], transient / noise)
        return result, select(is_finite(new), new, fresh)
