"""An MPC as the policy π, the value function V and the action-value function Q.

    V(s)    = the MPC's optimal cost from the state s
    π(s)    = the first input of that solution
    Q(s, a) = the MPC's optimal cost from s, with its first input fixed to a

Each sample takes two solves: `act` solves for Q(s, a), and `observe` for V(s'). The second solution
also gives π(s') for the next sample.
"""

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
    """A value of V or Q, and its gradient, which is shaped like the floating-point arrays of θ."""

    value: Float[Array, ""]
    gradient: PyTree[Array]
    solved: Bool[Array, ""]


class Transition(NamedTuple):
    """One sample (s, a, L, s'), with the MPC's values for it.

    Attributes:
        state: s, the observation that the MPC planned from.
        action: a, the applied input, including the exploration noise.
        noise: The standard normal numbers from which the exploration noise was made.
        cost: L, the cost that the environment returned.
        next_state: s'.
        next_action: π(s').
        discount: γ, or zero if s' is a terminal state.
        value: V(s), with its `.value` and its `.gradient` with respect to θ.
        action_value: Q(s, a), in the same form.
        next_value: V(s'), in the same form.
        warm_start: The MPC's solution at s, as a warm start for further solves.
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
    """The MPC's solution at the current state. `act` fills in the action, its noise and Q."""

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
    """An agent whose policy is an MPC.

    A subclass defines how it learns, by `experience` and by `fast_step` or `slow_step`. If a solve
    fails, the agent applies the next input of the last successful plan.

    Attributes:
        mpc: `mpc(theta, state, **given)` passes `given` on to `solve_ocp`, and returns its plan.
        discount: γ. The MPC has to discount its own stage costs by the same factor.
        exploration: The standard deviation of the noise on the first input: a number, one for each
            input, or a matrix that multiplies standard normal numbers. The action stays within the
            input bounds. If it would make the MPC infeasible, the noise is left out.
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
        """Return the initial trace, the state that `experience` carries from sample to sample."""
        return None

    @abc.abstractmethod
    def experience(
        self, learner: Learner, transition: Transition, trace: PyTree[Array]
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        """Return the data that the fast step needs from one `transition`, and the new `trace`.

        The sample is discarded if these data are not finite, or if one of its solves failed.
        """

    def policy(self, theta: PyTree, transition: Transition) -> Action:
        """Return π(s) at the state of `transition`, as a differentiable function of `theta`."""
        return self._plan(theta, transition.state, warm_start=transition.warm_start).inputs[0]

    def start(self, learner: Learner, observation: PyTree, last: Any) -> _Controller:
        value, plan = self._value(learner.theta, observation)
        assert plan.input_range is not None
        self._check_passes_on_given(learner.theta, observation, plan)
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
            attempts = carry[0]
            action = jnp.clip(planned + (attempts == 0) * offset, *controller.input_range)
            given = {"first_input": action, "warm_start": controller.warm_start}
            q, _ = self._value(learner.theta, observation, **given)
            return attempts + 1, action, q

        # a = π(s) + noise. If Q(s, a) has no solution, as when the hard limits cannot be met after
        # this action, a second attempt takes a = π(s). The attempts are iterations of one loop, so
        # that the solve is compiled only once.
        first = jnp.zeros((), int), planned, controller.value._replace(solved=jnp.asarray(False))
        _, action, q = repeat(lambda carry: (carry[0] < 2) & ~carry[2].solved, attempt, first)
        return action, controller._replace(action=action, noise=noise, action_value=q)

    def observe(
        self, learner: Learner, controller: Any, cost: Array, observation: PyTree, ended: Array
    ) -> tuple[_Controller, LearningSignal]:
        last: _Controller = controller
        value, plan = self._value(learner.theta, observation, warm_start=last.warm_start.shifted())
        # V(s') = 0 at a terminal state, whether or not the MPC has a solution there.
        terminal_value = jax.tree.map(jnp.zeros_like, value)._replace(solved=ended)
        next_value = select(ended, terminal_value, value)
        shifted_inputs = jnp.concatenate([last.inputs[1:], last.inputs[-1:]])
        inputs = jnp.where(plan.success, plan.inputs, shifted_inputs)
        transition = Transition(
            state=last.state,
            action=last.action,
            noise=last.noise,
            cost=cost,
            next_state=observation,
            next_action=inputs[0],
            discount=self.discount * ~ended,
            value=last.value,
            action_value=last.action_value,
            next_value=next_value,
            warm_start=last.warm_start,
        )
        experience, trace = self.experience(learner, transition, last.trace)
        failed = ~last.action_value.solved + 1 * ~next_value.solved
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
        signal = LearningSignal(experience, valid, transition.td_error, last.failures + failed)
        return controller, signal

    def _plan(self, theta: PyTree, state: PyTree, **given: Any) -> ControlSolution:
        plan = self.mpc(theta, state, **given)
        if not isinstance(plan, ControlSolution) or plan.input_range is None:
            raise ValueError("mpc(theta, state, **given) must return the whole plan of solve_ocp")
        return plan

    def _check_passes_on_given(self, theta: PyTree, state: PyTree, plan: ControlSolution) -> None:
        """Refuse an MPC that ignores `given`.

        With such an MPC, Q would equal V, and exploration could break the hard limits.
        """

        def action_value(action: Action) -> Array:
            return self._plan(theta, state, first_input=action, warm_start=plan.warm_start).value

        jaxpr = jax.make_jaxpr(action_value)(plan.inputs[0]).jaxpr
        if not any(used is jaxpr.invars[0] for equation in jaxpr.eqns for used in equation.invars):
            raise ValueError("mpc(theta, state, **given) must hand **given on to solve_ocp")

    def _value(self, theta: PyTree, state: PyTree, **given: Any) -> tuple[Value, ControlSolution]:
        """Solve the MPC for V, or for Q if `given` fixes the first input."""

        def solve(theta: PyTree) -> tuple[Array, ControlSolution]:
            plan = self._plan(theta, state, **given)
            return plan.value, plan

        (value, plan), gradient = eqx.filter_value_and_grad(solve, has_aux=True)(theta)
        # If an inner solve of `mpc` fails, such as that for its target, only the gradient shows it.
        return Value(value, gradient, plan.success & is_finite(gradient)), plan

    def _noise_matrix(self, action: Action) -> Float[Array, "inputs draws"]:
        """Return the matrix that turns standard normal numbers into exploration noise."""
        size = self.exploration
        if size.ndim > 2 or size.shape[:1] not in ((), action.shape):
            raise ValueError(f"exploration of shape {size.shape} does not fit {action.size} inputs")
        return size if size.ndim == 2 else jnp.diag(size * jnp.ones_like(action))
