"""The interface between an agent and the closed loop."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrl_mpc.solver.closure import numbers_as_arrays

Controller = PyTree[Array]
"""The state that an agent carries from one sample to the next, such as a warm start."""


class Learner(eqx.Module):
    """The state that learning changes.

    Its leaves are all arrays, so a loop can carry it. Anything else, such as the activation
    function of a network, is kept as static data.

    Attributes:
        theta: The parameters θ.
        memory: Any other state of the learning algorithm, such as that of its optimizers.
    """

    _arrays: PyTree[Array]
    _static: PyTree = eqx.field(static=True)

    def __init__(self, theta: PyTree, memory: PyTree = None) -> None:
        self._arrays, static = eqx.partition(numbers_as_arrays((theta, memory)), eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        self._static = tuple(leaves), structure

    @property
    def theta(self) -> Any:
        """The parameters, in the structure of the pytree that training began with."""
        return self._combined[0]

    @property
    def memory(self) -> Any:
        """Any other state of the learning algorithm."""
        return self._combined[1]

    @property
    def _combined(self) -> tuple[Any, Any]:
        leaves, structure = self._static
        return eqx.combine(self._arrays, structure.unflatten(leaves))


class LearningSignal(NamedTuple):
    """The data that one sample contributes to learning and to the log.

    Attributes:
        experience: Any arrays that the fast step needs. They are set to zero unless `valid`.
        valid: Whether the sample may be used for learning.
        td_error: The TD error for the log, or NaN if the agent has none.
        failed_solves: The number of solves that failed, for the log.
    """

    experience: PyTree[Array]
    valid: Bool[Array, ""]
    td_error: Float[Array, ""]
    failed_solves: Int[Array, ""]


class Agent(eqx.Module):
    """A controller and its learning algorithm, as pure methods.

    Training calls the methods in this order:

        learner = init(theta)
        for each episode:
            controller = start(...)
            for each sample:
                action, controller = act(...)
                controller, signal = observe(...)
                learner = fast_step(learner, signals)       after every `batch` samples
            learner = slow_step(learner)

    Parallel episodes share one `learner`. Each has its own `controller`, the state that passes from
    one sample to the next, and its own `observation`.

    Attributes:
        batch: The number of samples that an episode runs between two fast steps.
    """

    batch: int = eqx.field(static=True, default=10, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.batch, int) or self.batch < 1:
            raise ValueError(f"batch must be a whole number from 1, not {self.batch!r}")

    def check(self, theta: PyTree) -> None:
        """Raise a `ValueError` if training cannot start from `theta`. Not called under `jit`."""

    def init(self, theta: PyTree) -> Any:
        """Return the learner at the start of training, with the parameters `theta`."""
        return Learner(theta)

    def parameters(self, learner: Any) -> PyTree:
        """Return the learner's current parameters."""
        return learner.theta

    @abc.abstractmethod
    def start(self, learner: Any, observation: PyTree, last: Controller | None) -> Controller:
        """Return the controller at the start of an episode.

        `last` is the controller at the end of the previous episode. In the first episode it is None
        or all zeros.
        """

    @abc.abstractmethod
    def act(
        self, learner: Any, controller: Controller, observation: PyTree, key: PRNGKeyArray
    ) -> tuple[Array, Controller]:
        """Return the action and the updated controller. `key` is for the exploration noise."""

    @abc.abstractmethod
    def observe(
        self, learner: Any, controller: Controller, cost: Array, observation: PyTree, ended: Array
    ) -> tuple[Controller, LearningSignal]:
        """Take in the action's `cost` and the next `observation`.

        The result is the updated controller and the learning signal. `ended` marks a terminal
        state, after which there are no further costs.
        """

    def fast_step(self, learner: Any, signals: LearningSignal) -> Any:
        """Update the learner from a batch of `signals`, which are stacked along a first axis."""
        return learner

    def slow_step(self, learner: Any) -> Any:
        """Update the learner at the end of an episode."""
        return learner

    def carry_over(self, old: Any, new: Any, controller: Controller) -> Controller:
        """Adjust the controller after an update has changed the learner from `old` to `new`."""
        return controller


def is_finite(tree: PyTree) -> Bool[Array, ""]:
    """Return whether all floating-point numbers in the pytree are finite."""
    leaves = jax.tree.leaves(eqx.filter(numbers_as_arrays(tree), eqx.is_inexact_array))
    return jnp.isfinite(sum((jnp.sum(leaf) for leaf in leaves), jnp.zeros(())))


def masked(signals: LearningSignal) -> LearningSignal:
    """Set the experience of invalid samples to zero, and their TD errors to NaN."""

    def valid_rows(leaf: Array) -> Array:
        valid = jnp.expand_dims(signals.valid, range(jnp.ndim(signals.valid), leaf.ndim))
        return jnp.where(valid, leaf, jnp.zeros_like(leaf))

    experience = jax.tree.map(valid_rows, signals.experience)
    td_error = jnp.where(signals.valid, signals.td_error, jnp.nan)
    return signals._replace(experience=experience, td_error=td_error)
