"""What the closed loop asks of an agent."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrl_mpc.solver.closure import numbers_as_arrays

Controller = PyTree[Array]


class Learner(eqx.Module):
    """All that an agent changes. It holds only arrays, although its parts may be networks.

    Attributes:
        theta: The parameters.
        memory: Whatever else the agent keeps, such as its optimizers' states.
    """

    _arrays: PyTree[Array]
    _others: PyTree = eqx.field(static=True)

    def __init__(self, theta: PyTree, memory: PyTree = None) -> None:
        self._arrays, others = eqx.partition(numbers_as_arrays((theta, memory)), eqx.is_array)
        leaves, structure = jax.tree.flatten(others)
        self._others = tuple(leaves), structure

    @property
    def theta(self) -> Any:
        """The parameters, as the pytree that training began with."""
        return self._whole[0]

    @property
    def memory(self) -> Any:
        """Whatever else the agent keeps."""
        return self._whole[1]

    @property
    def _whole(self) -> tuple[Any, Any]:
        return eqx.combine(self._arrays, self._others[1].unflatten(self._others[0]))


class LearningSignal(NamedTuple):
    """What one sample teaches.

    Attributes:
        experience: Any arrays for the fast step, in which they are zero unless `valid`.
        valid: Whether it teaches anything.
        td_error: For the log; NaN if there is none.
        failed_solves: For the log.
    """

    experience: PyTree[Array]
    valid: Bool[Array, ""]
    td_error: Float[Array, ""]
    failed_solves: Int[Array, ""]


class Agent(eqx.Module):
    """A controller and the way in which it learns, as pure methods.

    Parallel episodes share one `learner`. Each has a `controller` of its own, which is all that
    passes from one sample to the next, and sees its own `observation`.

    Attributes:
        batch: The samples of each episode from one fast step to the next.
    """

    batch: int = eqx.field(static=True, default=10, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.batch, int) or self.batch < 1:
            raise ValueError(f"batch must be a whole number from 1, not {self.batch!r}")

    def check(self, theta: PyTree) -> None:
        """Raise a `ValueError` if training cannot start from `theta`. It is skipped under `jit`."""

    def init(self, theta: PyTree) -> Any:
        """The learner that starts from `theta`."""
        return Learner(theta)

    def parameters(self, learner: Any) -> PyTree:
        """The parameters that it has reached."""
        return learner.theta

    @abc.abstractmethod
    def start(self, learner: Any, observation: PyTree, last: Controller | None) -> Controller:
        """Begin an episode. `last` ended the one before, and is None or zeros before the first."""

    @abc.abstractmethod
    def act(
        self, learner: Any, controller: Controller, observation: PyTree, key: PRNGKeyArray
    ) -> tuple[Array, Controller]:
        """The action, explored with `key`."""

    @abc.abstractmethod
    def observe(
        self, learner: Any, controller: Controller, cost: Array, observation: PyTree, ended: Array
    ) -> tuple[Controller, LearningSignal]:
        """Take in the action's `cost`. If the task has `ended`, no cost follows this one."""

    def fast_step(self, learner: Any, signals: LearningSignal) -> Any:
        """The learner after the `signals` of a batch, which are stacked along a first axis."""
        return learner

    def slow_step(self, learner: Any) -> Any:
        """The learner after an episode."""
        return learner

    def carry_over(self, old: Any, new: Any, controller: Controller) -> Controller:
        """A controller after a step from the learner `old` to the `new` one."""
        return controller


def is_finite(tree: PyTree) -> Bool[Array, ""]:
    leaves = jax.tree.leaves(eqx.filter(numbers_as_arrays(tree), eqx.is_inexact_array))
    return jnp.isfinite(sum((jnp.sum(leaf) for leaf in leaves), jnp.zeros(())))


def masked(signals: LearningSignal) -> LearningSignal:
    """With zeros for the experience that is not valid, and NaN for its TD error."""

    def valid_rows(leaf: Array) -> Array:
        valid = jnp.expand_dims(signals.valid, range(jnp.ndim(signals.valid), leaf.ndim))
        return jnp.where(valid, leaf, jnp.zeros_like(leaf))

    experience = jax.tree.map(valid_rows, signals.experience)
    td_error = jnp.where(signals.valid, signals.td_error, jnp.nan)
    return signals._replace(experience=experience, td_error=td_error)
