"""One episode of a case, as the host runs it: from the end of the last episode to its totals.

The samples and the slow step are two programs. XLA compiles these side by side, which is faster
than compiling one program for both.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxrl_mpc.control.estimators.estimator import Estimate
from jaxrl_mpc.control.loop import Agent, SolveCounts, start_loop
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.agent import CaseAgent
from jaxrl_mpc.learning.algorithm import Algorithm
from jaxrl_mpc.learning.plant import CaseEnvironment
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.process.analysis.scales import exceeds_noise
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.integration.simulation import plant_size, true_values
from jaxrl_mpc.process.model import Inputs, States
from jaxrl_mpc.rl import loop
from jaxrl_mpc.rl.agent import LearningSignal

PARTS = 6  # A run's reward is summed in so many parts, whose scatter shows what is chance.


class EpisodeSums(NamedTuple):
    """Totals over an episode's steps; the violations are maxima."""

    steps: Int[Array, ""]
    valid_steps: Int[Array, ""]
    lost_steps: Int[Array, ""]
    """Steps at which the plant's simulation had failed."""
    profit: Float[Array, ""]
    reward: Float[Array, " parts"]
    """The measured profit, less the price of the measured violations, in each part of the run."""
    td_steps: Int[Array, ""]
    td_error: Float[Array, ""]
    squared_td_error: Float[Array, ""]
    counts: SolveCounts
    input_violation: Float[Array, ""]
    limit_violations: Float[Array, " limits"]
    violation_samples: Int[Array, " limits"]
    """The number of samples at which each soft limit was broken by more than its noise."""
    began_outside: Int[Array, " limits"]
    """The same count, for the first sample alone."""

    @staticmethod
    def zero(case: Case) -> "EpisodeSums":
        none, zero, limits = jnp.zeros((), int), jnp.zeros(()), len(case.truth.soft_limits)
        totals = (
            none,
            none,
            none,
            zero,
            jnp.zeros(PARTS),
            none,
            zero,
            zero,
            SolveCounts.zero(),
            zero,
        )
        return EpisodeSums(*totals, jnp.zeros(limits), *jnp.zeros((2, limits), int))


class Ending(NamedTuple):
    """The plant's and the controller's state after an episode. The next starts there if `valid`."""

    plant: States
    estimate: Estimate
    last_input: Inputs
    valid: Bool[Array, ""]

    @staticmethod
    def none(case: Case, agent: Agent, policy: Policy) -> "Ending":
        u, d = case.start_inputs, case.start_disturbances
        estimate = jax.eval_shape(lambda u, d: start_loop(agent, policy, u, d).estimate, u, d)
        estimate = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), estimate)
        plant = np.resize(case.truth.start_state, plant_size(case))
        given: Any = plant, estimate, u, np.False_
        return Ending(*given)


class EpisodeInputs(NamedTuple):
    """The disturbances, random seeds and starting states of one learner's parallel episodes."""

    scenario: Float[Array, "parallel steps+1 disturbances"]
    seed: UInt32[Array, "parallel 2"]
    start: Ending
    plant: dict[str, Float[Array, "parallel ..."]] | None = None
    """The plant's true parameters, or None for those of the case."""
    numbers: tuple[Float[Array, " parallel"], ...] = ()
    """The numbers from `Algorithm.split`. They are the same for all parallel episodes."""


Outcome = tuple[Learner, EpisodeSums, Ending]


