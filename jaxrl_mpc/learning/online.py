"""The closed loop a call at a time, for plants that live outside JAX."""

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
from jaxrl_mpc.control.limit_bias import tightened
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
_CALM = 0.01  # of the untrained model's uncertainty
_RECENT, _SURPRISE = 20, 2.0  # samples, and the factor by which their TD errors show a change
# These can tilt the steady state any way. At one operating point, the data leave that open.
_NEED_EXCITATION = (*RTO_MODIFIERS, "state_modifier", "output_modifier", *GAINS, "target_offset")


class CompiledLoop:
    """The two halves of the step and the start, each compiled by itself."""

    def __init__(self, agent: Agent) -> None:
        self.start = quick_jit(functools.partial(start_loop, agent))
        self.decide = quick_jit(functools.partial(decide, agent))
        self.observe = quick_jit(functools.partial(observe, agent))

        def observe_and_compare(
            policy: Policy, loop: LoopState, u: Array, d: Array, y: Array
        ) -> Any:
            predictor = observer_of(agent.model, policy, loop.disturbances(agent.model, d))
            estimate, correction = kalman_step(predictor, loop.estimate, u, y)
            known = estimate if type(agent.estimator) is EKF else None
            return observe(agent, policy, loop, u, d, y, known), correction

        def advance(policy: Packed[Policy], loop: Packed[LoopState], given: Packed[Any]) -> Any:
            (fresh, u, last_d, y), d, changes, bias = given.tree
            seen, correction = observe_and_compare(policy.tree, loop.tree, u, last_d, y)
            seen = select(fresh, seen, loop.tree)._replace(**changes)
            return pack(decide(agent, tightened(policy.tree, bias), seen, d)), pack(correction[:2])

        def adapt(widens: bool, policy: Packed[Policy], loop: Packed[LoopState], given: Any) -> Any:
            (bias, y, obeyed, d), model = given.tree, agent.model
            # The decision was made with the bias as it was.
            aims = bias.after_decision(model, policy.tree, loop.tree, d)
            bias = bias.after_measurement(model, loop.tree.estimate.state, y, obeyed, widens)
            return pack(
                bias._replace(predicted=aims.predicted, aimed=aims.aimed, back_off=aims.back_off)
            )

        self.adapt = quick_jit(adapt, functools.partial(jax.jit, static_argnums=0))
        """The limits' bias after the outputs that a loop has just decided on."""
        self.advance = quick_jit(advance)
        """Both halves in one call. The first counts only if the measurement is `fresh`."""
        self.observe_and_compare = quick_jit(observe_and_compare)
        """Also says how far each reading is from what the estimate predicts."""
        self.saturate = quick_jit(agent.model.input_limits.saturate)


class CompiledAlgorithm:
    """Likewise for a learner."""

    def __init__(self, algorithm: Algorithm) -> None:
        agent = algorithm.agent

        def biased(method: Callable[..., Any]) -> Callable[..., Any]:
            def call(learner: Learner, bias: Array, *given: Any) -> Any:
                return method(learner._replace(policy=tightened(learner.policy, bias)), *given)

            return quick_jit(call)

        def explore(learner: Learner, loop: LoopState, d: Array, time: Array) -> LoopState:
            seed, episode, step, exploring = time
            key = jax.random.fold_in(jax.random.key(_EXPLORATION_STREAM), seed)
            key = jax.random.fold_in(key, episode)
            draws = agent.exploration.draws(agent.model)
            noise = jax.random.normal(jax.random.fold_in(key, step), (draws,))
            clock = Clock(episode, step, key, noise, jnp.asarray(exploring > 0))
            return decide(agent, learner.policy, loop, d, clock, algorithm.rule.retargets)

        self.decide, self.begin, self.collect = map(
            biased, (explore, algorithm.begin, algorithm.collect)
        )
        self.update, self.end_episode = (
            quick_jit(algorithm.update),
            quick_jit(algorithm.end_episode),
        )
        self.realigned = quick_jit(functools.partial(realigned, agent.model))


compiled_loop = functools.lru_cache(maxsize=16)(CompiledLoop)
compiled_algorithm = functools.lru_cache(maxsize=16)(CompiledAlgorithm)


