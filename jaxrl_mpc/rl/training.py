"""`train`, which runs the closed loop episode after episode, and its log."""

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
    """The record of every sample in a training.

    With `parallel` episodes, each array has the shape `(episodes, parallel, steps)`.

    Attributes:
        cost: The cost that the environment returned.
        td_error: The TD error, or NaN if the sample was not used for learning.
        failed_solves: How many of the sample's solves failed.
        theta: The parameters in use at the sample, if `trace=True`.
    """

    cost: Float[Array, "episodes steps"]
    td_error: Float[Array, "episodes steps"]
    failed_solves: Int[Array, "episodes steps"]
    theta: PyTree[Array] = None

    def to_frame(self, *axes: str) -> "pd.DataFrame":
        """Return a row for each sample. `axes` names any axes from `vmap`, outermost first."""
        import pandas as pd  # It is slow to import, and training does not need it.

        shape = self.cost.shape
        inner = {2: ["episode", "step"], 3: ["episode", "parallel", "step"]}
        if len(shape) - len(axes) not in inner:
            raise ValueError(f"name each axis that vmap has added to a log of shape {shape}")
        indices = np.indices(shape).reshape(len(shape), -1)
        columns = dict(zip([*axes, *inner[len(shape) - len(axes)]], indices, strict=True))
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
        agent: The result of `q_learning`, `policy_gradient` or `from_case`, or your own `Agent`.
        env: An `Environment` or a Gymnasium environment. For the latter, the loop runs in Python,
            the cost is the negative reward, and the environment is also reset whenever it ends.
        theta: The initial parameters, as any pytree. Its floating-point numbers can be learned.
        key: The source of all random numbers.
        episodes: The number of episodes. Each ends with a slow step.
        steps: The number of samples in an episode.
        parallel: The number of episodes that run at once and share one learner.
        trace: Whether the log holds the parameters at each sample.

    Returns:
        The learned parameters, shaped like `theta`, and the `Log`.
    """
    counts = {"episodes": episodes, "steps": steps, "parallel": 1 if parallel is None else parallel}
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number from 1, not {count!r}")
    if not isinstance(agent, Agent):
        raise ValueError(f"the agent must be an rl.Agent, as q_learning returns, not {agent!r}")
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
    batch = jax.vmap if parallel else alone

    def begin(learner: Any, last: Run | None, key: PRNGKeyArray, index: Array) -> tuple[Run, Any]:
        agent_key, env_key = jax.random.split(key)
        state, draws = env.begin(env_key, last and last.state, index, length)
        controller = agent.start(learner, env.observation(state), last and last.controller)
        return Run(state, controller), (jax.random.split(agent_key, length), draws)

    def begin_all(learner: Any, last: Run | None, index: Array) -> tuple[Run, Any]:
        keys = jax.random.split(jax.random.fold_in(key, index), parallel or 1)
        return batch(lambda last, key: begin(learner, last, key, index))(last, keys)

    def episode(carry: tuple[Any, Run], index: Array) -> tuple[tuple[Any, Run], Log]:
        learner, last = carry
        runs, draws = begin_all(learner, last, index)
        learner, runs, log = run_samples(agent, env, learner, runs, draws, record, steps, batch)
        new = agent.slow_step(learner)
        log = jax.tree.map(lambda x: x[:, :steps] if parallel else x[0, :steps], log)
        return (new, carried_over(agent, learner, new, runs)), log

    learner = agent.init(theta)
    # The first episode has no predecessor, but `scan` needs a carry of the same shapes throughout.
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin_all, learner, None, 0)[0])
    (learner, _), log = jax.lax.scan(episode, (learner, zeros), jnp.arange(episodes))
    return agent.parameters(learner), log


def _record(
    agent: Agent, trace: bool, learner: Any, _: Any, cost: Array, signal: LearningSignal
) -> Log:
    theta = eqx.filter(agent.parameters(learner), eqx.is_inexact_array) if trace else None
    return Log(cost, signal.td_error, signal.failed_solves, theta)
