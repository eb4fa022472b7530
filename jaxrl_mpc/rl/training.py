"""Training, and its log."""

import functools
import numbers
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrl_mpc.rl.agent import Agent, LearningSignal
from jaxrl_mpc.rl.environment import AbstractEnvironment
from jaxrl_mpc.rl.host import train_on_host
from jaxrl_mpc.rl.loop import Run, alone, carried_over, padded_length, run_samples
from jaxrl_mpc.rl.timescales import named_arrays
from jaxrl_mpc.solver.closure import numbers_as_arrays
from jaxrl_mpc.xla.eager import quick_filter_jit, traced

if TYPE_CHECKING:
    import pandas as pd


class Log(NamedTuple):
    """Each sample of a training. With `parallel` episodes, those have an axis after the first.

    Attributes:
        cost: What the environment charged.
        td_error: NaN where the sample taught nothing.
        failed_solves: How many of the sample's solves failed.
        theta: With `trace=True`, the parameters that were in force.
    """

    cost: Float[Array, "episodes steps"]
    td_error: Float[Array, "episodes steps"]
    failed_solves: Int[Array, "episodes steps"]
    theta: PyTree[Array] = None

    def to_frame(self, *axes: str) -> "pd.DataFrame":
        """A row for each sample. `axes` names any axes that `vmap` added, outermost first."""
        import pandas as pd  # Training needs none of its time to load.

        shape = self.cost.shape
        inner = {2: ["episode", "step"], 3: ["episode", "parallel", "step"]}
        if len(shape) - len(axes) not in inner:
            raise ValueError(f"name each axis that vmap has added to a log of shape {shape}")
        places = np.indices(shape).reshape(len(shape), -1)
        columns = dict(zip([*axes, *inner[len(shape) - len(axes)]], places, strict=True))
        columns |= {name: np.asarray(getattr(self, name)).ravel() for name in self._fields[:3]}
        for name, values in named_arrays({"theta": self.theta}).items():
            for index in np.ndindex(values.shape[len(shape) :]):
                label = f"{name}{list(index)}" if index else name
                columns[label] = np.asarray(values)[..., *index].ravel()
        return pd.DataFrame(columns)


def train(
    agent: Agent,
    env: AbstractEnvironment | Any,
    theta: PyTree,
    key: PRNGKeyArray,
    *,
    episodes: int,
    steps: int,
    parallel: int | None = None,
    trace: bool = False,
) -> tuple[Any, Log]:
    """Let an agent learn in closed loop. On an `Environment` this is one pure, compiled function.

    Args:
        agent: From `q_learning`, `policy_gradient` or `from_case`, or your own.
        env: An `Environment`, or one of Gymnasium. Its negative reward is then the cost, and it is
            also reset whenever it ends. That loop runs in Python.
        theta: The parameters to start from, as any pytree. Its floating-point numbers can learn.
        key: All randomness follows from it.
        episodes: How many. Each ends with a slow step.
        steps: The samples in an episode.
        parallel: How many episodes run at once, as a batch that feeds one learner.
        trace: Whether the log holds the parameters at each sample.

    Returns:
        The learned parameters, shaped like `theta`, and the `Log`.
    """
    counts = {"episodes": episodes, "steps": steps, "parallel": 1 if parallel is None else parallel}
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number from 1, not {count!r}")
    if not isinstance(agent, Agent):
        raise ValueError(f"the agent must come from q_learning or its like, not be {agent!r}")
    env, theta = numbers_as_arrays((env, theta))
    if not traced((agent, theta)):
        agent.check(theta)
    if not isinstance(env, AbstractEnvironment):
        if parallel is not None:
            raise ValueError("parallel episodes need an rl.Environment of pure functions")
        record = functools.partial(_record, agent, trace)
        learner, log = train_on_host(agent, env, agent.init(theta), key, record, episodes, steps)
        return agent.parameters(learner), log
    return _train(agent, env, theta, key, int(episodes), int(steps), parallel, trace)


@quick_filter_jit
def _train(
    agent: Agent,
    env: AbstractEnvironment,
    theta: PyTree,
    key: PRNGKeyArray,
    episodes: int,
    steps: int,
    parallel: int | None,
    trace: bool,
) -> tuple[Any, Log]:
    length, record = padded_length(agent, steps), functools.partial(_record, agent, trace)

    def begin(learner: Any, last: Run | None, key: PRNGKeyArray, index: Array) -> tuple[Run, Any]:
        for_agent, for_env = jax.random.split(key)
        state, draws = env.begin(for_env, last and last.state, index, length)
        controller = agent.start(learner, env.observation(state), last and last.controller)
        return Run(state, controller), (jax.random.split(for_agent, length), draws)

    def begin_all(learner: Any, last: Run | None, index: Array) -> tuple[Run, Any]:
        keys = jax.random.split(jax.random.fold_in(key, index), parallel or 1)
        return batch(lambda last, key: begin(learner, last, key, index))(last, keys)

    def episode(carry: tuple[Any, Run], index: Array) -> tuple[tuple[Any, Run], Log]:
        runs, draws = begin_all(*carry, index)
        learner, runs, log = run_samples(agent, env, carry[0], runs, draws, record, steps, batch)
        new = agent.slow_step(learner)
        log = jax.tree.map(lambda x: x[:, :steps] if parallel else x[0, :steps], log)
        return (new, carried_over(agent, learner, new, runs)), log

    learner, batch = agent.init(theta), jax.vmap if parallel else alone
    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin_all, learner, None, 0)[0])
    (learner, _), log = jax.lax.scan(episode, (learner, none), jnp.arange(episodes))
    return agent.parameters(learner), log


def _record(
    agent: Agent, trace: bool, learner: Any, _: Any, cost: Array, signal: LearningSignal
) -> Log:
    theta = eqx.filter(agent.parameters(learner), eqx.is_inexact_array) if trace else None
    return Log(cost, signal.td_error, signal.failed_solves, theta)
