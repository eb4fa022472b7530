"""The interface of the classical RTO methods, and the two ways to run one.

As a rule, a baseline trains like any other, and its result is a fixed policy. `Baseline.train` runs
it as it is classically used: the ENMPC is optional, and estimation continues during evaluation.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxrl_mpc.control.adaptation import checked
from jaxrl_mpc.control.estimators.ekf import EKF
from jaxrl_mpc.control.estimators.estimator import NoEstimator
from jaxrl_mpc.control.exploration import Clock, Exploration
from jaxrl_mpc.control.loop import Agent, LoopState, SolveCounts, start_loop
from jaxrl_mpc.control.policy import Policy, bare, for_users
from jaxrl_mpc.control.untrained import initial_policy
from jaxrl_mpc.evaluation.rollout import (
    Evaluation,
    Scenario,
    evaluation_noise,
    summarize,
)
from jaxrl_mpc.evaluation.running import PolicyRunner, Trajectory, run_segment
from jaxrl_mpc.learning.plant import Upcoming
from jaxrl_mpc.learning.rules.rule import Learner, Overrides, Rule
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import forecasts_along
from jaxrl_mpc.process.integration.simulation import noise_size, settle_plant
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs, States
from jaxrl_mpc.process.scenarios import evaluation_scenario, training_scenario
from jaxrl_mpc.rl.agent import LearningSignal
from jaxrl_mpc.solver.closure import numbers_as_arrays
from jaxrl_mpc.xla.devices import on_cpu
from jaxrl_mpc.xla.eager import quick_filter_jit

_Carry = tuple[tuple[States, LoopState], Policy, Any]

_SEGMENT = 240  # the samples in one compiled call


class Sample(NamedTuple):
    """The data that a baseline receives from one sample.

    Attributes:
        target: The RTO's optimal inputs, without probing.
        inputs: The applied inputs, including probing.
        disturbance: `d` during the sample.
        measured: The outputs at the end of the sample.
        step: The sample's index, counted from the start of the training or the evaluation.
        learning: False in an evaluation.
    """

    target: Inputs
    inputs: Inputs
    disturbance: Disturbances
    measured: Outputs
    step: Array
    learning: Bool[Array, ""]


class Baseline(eqx.Module):
    """A method that adapts only the RTO. It can be passed as `rule=` wherever a rule can.

    Its `train` method can also run it without an ENMPC, and the result keeps adapting in `compare`.

    A subclass writes `start`, `restart` and `update` as pure JAX. In each, `model` is the case
    without its plant, `policy` holds the RTO's parameters and modifiers, and `memory` is the
    method's own pytree of arrays.
    """

    def exploration(self) -> Exploration:
        """Return how the method probes the plant in training. By default it does not probe."""
        return Exploration()

    @abc.abstractmethod
    def start(self, model: Model, policy: Policy) -> PyTree[Array]:
        """Return the method's initial memory."""

    @abc.abstractmethod
    def restart(
        self, model: Model, policy: Policy, memory: PyTree[Array], d: Disturbances
    ) -> PyTree[Array]:
        """Return the memory for a run that starts at rest, under the initial inputs and `d`."""

    @abc.abstractmethod
    def update(
        self, model: Model, policy: Policy, memory: PyTree[Array], sample: Sample
    ) -> tuple[Policy, PyTree[Array]]:
        """Return the policy and the memory after one `sample`."""

    def state(self, memory: PyTree[Array]) -> States | None:
        """Return its own state estimate, if any. The RTO takes unmeasured disturbances from it.

        Args:
            memory: The memory that `update` returned.
        """
        return None

    def _configured(self, given: Overrides) -> Rule:
        given.refuse(self)
        return _BaselineRule(self, _TargetSteps(self.exploration(), given.steps))

    @on_cpu
    def train(
        self,
        case: Case,
        *,
        episodes: int = 24,
        steps: int = 1200,
        seed: int = 0,
        policy: Policy | None = None,
    ) -> "TrainedBaseline":
        """Adapt on the simulated plant, under the same disturbances as `train` with this seed.

        Args:
            case: The process, with its plant.
            episodes: The number of episodes. Each continues where the last one ended.
            steps: The number of samples in an episode.
            seed: The seed of the disturbances and the noise.
            policy: The policy to start from. With `tuned_policy(case)`, the method uses the
                learner's ENMPC, estimator and back-off. By default there is no ENMPC, and the RTO's
                target goes straight to the plant.
        """
        check_case(case)
        labels = [(seed, episode, 0) for episode in range(episodes)]
        scenario = np.vstack([training_scenario(case, steps, label, True)[:-1] for label in labels])
        noise = np.random.default_rng(seed).standard_normal((len(scenario), noise_size(case)))
        policy = initial_policy(case) if policy is None else checked(case, policy)
        origin, policy = policy.origin, _without_margin(bare(policy))
        given = policy, self.start(case.model, policy), scenario, noise, np.True_
        policy, memory, trajectory, counts = _run(case, self, *given)
        run = summarize(case, trajectory, counts)
        profits = run.trajectory.profit.reshape(episodes, steps).mean(axis=1).tolist()
        return TrainedBaseline(case, self, for_users(case, policy, origin), memory, profits, run)


