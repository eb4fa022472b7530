"""The compiled closed loop under every training: act, step the plant, observe and learn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxrl_mpc.rl.agent import Agent, Controller, LearningSignal, masked
from jaxrl_mpc.rl.environment import AbstractEnvironment, State

Batch = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Maps a function over the first axis of its arguments, like `jax.vmap`."""


class Run(NamedTuple):
    """One of the parallel episodes."""

    state: State
    controller: Controller


def alone(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap` for a batch of one, whose branches stay branches."""

    def run(*batched: Any) -> Any:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batched)))

    return run


def padded_length(agent: Agent, steps: int) -> int:
    """An episode runs whole batches. The samples beyond its end teach nothing."""
    block = min(agent.batch, steps)
    return -(-steps // block) * block


def run_samples(
    agent: Agent,
    env: AbstractEnvironment,
    learner: Any,
    runs: Run,
    draws: tuple[PyTree, PyTree],
    record: Callable[[Any, Run, Array, LearningSignal], PyTree],
    steps: Int[ArrayLike, ""],
    batch: Batch = jax.vmap,
    device_axis: str | None = None,
) -> tuple[Any, Run, PyTree]:
    """Run parallel episodes of so many `steps`, which may be traced, with a fast step per batch.

    The `draws` are the agent's and the environment's. They and the records have an axis of episodes
    and one of samples. Devices along `device_axis` share the learner.
    """
    parallel, length = jax.tree.leaves(draws)[0].shape[:2]
    block = min(agent.batch, length)

    def sample(learner: Any, run: Run, given: tuple[Array, tuple]) -> tuple[Run, Any]:
        k, (key, chance) = given
        action, controller = agent.act(learner, run.controller, env.observation(run.state), key)
        state, cost = env.advance(chance, run.state, action)
        ended = jnp.asarray(False)
        controller, signal = agent.observe(learner, controller, cost, env.observation(state), ended)
        run, signal = (
            Run(state, controller),
            masked(signal._replace(valid=signal.valid & (k < steps))),
        )
        return run, (signal, record(learner, run, cost, signal))

    def run_block(carry: tuple[Any, Run], given: tuple[Array, tuple]) -> tuple[Any, Any]:
        (learner, runs), (times, draws) = carry, given

        def follow(run: Run, draws: tuple) -> tuple[Run, Any]:
            return jax.lax.scan(lambda *now: sample(learner, *now), run, (times, draws))

        runs, (signals, records) = batch(follow)(runs, draws)
        signals = jax.tree.map(lambda x: x.reshape(parallel * block, *x.shape[2:]), signals)
        if device_axis is not None:
            signals = jax.lax.all_gather(signals, device_axis, tiled=True)
        new = agent.fast_step(learner, signals)
        return (new, carried_over(agent, learner, new, runs)), records

    def unless_over(carry: tuple[Any, Run], given: tuple[Array, tuple]) -> tuple[Any, Any]:
        traced = jax.jit(run_block)
        none = jax.tree.map(jnp.zeros_like, traced.eval_shape(carry, given)[1])
        return jax.lax.cond(given[0][0] < steps, traced, lambda same, _: (same, none), carry, given)

    def by_block(x: Array) -> Array:
        return x.reshape(parallel, length // block, block, *x.shape[2:]).swapaxes(0, 1)

    def by_episode(x: Array) -> Array:
        return x.swapaxes(0, 1).reshape(parallel, length, *x.shape[3:])

    blocks = jnp.arange(length).reshape(-1, block), jax.tree.map(by_block, draws)
    body = run_block if isinstance(steps, int) else unless_over
    (learner, runs), records = jax.lax.scan(body, (learner, runs), blocks)
    return learner, runs, jax.tree.map(by_episode, records)


def carried_over(agent: Agent, old: Any, new: Any, runs: Run) -> Run:
    moved = jax.vmap(lambda controller: agent.carry_over(old, new, controller))(runs.controller)
    return runs._replace(controller=moved)
