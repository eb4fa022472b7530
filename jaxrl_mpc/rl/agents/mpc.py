"""An MPC as policy π, value V and action value Q, with two solves for each sample."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrl_mpc.rl.agent import Agent, Learner, LearningSignal, is_finite
from jaxrl_mpc.solver import ControlSolution, select
from jaxrl_mpc.solver.transcription import ControlWarmStart
from jaxrl_mpc.xla.batching import repeat
from jaxrl_mpc.xla.eager import traced

Action = Float[Array, " inputs"]


def td_error(cost: Array, discount: Array, next_value: Array, action_value: Array) -> Array:
    """τ = L + γ·V(s') − Q(s, a)."""
    return cost + discount * next_value - action_value


class Value(NamedTuple):
    """V or Q, and its gradient, which is shaped like the floating-point arrays of θ."""

    value: Float[Array, ""]
    gradient: PyTree[Array]
    solved: Bool[Array, ""]


class Transition(NamedTuple):
    """One sample.

    Attributes:
        state: s, as the MPC gets it.
        action: a, as it was applied.
        noise: The standard normal numbers behind its exploration.
        cost: L, as the environment charged it.
        next_state: s'.
        next_action: π(s').
        discount: γ, or zero if the task has ended.
        value: V(s), with its `.value` and its `.gradient` by θ.
        action_value: Q(s, a), likewise.
        next_value: V(s'), likewise.
        warm_start: Of the plan from s.
    """

    state: PyTree[Array]
    action: Action
    noise: Float[Array, " draws"]
    cost: Float[Array, ""]
    next_state: PyTree[Array]
    next_action: Action
    discount: Float[Array, ""]
    value: Value
    action_value: Value
    next_value: Value
    warm_start: ControlWarmStart

    @property
    def td_error(self) -> Float[Array, ""]:
        """τ = L + γ·V(s') − Q(s, a)."""
        return td_error(self.cost, self.discount, self.next_value.value, self.action_value.value)


class _Controller(NamedTuple):
    """The plan from the present state, and from `act` on what was done with it."""

    state: PyTree[Array]
    inputs: Float[Array, "horizon inputs"]
    input_range: tuple[Action, Action]
    warm_start: ControlWarmStart
    value: Value
    failures: Int[Array, ""]
    action: Action
    noise: Float[Array, " draws"]
    action_value: Value
    trace: PyTree[Array]


class MPCAgent(Agent):
    """It acts by an MPC. A subclass says what to learn from, in `experience` and the two steps.

    The plan behind V(s') is the next sample's policy. If it fails, the last plan goes on.

    Attributes:
        mpc: `mpc(theta, state, **given)` hands `given` on to `solve_ocp`, and returns its plan.
        discount: γ. The MPC has to discount its own stages by it.
        exploration: The standard deviation of the noise on the first input: a number, one for each
            input, or a matrix that multiplies standard normal numbers. The action stays within the
            bounds. If the plan's other hard limits cannot be met after it, the noise is left out.
    """

    mpc: Callable[..., ControlSolution]
    discount: Float[Array, ""] = eqx.field(converter=lambda x: jnp.asarray(x, float))
    exploration: Float[Array, "..."] = eqx.field(converter=lambda x: jnp.asarray(x, float))

    def __check_init__(self) -> None:
        if not traced(self.discount) and (self.discount.ndim or not 0 <= float(self.discount) <= 1):
            raise ValueError(f"the discount must be a number from 0 to 1, not {self.discount}")
        if not traced(self.exploration) and not np.all(np.isfinite(self.exploration)):
            raise ValueError(f"the exploration must be finite, not {self.exploration}")

    def start_trace(self, learner: Learner) -> PyTree[Array]:
        """What `experience` carries from sample to sample, at the start of an episode."""
        return None

    @abc.abstractmethod
    def experience(
        self, learner: Learner, transition: Transition, trace: PyTree[Array]
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        """What the fast step gets of one `transition`, and the new `trace`.

        It teaches nothing if it is not finite, or if one of the sample's solves failed.
        """

    def policy(self, theta: PyTree, transition: Transition) -> Action:
        """π(s) for a `transition`, to be differentiated by `theta`."""
        return self._plan(theta, transition.state, warm_start=transition.warm_start).inputs[0]

    def start(self, learner: Learner, observation: PyTree, last: Any) -> _Controller:
        value, plan = self._value(learner.theta, observation)
        assert plan.input_range is not None
        self._check_hands_on(learner.theta, observation, plan)
        inputs = jnp.where(plan.success, plan.inputs, 0.0)
        noise = jnp.zeros(self._noise_matrix(inputs[0]).shape[1])
        planned = observation, inputs, plan.input_range, plan.warm_start, value
        failures = (~plan.success).astype(int)
        return _Controller(*planned, failures, inputs[0], noise, value, self.start_trace(learner))

    def act(
        self, learner: Learner, controller: _Controller, observation: PyTree, key: PRNGKeyArray
    ) -> tuple[Action, _Controller]:
        planned, noise = controller.inputs[0], jax.random.normal(key, controller.noise.shape)
        offset = self._noise_matrix(planned) @ noise

        def attempt(carry: tuple[Array, Action, Value]) -> tuple[Array, Action, Value]:
            action = jnp.clip(planned + (carry[0] == 0) * offset, *controller.input_range)
            given = {"first_input": action, "warm_start": controller.warm_start}
            return carry[0] + 1, action, self._value(learner.theta, observation, **given)[0]

        # Q has a solution only if all hard limits can still be met after the action.
        first = jnp.zeros((), int), planned, controller.value._replace(solved=jnp.asarray(False))
        _, action, q = repeat(lambda carry: (carry[0] < 2) & ~carry[2].solved, attempt, first)
        return action, controller._replace(action=action, noise=noise, action_value=q)

    def observe(
        self, learner: Learner, controller: Any, cost: Array, observation: PyTree, ended: Array
    ) -> tuple[_Controller, LearningSignal]:
        last: _Controller = controller
        value, plan = self._value(learner.theta, observation, warm_start=last.warm_start.shifted())
        # Nothing follows the end of a task, so the plan from there may well fail.
        after = select(ended, jax.tree.map(jnp.zeros_like, value)._replace(solved=ended), value)
        going_on = jnp.concatenate([last.inputs[1:], last.inputs[-1:]])
        inputs = jnp.where(plan.success, plan.inputs, going_on)
        transition = Transition(
            *(last.state, last.action, last.noise, cost, observation, inputs[0]),
            *(self.discount * ~ended, last.value, last.action_value, after, last.warm_start),
        )
        experience, trace = self.experience(learner, transition, last.trace)
        failed = ~last.action_value.solved + 1 * ~after.solved
        valid = (failed == 0) & last.value.solved & is_finite((cost, experience))
        controller = last._replace(
            state=observation,
            inputs=inputs,
            input_range=select(is_finite(observation), plan.input_range, last.input_range),
            warm_start=plan.warm_start,
            value=value,
            failures=0 * failed,
            trace=select(valid, trace, self.start_trace(learner)),
        )
        return controller, LearningSignal(
            experience, valid, transition.td_error, last.failures + failed
        )

    def _plan(self, theta: PyTree, state: PyTree, **given: Any) -> ControlSolution:
        plan = self.mpc(theta, state, **given)
        if not isinstance(plan, ControlSolution) or plan.input_range is None:
            raise ValueError("mpc(theta, state, **given) must return the whole plan of solve_ocp")
        return plan

    def _check_hands_on(self, theta: PyTree, state: PyTree, plan: ControlSolution) -> None:
        """Otherwise Q would be V, and exploration could break limits."""

        def action_value(action: Action) -> Array:
            return self._plan(theta, state, first_input=action, warm_start=plan.warm_start).value

        jaxpr = jax.make_jaxpr(action_value)(plan.inputs[0]).jaxpr
        if not any(used is jaxpr.invars[0] for equation in jaxpr.eqns for used in equation.invars):
            raise ValueError("mpc(theta, state, **given) must hand **given on to solve_ocp")

    def _value(self, theta: PyTree, state: PyTree, **given: Any) -> tuple[Value, ControlSolution]:
        def solve(theta: PyTree) -> tuple[Array, ControlSolution]:
            plan = self._plan(theta, state, **given)
            return plan.value, plan

        (value, plan), gradient = eqx.filter_value_and_grad(solve, has_aux=True)(theta)
        # A failed solve inside `mpc`, as for its target, shows only in the gradient.
        return Value(value, gradient, plan.success & is_finite(gradient)), plan

    def _noise_matrix(self, action: Action) -> Float[Array, "inputs draws"]:
        size = self.exploration
        if size.ndim > 2 or size.shape[:1] not in ((), action.shape):
            raise ValueError(f"exploration of shape {size.shape} does not fit {action.size} inputs")
        return size if size.ndim == 2 else jnp.diag(size * jnp.ones_like(action))
