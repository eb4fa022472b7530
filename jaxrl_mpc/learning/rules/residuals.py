"""The errors whose squares `LeastSquares` minimizes. Each is in units of its noise."""

import abc
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxrl_mpc.control.estimators.ekf import kalman_step
from jaxrl_mpc.control.estimators.estimator import Estimate
from jaxrl_mpc.control.loop import SolveCounts
from jaxrl_mpc.control.observer import observer_of
from jaxrl_mpc.control.policy import MODEL_MODIFIERS, Parameters
from jaxrl_mpc.learning.rules.coordinates import WEIGHTS, Coordinates, Flat
from jaxrl_mpc.learning.rules.temporal_difference import stride
from jaxrl_mpc.learning.transition import Bellman, Situation, Transition
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Disturbances, Model, Outputs, States
from jaxrl_mpc.rl.agent import is_finite
from jaxrl_mpc.rl.agents.mpc import td_error
from jaxrl_mpc.solver import select

MODEL_GROUPS = ("model", *MODEL_MODIFIERS)
RTO_GROUPS = ("profit_gradient", "gradient_schedule")
COST_GROUPS = ("value_bias", "value_schedule", *WEIGHTS)


class Errors(NamedTuple):
    """NaN marks an error that this transition does not show.

    `transient` is how large each would be if the model's dynamics were wholly wrong.
    """

    values: Float[Array, " errors"]
    jacobian: Float[Array, "errors parameters"]
    transient: Float[Array, " errors"]
    td_error: Float[Array, ""] | None = None
    counts: SolveCounts | None = None


class Residual(eqx.Module):
    """`groups` are those that it teaches. If it is `white`, a bias shows a change of the plant."""

    groups: eqx.AbstractVar[tuple[str, ...]]
    white: ClassVar[bool] = False

    @abc.abstractmethod
    def size(self, model: Model) -> int:
        """How many errors a transition of this `model` has."""

    def start_trace(self, coordinates: Coordinates, situation: Situation) -> PyTree[Array]:
        """What it carries between samples, for the rule's `coordinates` and first `situation`."""
        return None

    @abc.abstractmethod
    def __call__(
        self, coordinates: Coordinates, transition: Transition, trace: PyTree[Array]
    ) -> tuple[Errors, PyTree[Array]]: ...


def held_disturbance(transition: Transition) -> Disturbances:
    """The controller assumes that d holds, so a change of d is no error of its value."""
    return transition.disturbance


def next_disturbance(transition: Transition) -> Disturbances:
    return transition.next_disturbance


def residual_gradient(values: Bellman, discount: Array) -> Parameters:
    return values.gradient(-1.0, discount)


def semi_gradient(values: Bellman, discount: Array) -> Parameters:
    return values.gradient(-1.0, 0.0)


class TDError(Residual):
    """τ = cost + γ·V(s') − Q(s, a).

    It takes two solves, so on a slow plant it is taken only about 30 times per time constant.

    Attributes:
        groups: The parameter groups that it teaches.
        disturbance: Gives the `d` of V(s') for a transition.
        gradient: Gives the direction in which τ grows.
    """

    groups: tuple[str, ...] = COST_GROUPS
    disturbance: Callable[[Transition], Disturbances] = held_disturbance
    gradient: Callable[[Bellman, Array], Parameters] = residual_gradient

    def size(self, model: Model) -> int:
        return 1

    def start_trace(self, coordinates: Coordinates, situation: Situation) -> Array | None:
        """The samples until the next is due, if not all are."""
        return jnp.zeros((), int) if stride(situation.model) > 1 else None

    def __call__(
        self, coordinates: Coordinates, transition: Transition, trace: Array | None
    ) -> tuple[Errors, Array | None]:
        errors = functools.partial(self._errors, coordinates, transition)
        if trace is None:
            return errors(), None
        missing, row = jnp.full(1, jnp.nan, float), jnp.zeros((1, coordinates.size))
        none = Errors(missing, row, jnp.zeros(1), missing[0], SolveCounts.zero())
        return jax.lax.cond(trace == 0, errors, lambda: none), (trace - 1) % stride(
            transition.model
        )

    def _errors(self, coordinates: Coordinates, transition: Transition) -> Errors:
        if set(self.groups) <= set(COST_GROUPS):
            transition = replace(transition, retargeted=False)  # They cannot move the target.
        values, discount = (
            transition.bellman(self.disturbance(transition)),
            transition.policy.discount,
        )
        error = td_error(transition.cost, discount, values.next_value, values.action_value)
        by_group = self.gradient(values, discount).groups()
        row = coordinates.gradient({name: by_group[name] for name in self.groups})
        noise = transition.model.design.profit_noise
        return Errors(error[None] / noise, row[None] / noise, jnp.zeros(1), error, values.counts)


