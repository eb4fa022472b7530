"""The closed loop of `loop.py` as a Python loop, because JAX cannot trace Gymnasium."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxrl_mpc.rl.agent import Agent, Controller, LearningSignal, masked
from jaxrl_mpc.xla.batching import stacked
from jaxrl_mpc.xla.devices import on_cpu
from jaxrl_mpc.xla.eager import quick_filter_jit, traced

_ROUNDING = 1e-6  # the distance by which an action may lie outside the action space


@on_cpu
def train_on_host(
    agent: Agent,
    env: Any,
    learner: Any,
    key: PRNGKeyArray,
    record: Callable[..., PyTree],
    episodes: int,
    steps: int,
) -> tuple[Any, PyTree]:
    """Train on a Gymnasium environment, and return the learner and the records of all samples."""
    if not hasattr(getattr(env, "action_space", None), "low") or hasattr(env, "num_envs"):
        raise ValueError(
            "env must be an rl.Environment, or one Gymnasium environment whose actions are a Box"
        )
    if traced((agent, learner, key)):
        raise ValueError("a Gymnasium environment cannot run under jit or vmap: use rl.Environment")
    block = min(agent.batch, steps)
    seed, records = int(jax.random.randint(key, (), 0, 2**31 - 1)), []
    for _ in range(episodes):
        observation, controller, signals = None, None, []
        for step in range(1, steps + 1):
            if observation is None:
                # Gymnasium is seeded once, and draws later resets from its own generator.
                observation, seed = _as_floats(env.reset(seed=seed)[0]), None
                controller = _start(agent, learner, observation)
            count = np.array(len(records))
            action, controller = _act(agent, learner, controller, observation, key, count)
            observation, reward, ended, truncated, _ = env.step(_in_space(action, env.action_space))
            observation, cost = _as_floats(observation), np.array(-reward, float).reshape(())
            result = cost, observation, np.array(ended)
            controller, signal = _observe(agent, learner, controller, *result)
            signals.append(jax.tree.map(np.asarray, signal))
            records.append(record(learner, None, cost, signals[-1]))
            if ended or truncated:
                observation = None
            if len(signals) == block or step == steps:
                # Padding the last batch with invalid samples avoids a second compilation.
                signals += [jax.tree.map(np.zeros_like, signal)] * (block - len(signals))
                learner, controller = _learn(agent, learner, controller, stacked(signals))
                signals = []
        learner, _ = _learn(agent, learner, controller, None)
    return learner, jax.tree.map(lambda x: x.reshape(-1, steps, *x.shape[1:]), stacked(records))


@quick_filter_jit
def _start(agent: Agent, learner: Any, observation: PyTree) -> Controller:
    return agent.start(learner, observation, None)


@quick_filter_jit
def _act(
    agent: Agent,
    learner: Any,
    controller: Controller,
    observation: PyTree,
    key: Array,
    count: ArrayLike,
) -> tuple[Array, Controller]:
    return agent.act(learner, controller, observation, jax.random.fold_in(key, count))


@quick_filter_jit
def _observe(agent: Agent, *arguments: Any) -> tuple[Controller, LearningSignal]:
    controller, signal = agent.observe(*arguments)
    return controller, masked(signal)


@quick_filter_jit
def _learn(
    agent: Agent, learner: Any, controller: Controller, signals: LearningSignal | None
) -> Any:
    """Take the fast step on `signals`, or the slow step if there are none."""
    new = agent.slow_step(learner) if signals is None else agent.fast_step(learner, signals)
    return new, agent.carry_over(learner, new, controller)


def _as_floats(observation: PyTree) -> PyTree:
    """Copy the observation as floats, since an environment may reuse its buffer."""
    return jax.tree.map(lambda leaf: np.array(leaf, float), observation)


def _in_space(action: Array, space: Any) -> np.ndarray:
    """Convert an action for the environment, and refuse one outside the action space.

    If the environment clipped the action, the agent would learn from the effect of a different one.
    """
    if action.size != space.low.size:
        raise ValueError(f"the MPC has {action.size} inputs, but the actions are {space}")
    wanted = np.asarray(action).reshape(space.shape)
    allowed = np.clip(wanted, space.low, space.high)
    if not np.allclose(wanted, allowed, rtol=_ROUNDING, atol=_ROUNDING):
        raise ValueError(f"the action {wanted} is not in {space}: give the MPC these bounds")
    return allowed.astype(space.dtype)