def run_samples(
    case: Case,
    algorithm: Algorithm,
    learner: Learner,
    episode_inputs: EpisodeInputs,
    learning: Bool[Array, ""],
    steps: Int[Array, ""],
    batch: loop.Batch,
    device_axis: str | None = None,
) -> Outcome:
    """Runs the parallel episodes of one learner. Devices along `device_axis` share that learner.

    If `learning` is false, the policy runs unchanged and does not explore. Only the first `steps`
    samples of the scenario run.
    """
    agent = CaseAgent(algorithm, [number[0] for number in episode_inputs.numbers], learning)
    env = CaseEnvironment.of(case, algorithm, learner.policy, {})
    samples = loop.padded_length(agent, episode_inputs.scenario.shape[1] - 1)

    def begin(scenario: Array, seed: Array, start: Ending, values: Any) -> tuple[loop.Run, Any]:
        values = values or true_values(case)
        state, draws = env.along(scenario, seed, values, start.plant, start.valid, samples)
        controller = agent.resume(learner, state.observation, (start.estimate, start.last_input))
        return loop.Run(state, controller), (None, draws)

    runs, draws = batch(begin)(*episode_inputs[:4])
    first = jax.tree.map(jnp.sum, runs.controller.counts)
    learner, (ends, controllers), rows = loop.run_samples(
        agent,
        env,
        learner,
        runs,
        draws,
        functools.partial(_sums_of, case, steps),
        steps,
        batch,
        device_axis,
    )

    def counted(x: Array) -> Array:
        within = jnp.expand_dims(jnp.arange(samples) < steps, (0, *range(2, x.ndim)))
        return jnp.where(within, x, jnp.zeros_like(x)).reshape(within.size * len(x), *x.shape[2:])

    sums = _combined(jax.tree.map(counted, rows))
    sums = sums._replace(counts=jax.tree.map(jnp.add, sums.counts, first))
    if device_axis is not None:
        sums = _combined(jax.lax.all_gather(sums, device_axis))
    plant, last = ends.sample.state, controllers.loop
    return learner, sums, Ending(plant, last.estimate, last.last_input, jnp.isfinite(plant).all(1))


def take_slow_step(
    case: Case, algorithm: Algorithm, learner: Learner, episode_inputs: EpisodeInputs, *unused: Any
) -> Outcome:
    """Takes the slow step, and realigns the estimates to the new parameters.

    The arguments are those of `run_samples`, with `episode_inputs.start` set to its endings.
    """
    agent = CaseAgent(algorithm, [number[0] for number in episode_inputs.numbers])
    new, ending = agent.slow_step(learner), episode_inputs.start
    given = ending.estimate, ending.last_input, episode_inputs.scenario[:, -1]
    estimate = jax.vmap(lambda *episode: agent.realigned(learner, new, *episode))(*given)
    return new, EpisodeSums.zero(case), ending._replace(estimate=estimate)


def _sums_of(
    case: Case, steps: Array, learner: Learner, run: Any, cost: Array, signal: LearningSignal
) -> EpisodeSums:
    sample, controller = run.state.sample, run.controller
    lost, has_td = ~jnp.isfinite(sample.profit), signal.valid & jnp.isfinite(signal.td_error)
    td_error = jnp.where(has_td, signal.td_error, 0.0)
    broken = exceeds_noise(case.oracle, sample.limit_violations)
    step = run.state.observation.upcoming.step - 1
    return EpisodeSums(
        steps=jnp.ones((), int),
        valid_steps=signal.valid.astype(int),
        lost_steps=lost.astype(int),
        profit=jnp.where(lost, 0.0, sample.profit),
        reward=jnp.where(np.arange(PARTS) == step * PARTS // steps, controller.reward, 0.0),
        td_steps=has_td.astype(int),
        td_error=td_error,
        squared_td_error=td_error**2,
        counts=controller.counts,
        input_violation=controller.input_violation,
        limit_violations=jnp.where(lost, 0.0, sample.limit_violations),
        violation_samples=broken.astype(int),
        began_outside=(broken & (step == 0)).astype(int),
    )


def _combined(sums: EpisodeSums) -> EpisodeSums:
    """Combines sums along their first axis: totals are added, and violations take the maximum."""
    return jax.tree.map(lambda x: jnp.sum(x, axis=0), sums)._replace(
        input_violation=jnp.max(sums.input_violation),
        limit_violations=jnp.max(sums.limit_violations, axis=0),
    )
