"""A plant as pure functions."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

State = PyTree[Array]


class AbstractEnvironment(eqx.Module):
    """What the closed loop asks of a plant."""

    @abc.abstractmethod
    def observation(self, state: State) -> PyTree[Array]:
        """What the agent sees of a `state`."""

    @abc.abstractmethod
    def begin(
        self, key: PRNGKeyArray, last: State | None, episode: Int[Array, ""], steps: int
    ) -> tuple[State, PyTree[Array]]:
        """An `episode`'s first state, and from the `key` the random draws of each of its `steps`.

        The episode before ended in the state `last`.
        """

    @abc.abstractmethod
    def advance(
        self, draws: PyTree[Array], state: State, action: Array
    ) -> tuple[State, Float[Array, ""]]:
        """The state after this `state` and `action`, and the cost, under a sample's `draws`."""


class Environment(AbstractEnvironment):
    """A plant as pure JAX functions.

    New arrays in a function that is an Equinox module or a `jax.tree_util.Partial` compile nothing.

    Attributes:
        reset: `reset(key)` gives the state at the start of an episode, as any pytree.
        step: `step(key, state, action)` gives the next state, and the cost of the sample.
        observe: `observe(state)` gives what the agent sees of a state. By default it sees all.
    """

    reset: Callable[[PRNGKeyArray], State]
    step: Callable[[PRNGKeyArray, State, Array], tuple[State, Float[ArrayLike, ""]]]
    observe: Callable[[State], PyTree[Array]] = lambda state: state

    def observation(self, state: State) -> PyTree[Array]:
        return self.observe(state)

    def begin(
        self, key: PRNGKeyArray, last: State | None, episode: Int[Array, ""], steps: int
    ) -> tuple[State, PyTree[Array]]:
        first, others = jax.random.split(key)
        state = jax.tree.map(jnp.asarray, self.reset(first))
        return state, jax.random.split(others, steps)

    def advance(
        self, draws: PyTree[Array], state: State, action: Array
    ) -> tuple[State, Float[Array, ""]]:
        result = self.step(draws, state, action)
        if not isinstance(result, tuple) or len(result) != 2 or jnp.size(result[1]) != 1:
            raise ValueError("an environment's step must return the next state and one cost")
        before, after = (jax.tree.map(_kind, tree) for tree in (state, result[0]))
        if before != after:
            raise ValueError(f"reset gives a state of {before}, but step one of {after}")
        return result[0], jnp.asarray(result[1], float).reshape(())


def _kind(leaf: ArrayLike) -> str:
    return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"