@dataclass(frozen=True, eq=False)
class TrainedBaseline:
    """What `Baseline.train` returns.

    Attributes:
        case: The process.
        baseline: The method.
        policy: The RTO's parameters and modifiers at the end.
        memory: The method's memory at the end.
        profits: The plant's true profit per sample in each episode, probing included.
        training: The whole training as one run.
    """

    case: Case
    baseline: Baseline
    policy: Policy
    memory: PyTree[Array]
    profits: list[float]
    training: Evaluation

    def evaluate(self, scenario: Scenario | None = None, *, seed: int = 0) -> Evaluation:
        """Evaluate like `jaxrl_mpc.evaluate`. Probing stops, but parameter estimation continues.

        Args:
            scenario: The disturbances, one row per sample; by default the case's.
            seed: The seed of the noise.
        """
        scenario = evaluation_scenario(self.case, scenario)
        noise = evaluation_noise(self.case, len(scenario), seed)
        given = bare(self.policy), self.memory, scenario, noise, np.False_
        return summarize(self.case, *_run(self.case, self.baseline, *given)[2:])


def _run(
    case: Case,
    baseline: Baseline,
    policy: Policy,
    memory: PyTree[Array],
    scenario: np.ndarray,
    noise: np.ndarray,
    learning: np.bool_,
) -> tuple[Policy, Any, Trajectory, SolveCounts]:
    """Run a scenario, in segments of a fixed length so that all runs share their compiled code."""
    baseline, steps, segments = numbers_as_arrays(baseline), len(scenario), []
    carry = _start(case, baseline, policy, memory, scenario[0])
    has_enmpc = policy.tuning is not None
    forecasts = forecasts_along(case.model, scenario, policy.horizon) if has_enmpc else None
    for first in range(0, steps, _SEGMENT):
        times = first + np.arange(_SEGMENT)
        rows = np.minimum(times, steps - 1)
        forecast = None if forecasts is None else forecasts[rows]
        upcoming: Any = times, scenario[rows], forecast, np.zeros((_SEGMENT, 0))
        given = Upcoming(*upcoming), noise[rows], np.array(steps - first)
        carry, segment = _segment(case, baseline, jax.device_get(carry), given, learning)
        segments.append(segment)
    (_, loop), policy, memory = carry
    trajectory = jax.tree.map(lambda *parts: np.concatenate(parts)[:steps], *segments)
    return policy, memory, trajectory, loop.counts


def _without_margin(policy: Policy) -> Policy:
    """Remove the extra back-off for an untried model, since no baseline would ever reduce it."""
    return policy if policy.tuning is None else policy.with_tuning(uncertainty=np.zeros(()))


class _TargetSteps(Exploration):
    """Apply a baseline's input steps to the target, since an ENMPC would counteract them."""

    probes: Exploration
    steps: int = 0  # per episode, so that a round of probes can continue into the next one

    def target_offset(self, model: Model, policy: Policy, clock: Clock) -> Inputs:
        clock = clock._replace(step=clock.episode * self.steps + clock.step)
        stepped = self.probes.action(model, policy, policy.anchor, clock)
        return clock.exploring * (stepped - policy.anchor)


def _unprobed_target(loop: LoopState, offset: Inputs | None) -> Inputs:
    """Return the RTO's optimal inputs, from a loop whose target was moved by `offset`."""
    if offset is None:
        return loop.target.inputs
    return jnp.where(jnp.any(offset != 0), loop.probe.inputs - offset, loop.target.inputs)


def _clock(model: Model, episode: Array, step: Array, learning: Any) -> Clock:
    return Clock(episode, step, jax.random.key(0), jnp.zeros(len(model.inputs)), learning)


