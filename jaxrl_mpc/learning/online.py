"""The closed loop a call at a time, for plants that live outside JAX."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrl_mpc.control.estimators.ekf import EKF, kalman_step
from jaxrl_mpc.control.exploration import Clock
from jaxrl_mpc.control.loop import Agent, LoopState, decide, observe, start_loop
from jaxrl_mpc.control.observer import observer_of
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.algorithm import Algorithm, Lesson
from jaxrl_mpc.learning.presets import Recipe
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.solver import select
from jaxrl_mpc.xla.packing import Packed, pack

_EXPLORATION_STREAM = 4


class CompiledLoop:
    """The two halves of the step and the start, each compiled by itself."""

    def __init__(self, agent: Agent) -> None:
        self.start = jax.jit(functools.partial(start_loop, agent))
        self.decide = jax.jit(functools.partial(decide, agent))
        self.observe = jax.jit(functools.partial(observe, agent))

        def observe_and_compare(
            policy: Policy, loop: LoopState, u: Array, d: Array, y: Array
        ) -> Any:
            predictor = observer_of(agent.model, policy, loop.disturbances(agent.model, d))
            estimate, correction = kalman_step(predictor, loop.estimate, u, y)
            known = estimate if type(agent.estimator) is EKF else None
            return observe(agent, policy, loop, u, d, y, known), correction

        def advance(policy: Packed[Policy], loop: Packed[LoopState], given: Packed[Any]) -> Any:
            (fresh, u, last_d, y), d, changes = given.tree
            seen, correction = observe_and_compare(policy.tree, loop.tree, u, last_d, y)
            seen = select(fresh, seen, loop.tree)._replace(**changes)
            return pack(decide(agent, policy.tree, seen, d)), pack(correction[:2])

        self.advance = jax.jit(advance)
        """Both halves in one call. The first counts only if the measurement is `fresh`."""
        self.observe_and_compare = jax.jit(observe_and_compare)
        """Also says how far each reading is from what the estimate predicts."""
        self.saturate = jax.jit(agent.model.input_limits.saturate)


class CompiledAlgorithm:
    """Likewise for a learner."""

    def __init__(self, algorithm: Algorithm) -> None:
        agent = algorithm.agent

        def explore(policy: Policy, loop: LoopState, d: Array, time: Array) -> LoopState:
            seed, episode, step, exploring = time
            key = jax.random.fold_in(jax.random.key(_EXPLORATION_STREAM), seed)
            key = jax.random.fold_in(key, episode)
            draws = agent.exploration.draws(agent.model)
            noise = jax.random.normal(jax.random.fold_in(key, step), (draws,))
            clock = Clock(episode, step, key, noise, jnp.asarray(exploring > 0))
            return decide(agent, policy, loop, d, clock, algorithm.rule.retargets)

        self.decide = jax.jit(explore)
        self.begin, self.study = jax.jit(algorithm.begin), jax.jit(algorithm.study)
        self.update, self.end_episode = jax.jit(algorithm.update), jax.jit(algorithm.end_episode)


compiled_loop = functools.lru_cache(maxsize=16)(CompiledLoop)
compiled_algorithm = functools.lru_cache(maxsize=16)(CompiledAlgorithm)


class OnlineLearner:
    """Gathers transitions and updates `policy`; every `settings.steps` of them are an episode.

    Call `decide` for each action and `record` once its result is measured. `interrupt` says that
    the next transition will not follow on from the last.
    """

    def __init__(self, recipe: Recipe, policy: Policy | None = None) -> None:
        self._recipe, self._compiled = recipe, compiled_algorithm(recipe.algorithm)
        self.learner: Learner = recipe.start(policy=policy)
        self._trace: list[Any] = []
        self._pending: list[Lesson] = []
        self._step = self._episode = 0
        self.lessons = 0
        """How many transitions have taught something."""

    @property
    def policy(self) -> Policy:
        return self.learner.policy

    def rehearse(self, loop: LoopState, d: ArrayLike) -> None:
        """Compile everything, by running it on data that is then thrown away."""
        settings = self._recipe.settings.model_copy(update={"steps": 1})
        # An episode of one step reaches both updates.
        scratch = OnlineLearner(replace(self._recipe, settings=settings), self.policy)
        before, agent = scratch.decide(loop, d, False), self._recipe.algorithm.agent
        scratch.record(before, d, np.full(len(agent.model.outputs), np.nan), before, d)

    def interrupt(self) -> None:
        self._trace = []

    def decide(self, loop: LoopState, d: ArrayLike, explore: bool) -> LoopState:
        if not self._trace:
            loop, trace = self._compiled.begin(self.learner, loop, d)
            self._trace = [trace]
        time = np.array([self._recipe.settings.seed, self._episode, self._step, explore], int)
        return self._compiled.decide(self.policy, loop, d, time)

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
        given = self.learner, self._trace[0], before, d, measured, after, next_d
        lesson, self._trace[0] = self._compiled.study(*given)
        lesson, batch = jax.device_get(lesson), self._recipe.algorithm.rule.batch
        self._pending.append(lesson)
        self._step, self.lessons = self._step + 1, self.lessons + int(lesson.valid)
        episode_over = self._step == self._recipe.settings.steps
        if episode_over or len(self._pending) == batch:
            # Padding to whole batches keeps one compiled update.
            padded = (self._pending + [jax.tree.map(np.zeros_like, lesson)] * batch)[:batch]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
            self.learner, self._pending = self._compiled.update(self.learner, stacked), []
        if episode_over:
            self.learner = self._compiled.end_episode(self.learner)
            self._step, self._episode = 0, self._episode + 1
            self.interrupt()
        return float(lesson.td_error)