class OnlineLearner:
    """Gathers transitions and updates `policy`; every `settings.steps` of them are an episode.

    Call `decide` for each action and `record` once its result is measured. `interrupt` says that
    the next transition will not follow on from the last.

    While nothing excites the plant, the modifiers are frozen, whatever the rule.

    If it is `patient`, an episode goes on, for up to twice its length, until a change of the plant
    has been learned. A slow step in the midst of one would take the change for a wrong structure.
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
        self.limit_bias: ArrayLike = np.zeros(len(setup.algorithm.agent.model.soft_limits))
        """By how much the decisions tighten each soft limit. It is no part of the policy."""
        self.corrects_limits = setup.algorithm.corrects_limits
        self.valid_steps = 0
        """How many transitions have taught something."""
        self.counts = np.zeros(len(SolveCounts._fields), int)
        """Of the solves behind the learning signals."""

    @property
    def policy(self) -> Policy:
        return self.learner.policy

    def rehearse(self, loop: LoopState, d: ArrayLike) -> LoopState:
        """Compile everything, by running it on data that is then thrown away."""
        settings = self._setup.settings.model_copy(update={"steps": 1})
        # An episode of one step reaches both updates.
        scratch = OnlineLearner(replace(self._setup, settings=settings, policy=self.policy))
        before, agent = scratch.decide(loop, d, False), self._setup.algorithm.agent
        scratch.record(before, d, np.full(len(agent.model.outputs), np.nan), before, d)
        scratch.decide(loop, d, False)
        return before

    def interrupt(self) -> None:
        self._trace, self._before_update = [], None

    def decide(self, loop: LoopState, d: ArrayLike, explore: bool) -> LoopState:
        if (old := self._before_update) is not None:
            given = old, self.policy, loop.estimate.state, loop.last_input, d
            estimate = loop.estimate._replace(state=self._compiled.realigned(*given))
            loop, self._before_update = loop._replace(estimate=estimate), None
        if not self._trace:
            loop, trace = self._compiled.begin(self.learner, self.limit_bias, loop, d)
            self._trace = [trace]
        self._decided_with, self._explores = self.limit_bias, explore
        time = np.array([self._setup.settings.seed, self._episode, self._step, explore], int)
        return self._compiled.decide(self.learner, self.limit_bias, loop, d, time)

    def record(
        self,
        before: LoopState,
        d: ArrayLike,
        measured: ArrayLike,
        after: LoopState,
        next_d: ArrayLike,
    ) -> float:
        """The TD error: NaN if the transition has none or taught nothing."""
        if not self._trace:
            return np.nan
        given = self._trace[0], before, d, measured, after, next_d
        found, self._trace[0] = self._compiled.collect(self.learner, self._decided_with, *given)
        signal, counts, _ = jax.device_get(found)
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
        # The TD errors show a change some samples before the rule comes to doubt its model.
        sizes = self._td_errors or [0.0]
        surprised = np.mean(sizes[-_RECENT:]) > _SURPRISE * np.mean(sizes)
        doubt = float(uncertainty_of(self.policy)) - float(self._first_uncertainty)
        return not surprised and doubt <= _CALM

    def end_episode(self) -> None:
        if self._pending:
            self._update()
        self._trace = []
        self._learn(self._compiled.end_episode)
        self._step, self._episode = 0, self._episode + 1
        self._first_uncertainty, self._td_errors = uncertainty_of(self.policy), []

    def _update(self) -> None:
        # Padding to whole batches keeps one compiled update.
        batch, void = (
            self._setup.algorithm.rule.batch,
            jax.tree.map(np.zeros_like, self._pending[0]),
        )
        padded, self._pending = (self._pending + [void] * batch)[:batch], []
        self._learn(self._compiled.update, stacked(padded))

    def _learn(self, update: Callable[..., Learner], *signals: LearningSignal) -> None:
        learner, learnable = self.learner, self.learner.learnable
        if self._setup.algorithm.rule.tuned:
            self._before_update = self._before_update or learner.policy
        if not (self._explores or self._excitation.persists):
            frozen: Any = dict.fromkeys(_NEED_EXCITATION, np.array(False))
            learner = learner._replace(learnable=learnable | frozen)
        self.learner = update(learner, *signals)._replace(learnable=learnable)
