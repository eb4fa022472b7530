"""A plant as pure functions."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

State = PyTree[Array]


class AbstractEnvironment(eqx.Module):
    """The interface between a plant and the closed loop."""

    @abc.abstractmethod
    def observation(self, state: State) -> PyTree[Array]:
        """Return what the agent observes in this `state`."""

    @abc.abstractmethod
    def begin(
        self, key: PRNGKeyArray, last: State | None, episode: Int[Array, ""], steps: int
    ) -> tuple[State, PyTree[Array]]:
        """Return the first state of an episode, and the random draws for each of its `steps`.

        `episode` counts from zero, and `last` is the state in which the previous episode ended.
        """

    @abc.abstractmethod
    def advance(
        self, draws: PyTree[Array], state: State, action: Array
    ) -> tuple[State, Float[Array, ""]]:
        """Return the next state and the cost of one sample, given that sample's random `draws`."""


class Environment(AbstractEnvironment):
    """A plant as pure JAX functions.

    If a function is an Equinox module or a `jax.tree_util.Partial`, its arrays are passed as data,
    so changing their values causes no recompilation.

    Attributes:
        reset: `reset(key)` gives the state at the start of an episode, as any pytree.
        step: `step(key, state, action)` gives the next state, and the cost of the sample.
        observe: `observe(state)` gives the observation. By default this is the whole state.
    """

    reset: Callable[[PRNGKeyArray], State]
    step: Callable[[PRNGKeyArray, State, Array], tuple[State, Float[ArrayLike, ""]]]
    observe: Callable[[State], PyTree[Array]] = lambda state: state

    def observation(self, state: State) -> PyTree[Array]:
        return self.observe(state)

    def begin(
        self, key: PRNGKeyArray, last: State | None, episode: Int[Array, ""], steps: int
    ) -> tuple[State, PyTree[Array]]:
        reset_key, step_key = jax.random.split(key)
        state = jax.tree.map(jnp.asarray, self.reset(reset_key))
        return state, jax.random.split(step_key, steps)

    def advance(
        self, draws: PyTree[Array], state: State, action: Array
    ) -> tuple[State, Float[Array, ""]]:
        result = self.step(draws, state, action)
        if not isinstance(result, tuple) or len(result) != 2 or jnp.size(result[1]) != 1:
            raise ValueError("an environment's step must return the next state and one cost")
        before, after = (jax.tree.map(_type_and_shape, tree) for tree in (state, result[0]))
        if before != after:
            raise ValueError(f"reset gives a state of {before}, but step gives {after}")
        return result[0], jnp.asarray(result[1], float).reshape(())


def _type_and_shape(leaf: ArrayLike) -> str:
    return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"
