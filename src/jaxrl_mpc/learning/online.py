"""Learning one transition at a time, for plants that live outside JAX."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxrl_mpc.control.loop import LoopState
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.learner import Evidence, Learner, LearnerState
from jaxrl_mpc.learning.presets import Optimizers, make_learner, start_learner
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.temporal_difference import Transition
from jaxrl_mpc.process.case import Case

_EXPLORATION_STREAM = 4


class CompiledLearner:
    """A learner's steps, each compiled by itself."""

    def __init__(self, learner: Learner) -> None:
        def fast_update(state: LearnerState, evidence: Evidence) -> LearnerState:
            return learner.fast_update(state, evidence, lambda values: values)

        self.fast_update = jax.jit(fast_update)
        self.slow_update = jax.jit(learner.slow_update)
        self.plan_exploration = jax.jit(learner.plan_exploration)
        self.explore = jax.jit(learner.explore)
        self.start_trace = eqx.filter_jit(learner.start_trace)
        self.weigh = eqx.filter_jit(learner.weigh)


compiled_learner = functools.lru_cache(maxsize=16)(CompiledLearner)


class OnlineLearner:
    """Gathers transitions and updates `policy`; every `settings.steps` of them are an episode.

    Call `restart` when a trajectory begins, `explore` for each action, and `record` once its
    result is measured.
    """

    def __init__(
        self,
        case: Case,
        settings: TrainingSettings,
        policy: Policy | None = None,
        optimizers: Optimizers | None = None,
    ) -> None:
        self.learner, self._settings = make_learner(case, settings, optimizers), settings
        self._compiled = compiled_learner(self.learner)
        start = start_learner(self.learner, settings, policy=policy)
        self.state: LearnerState = jax.tree.map(np.asarray, start)
        self._trace: Any = None
        self._pending: list[Evidence] = []
        self._begin_episode()

    @property
    def policy(self) -> Policy:
        return self.state.policy

    def _begin_episode(self) -> None:
        settings = self._settings
        labels = [settings.seed, int(self.state.episode), 0, _EXPLORATION_STREAM]
        shape = (settings.steps, self.learner.draws_per_step())
        draws = np.random.default_rng(labels).standard_normal(shape)
        self._offsets = np.asarray(self._compiled.plan_exploration(self.state, draws))
        self._step = 0

    def restart(self, loop: LoopState, disturbance: ArrayLike) -> LoopState:
        d: Any = np.asarray(disturbance, float)
        loop, self._trace = self._compiled.start_trace(self.state, loop, d)
        return loop

    def explore(self, greedy: ArrayLike) -> np.ndarray:
        return np.asarray(self._compiled.explore(greedy, self._offsets[self._step]))

    def record(self, transition: Transition) -> tuple[LoopState, float]:
        """The loop to go on with, and the TD error: NaN if the transition taught nothing."""
        loop, self._trace, evidence = self._compiled.weigh(self.policy, self._trace, transition)
        evidence = jax.device_get(evidence)
        self._pending.append(evidence)
        self._step += 1
        episode_over = self._step == self._settings.steps
        if episode_over or len(self._pending) == self.learner.block:
            # Padding to whole blocks keeps one compiled update.
            padding = [jax.tree.map(np.zeros_like, evidence)] * self.learner.block
            block = (self._pending + padding)[: self.learner.block]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *block)
            self.state, self._pending = self._compiled.fast_update(self.state, stacked), []
        if episode_over:
            self.state = self._compiled.slow_update(self.state)
            self._begin_episode()
            if not self.learner.retargets:
                loop = self.restart(loop, transition.next_disturbance)
        return loop, float(evidence.td_error) if evidence.valid else np.nan