class _Filter(NamedTuple):
    estimate: Estimate
    sensitivity: Float[Array, "states parameters"]
    position: Flat
    """Of the parameters that the estimate belongs to."""


class PredictionError(Residual):
    """Each measured output less its prediction one sample before.

    This is the recursive prediction-error method (Ljung and Söderström, 1983). It runs a Kalman
    filter of its own, and follows how the estimate depends on the parameters, so it works beside
    any estimator.

    Attributes:
        groups: The parameter groups that it teaches.
    """

    groups: tuple[str, ...] = MODEL_GROUPS
    white: ClassVar[bool] = True

    def size(self, model: Model) -> int:
        return len(model.outputs)

    def start_trace(self, coordinates: Coordinates, situation: Situation) -> _Filter:
        estimate = situation.before.estimate._replace(memory=None)
        sensitivity = jnp.zeros((estimate.state.size, coordinates.size))
        return _Filter(estimate, sensitivity, coordinates.position(situation.policy.parameters))

    def __call__(
        self, coordinates: Coordinates, transition: Transition, trace: _Filter
    ) -> tuple[Errors, _Filter]:
        model, policy, u, d = (
            transition.model,
            transition.policy,
            transition.action,
            transition.disturbance,
        )
        position = coordinates.position(policy.parameters)
        # Where the filter would be, had it always had the present parameters.
        x = trace.estimate.state + trace.sensitivity @ (position - trace.position)

        def predict(x: States, groups: dict[str, Any]) -> tuple[States, Outputs]:
            predictor = observer_of(model, policy.with_parameters(**groups), d)
            x_next = predictor.step(x, u)
            return x_next, predictor.readings(x_next, u)

        def linearized() -> Any:
            groups = {name: getattr(policy.parameters, name) for name in self.groups}
            before = trace.estimate._replace(state=x)
            filtered = kalman_step(observer_of(model, policy, d), before, u, transition.measured)
            return filtered, jax.jacrev(predict, (0, 1))(x, groups)

        (estimate, correction), jacobians = linearized()
        of_state, of_outputs = (
            by_state @ trace.sensitivity + jax.vmap(coordinates.gradient)(by_groups)
            for by_state, by_groups in jacobians
        )
        new = _Filter(estimate, of_state - correction.gain @ of_outputs, position)
        fresh = self.start_trace(coordinates, replace(transition, before=transition.after))
        noise = jnp.sqrt(correction.innovation_variance)
        errors = jnp.where(jnp.isfinite(transition.measured), correction.innovation, jnp.nan)
        scales, slowest = measure_scales(model), model.design.time_constant
        moving = estimate.state - correction.gain @ correction.innovation - x
        moving = moving[: len(model.states)] * model.dynamic
        transient = slowest * jnp.max(jnp.abs(moving) / scales.states) * scales.outputs
        found = Errors(errors / noise, -of_outputs / noise[:, None], transient / noise)
        return found, select(is_finite(new), new, fresh)
