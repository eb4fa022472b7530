"""The compiled closed loop: act, step the plant, observe and learn."""

import functools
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
    """The state of the plant and of the controller in one episode."""

    state: State
    controller: Controller


def alone(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map over a batch of one. Unlike `jax.vmap`, this never evaluates both sides of a `cond`."""

    def run(*batched: Any) -> Any:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batched)))

    return run


def padded_length(agent: Agent, steps: int) -> int:
    """Round `steps` up to whole batches. The extra samples are run, but not learned from."""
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
    """Run parallel episodes that share one learner, with a fast step after each batch of samples.

    Args:
        agent: The controller and its learning algorithm.
        env: The plant.
        learner: The agent's learner at the start.
        runs: The start of each episode, stacked along a first axis.
        draws: The random draws of the agent and of the environment, by episode and sample.
        record: Returns what to log of a sample, from the learner, the run, the cost and the signal.
        steps: The number of samples to learn from. It may be traced.
        batch: Maps a function over the episodes.
        device_axis: The name of an axis of devices whose episodes also share the learner.

    Returns:
        The learner and the runs at the end, and the records by episode and sample.
    """
    parallel, length = jax.tree.leaves(draws)[0].shape[:2]
    block = min(agent.batch, length)

    def run_sample(learner: Any, run: Run, inputs: tuple[Array, tuple]) -> tuple[Run, Any]:
        k, (key, env_draws) = inputs
        action, controller = agent.act(learner, run.controller, env.observation(run.state), key)
        state, cost = env.advance(env_draws, run.state, action)
        ended = jnp.asarray(False)
        controller, signal = agent.observe(learner, controller, cost, env.observation(state), ended)
        signal = masked(signal._replace(valid=signal.valid & (k < steps)))
        run = Run(state, controller)
        return run, (signal, record(learner, run, cost, signal))

    def run_block(carry: tuple[Any, Run], inputs: tuple[Array, tuple]) -> tuple[Any, Any]:
        """Run one batch of samples in every episode, and then take the fast step."""
        (learner, runs), (times, draws) = carry, inputs

        def in_episode(run: Run, draws: tuple) -> tuple[Run, Any]:
            return jax.lax.scan(functools.partial(run_sample, learner), run, (times, draws))

        runs, (signals, records) = batch(in_episode)(runs, draws)
        signals = jax.tree.map(lambda x: x.reshape(parallel * block, *x.shape[2:]), signals)
        if device_axis is not None:
            signals = jax.lax.all_gather(signals, device_axis, tiled=True)
        new = agent.fast_step(learner, signals)
        return (new, carried_over(agent, learner, new, runs)), records

    def run_or_skip_block(carry: tuple[Any, Run], inputs: tuple[Array, tuple]) -> tuple[Any, Any]:
        """Skip a block that begins after the last step, and record zeros for it."""
        run, first_step = jax.jit(run_block), inputs[0][0]
        zeros = jax.tree.map(jnp.zeros_like, run.eval_shape(carry, inputs)[1])
        return jax.lax.cond(first_step < steps, run, lambda same, _: (same, zeros), carry, inputs)

    def by_block(x: Array) -> Array:
        return x.reshape(parallel, length // block, block, *x.shape[2:]).swapaxes(0, 1)

    def by_episode(x: Array) -> Array:
        return x.swapaxes(0, 1).reshape(parallel, length, *x.shape[3:])

    blocks = jnp.arange(length).reshape(-1, block), jax.tree.map(by_block, draws)
    body = run_block if isinstance(steps, int) else run_or_skip_block
    (learner, runs), records = jax.lax.scan(body, (learner, runs), blocks)
    return learner, runs, jax.tree.map(by_episode, records)


def carried_over(agent: Agent, old: Any, new: Any, runs: Run) -> Run:
    """Adjust every episode's controller after the learner has changed from `old` to `new`."""
    adjusted = jax.vmap(lambda controller: agent.carry_over(old, new, controller))(runs.controller)
    return runs._replace(controller=adjusted)
