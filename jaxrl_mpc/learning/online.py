"""Control and learning by one call per sample, for plants that run outside JAX."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrl_mpc.control.estimators.ekf import EKF, kalman_step
from jaxrl_mpc.control.exploration import Clock
from jaxrl_mpc.control.loop import Agent, LoopState, SolveCounts, decide, observe, start_loop
from jaxrl_mpc.control.observer import observer_of, realigned
from jaxrl_mpc.control.policy import (
    GAINS,
    RTO_MODIFIERS,
    Policy,
    uncertainty_of,
)
from jaxrl_mpc.learning.algorithm import Algorithm
from jaxrl_mpc.learning.excitation import Excitation
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.rl.agent import LearningSignal
from jaxrl_mpc.solver import select
from jaxrl_mpc.xla.batching import stacked
from jaxrl_mpc.xla.eager import quick_jit
from jaxrl_mpc.xla.packing import Packed, pack

_EXPLORATION_STREAM = 4
_UNCERTAINTY_RISE = 0.01  # a larger rise within an episode shows that the plant is changing
# The plant is also changing if the TD errors of so many recent samples exceed those of the whole
# episode by this factor.
_RECENT, _TD_ERROR_RISE = 20, 2.0
# These groups can move the optimum in any direction, and data from one operating point do not
# determine them.
_NEED_EXCITATION = (*RTO_MODIFIERS, "state_modifier", "output_modifier", *GAINS, "target_offset")


class CompiledLoop:
    """The functions of the closed loop for one agent, each compiled separately."""

    def __init__(self, agent: Agent) -> None:
        self.start = quick_jit(functools.partial(start_loop, agent))
        self.decide = quick_jit(functools.partial(decide, agent))
        self.observe = quick_jit(functools.partial(observe, agent))

        def observe_and_compare(
            policy: Policy, loop: LoopState, u: Array, d: Array, y: Array, obeyed: Array
        ) -> Any:
            predictor = observer_of(agent.model, policy, loop.disturbances(agent.model, d))
            estimate, correction = kalman_step(predictor, loop.estimate, u, y)
            known = estimate if type(agent.estimator) is EKF else None
            return observe(agent, policy, loop, u, d, y, known, obeyed), correction

        def advance(policy: Packed[Policy], loop: Packed[LoopState], given: Packed[Any]) -> Any:
            (fresh, *sample), d, changes = given.tree
            observed, correction = observe_and_compare(policy.tree, loop.tree, *sample)
            observed = select(fresh, observed, loop.tree)._replace(**changes)
            return pack(decide(agent, policy.tree, observed, d)), pack(correction[:2])

        self.advance = quick_jit(advance)
        """Observes, if the measurement is `fresh`, and then decides, in one call."""
        self.observe_and_compare = quick_jit(observe_and_compare)
        """Observes, and also returns the Kalman filter's correction, with its innovations."""
        self.saturate = quick_jit(agent.model.input_limits.saturate)


class CompiledAlgorithm:
    """The functions of a learning algorithm, each compiled separately."""

    def __init__(self, algorithm: Algorithm) -> None:
        agent = algorithm.agent

        def explore(learner: Learner, loop: LoopState, d: Array, time: Array) -> LoopState:
            seed, episode, step, exploring = time
            key = jax.random.fold_in(jax.random.key(_EXPLORATION_STREAM), seed)
            key = jax.random.fold_in(key, episode)
            draws = agent.exploration.draws(agent.model)
            noise = jax.random.normal(jax.random.fold_in(key, step), (draws,))
            clock = Clock(episode, step, key, noise, jnp.asarray(exploring > 0))
            return decide(agent, learner.policy, loop, d, clock, algorithm.rule.retargets)

        self.decide = quick_jit(explore)
        self.begin = quick_jit(algorithm.begin)
        self.collect = quick_jit(algorithm.collect)
        self.update = quick_jit(algorithm.update)
        self.end_episode = quick_jit(algorithm.end_episode)
        self.realigned = quick_jit(functools.partial(realigned, agent.model))


compiled_loop = functools.lru_cache(maxsize=16)(CompiledLoop)
compiled_algorithm = functools.lru_cache(maxsize=16)(CompiledAlgorithm)