class _BaselineRule(Rule):
    """A baseline as a rule for `train`, `learn` or a live controller. The trace counts samples."""

    baseline: Baseline
    probes: _TargetSteps

    batch: ClassVar[int] = 1

    def exploration(self, size: float) -> Exploration:
        return self.probes

    def start(self, model: Model, learner: Learner) -> Learner:
        policy, d = _without_margin(learner.policy), jnp.asarray(model.start_disturbances)
        memory = self.baseline.restart(model, policy, self.baseline.start(model, policy), d)
        return learner._replace(policy=policy, memory=memory)

    def start_trace(self, learner: Learner, situation: Situation) -> Array:
        return jnp.zeros((), int)

    def experience(
        self, learner: Learner, transition: Transition, trace: Array
    ) -> tuple[Sample, Array]:
        model, learning = transition.model, jnp.asarray(True)
        clock = _clock(model, learner.episode, trace, learning)
        offset = self.probes.target_offset(model, learner.policy, clock)
        data = transition.action, transition.disturbance, transition.measured
        step = learner.episode * self.probes.steps + trace
        return Sample(_unprobed_target(transition.before, offset), *data, step, learning), trace + 1

    def usable(self, experience: Sample) -> Bool[Array, ""]:
        return experience.learning  # Always true: a baseline handles missing readings itself.

    def update(
        self, model: Model, learner: Learner, experience: Sample, valid: Bool[Array, " samples"]
    ) -> Learner:
        if len(valid) > 1:
            raise ValueError("a baseline follows one plant, so it takes no parallel_episodes")
        sample = jax.tree.map(lambda leaf: leaf[0], experience)
        policy, memory = self.baseline.update(model, learner.policy, learner.memory, sample)
        return learner._replace(policy=policy, memory=memory)


def _agent(case: Case, baseline: Baseline, policy: Policy) -> Agent:
    if policy.tuning is None:
        return Agent(case.model, NoEstimator(), baseline.exploration(), plans=False)
    return Agent(case.model, EKF(), _TargetSteps(baseline.exploration()))


@quick_filter_jit
def _start(
    case: Case, baseline: Baseline, policy: Policy, memory: PyTree[Array], d: Array
) -> _Carry:
    u = jnp.asarray(case.start_inputs)
    loop = start_loop(_agent(case, baseline, policy), policy, u, d)
    memory = baseline.restart(case.model, policy, memory, loop.disturbances(case.model, d))
    return (settle_plant(case, u, d), loop), policy, memory


@quick_filter_jit
def _segment(
    case: Case, baseline: Baseline, start: _Carry, rows: tuple[Any, ...], learning: Any
) -> tuple[_Carry, Trajectory]:
    state, policy, memory = start
    agent = _BaselineRunner(_agent(case, baseline, policy), baseline, learning, batch=1)
    learner, state, (trajectory, _) = run_segment(case, agent, (policy, memory), state, *rows)
    return (state, *learner), trajectory


class _BaselineRunner(PolicyRunner):
    """The agent of `Baseline.train`. Its learner is the policy and the baseline's memory.

    If `learning` is false it does not probe, but it still passes every sample to the baseline.
    """

    baseline: Baseline
    learning: Bool[Array, ""]

    def parameters(self, learner: Any) -> Policy:
        return learner[0]

    def clock(self, now: Upcoming) -> Clock:
        return _clock(self.code.model, 0 * now.step, now.step, self.learning)

    def observe(
        self, learner: Any, controller: Any, cost: Array, observation: Any, ended: Array
    ) -> tuple[Any, LearningSignal]:
        controller, signal = super().observe(learner, controller, cost, observation, ended)
        (loop, _, now), model = controller, self.code.model
        offset = self.code.exploration.target_offset(model, learner[0], self.clock(now))
        data = loop.last_input, loop.disturbances(model, now.disturbance), observation.measured
        sample = Sample(_unprobed_target(loop, offset), *data, now.step, self.learning)
        return controller, signal._replace(experience=sample, valid=jnp.asarray(True))

    def fast_step(self, learner: Any, signals: LearningSignal) -> Any:
        sample = jax.tree.map(lambda leaf: leaf[0], signals.experience)
        return self.baseline.update(self.code.model, learner[0], learner[1], sample)

    def carry_over(self, old: Any, new: Any, controller: Any) -> Any:
        if (state := self.baseline.state(new[1])) is None:
            return controller
        estimate = controller.loop.estimate
        estimate = estimate._replace(state=state[: estimate.state.size])
        return controller._replace(loop=controller.loop._replace(estimate=estimate))