class OnlineLearner:
    """Collects transitions and updates `policy`. Every `settings.steps` of them are an episode.

    Call `decide` for each action, and `record` once its result has been measured. Call `interrupt`
    if the next transition will not follow on from the last.

    While the plant is neither probed nor otherwise excited, the modifiers are frozen under every
    rule.

    If `patient` is true, an episode is extended to up to twice its length while the plant is
    changing. A slow step during a change would mistake it for an error in the model's structure.
    """

    def __init__(
        self, setup: TrainingSetup, start: Learner | None = None, *, patient: bool = False
    ) -> None:
        self._setup, self._compiled = setup, compiled_algorithm(setup.algorithm)
        self.learner: Learner = start or setup.start()
        self._trace: list[Any] = []
        self._pending: list[LearningSignal] = []
        self._before_update: Policy | None = None
        self._step, self._episode = 0, int(self.learner.episode)
        self._excitation = Excitation(setup.algorithm.agent.model, setup.settings.steps)
        self._explores, self._patient = False, patient
        self._first_uncertainty, self._td_errors = uncertainty_of(self.policy), []
        self.valid_steps = 0
        """The number of transitions that could be learned from."""
        self.counts = np.zeros(len(SolveCounts._fields), int)
        """The counts of the solves for the learning signals."""

    @property
    def policy(self) -> Policy:
        return self.learner.policy

    def with_limit_bias(self, loop: LoopState) -> LoopState:
        return self._setup.algorithm.with_limit_bias(self.learner, loop)

    def rehearse(self, loop: LoopState, d: ArrayLike) -> None:
        """Compiles all functions, by running them on a scratch learner."""
        settings = self._setup.settings.model_copy(update={"steps": 1})
        # An episode of one step reaches both updates.
        scratch = OnlineLearner(replace(self._setup, settings=settings, policy=self.policy))
        before, agent = scratch.decide(loop, d, False), self._setup.algorithm.agent
        scratch.record(before, d, np.full(len(agent.model.outputs), np.nan), before, d)
        scratch.decide(loop, d, False)

    def interrupt(self) -> None:
        self._trace, self._before_update = [], None

    def decide(self, loop: LoopState, d: ArrayLike, explore: bool) -> LoopState:
        if (old := self._before_update) is not None:
            given = old, self.policy, loop.estimate.state, loop.last_input, d
            estimate = loop.estimate._replace(state=self._compiled.realigned(*given))
            loop, self._before_update = loop._replace(estimate=estimate), None
        if not self._trace:
            loop, trace = self._compiled.begin(self.learner, loop, d)
            self._trace = [trace]
        self._explores = explore
        time = np.array([self._setup.settings.seed, self._episode, self._step, explore], int)
        return self._compiled.decide(self.learner, loop, d, time)

    def record(
        self,
        before: LoopState,
        d: ArrayLike,
        measured: ArrayLike,
        after: LoopState,
        next_d: ArrayLike,
    ) -> float:
        """Learns from a transition. Returns its TD error, or NaN if it has no valid one."""
        if not self._trace:
            return np.nan
        given = self._trace[0], before, d, measured, after, next_d
        collected, self._trace[0] = self._compiled.collect(self.learner, *given)
        signal, counts, _ = jax.device_get(collected)
        self._pending.append(signal)
        self._excitation.add(after.last_input, d)
        self._step, self.valid_steps = self._step + 1, self.valid_steps + int(signal.valid)
        self.counts += counts
        if np.isfinite(signal.td_error):
            self._td_errors.append(abs(float(signal.td_error)))
        if self._episode_is_over():
            self.end_episode()
        elif len(self._pending) == self._setup.algorithm.rule.batch:
            self._update()
        return float(signal.td_error)

    def _episode_is_over(self) -> bool:
        steps = self._setup.settings.steps
        if not (self._patient and steps <= self._step < 2 * steps):
            return self._step >= steps
        # The TD errors show a change some samples before the rule's uncertainty rises.
        sizes = self._td_errors or [0.0]
        errors_have_risen = np.mean(sizes[-_RECENT:]) > _TD_ERROR_RISE * np.mean(sizes)
        rise = float(uncertainty_of(self.policy)) - float(self._first_uncertainty)
        return not errors_have_risen and rise <= _UNCERTAINTY_RISE

    def end_episode(self) -> None:
        if self._pending:
            self._update()
        self._trace = []
        self._learn(self._compiled.end_episode)
        self._step, self._episode = 0, self._episode + 1
        self._first_uncertainty, self._td_errors = uncertainty_of(self.policy), []

    def _update(self) -> None:
        # A short batch is padded with invalid signals, so that the update is compiled only once.
        batch = self._setup.algorithm.rule.batch
        invalid = jax.tree.map(np.zeros_like, self._pending[0])
        padded, self._pending = (self._pending + [invalid] * batch)[:batch], []
        self._learn(self._compiled.update, stacked(padded))

    def _learn(self, update: Callable[..., Learner], *signals: LearningSignal) -> None:
        learner, learnable = self.learner, self.learner.learnable
        if self._setup.algorithm.rule.tuned:
            self._before_update = self._before_update or learner.policy
        if not (self._explores or self._excitation.persists):
            frozen: Any = dict.fromkeys(_NEED_EXCITATION, np.array(False))
            learner = learner._replace(learnable=learnable | frozen)
        self.learner = update(learner, *signals)._replace(learnable=learnable)
