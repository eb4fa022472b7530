"""A controller together with the rule that tunes it, and the checks that apply to every rule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxrl_mpc.control.exploration import Exploration
from jaxrl_mpc.control.limit_bias import LimitBias
from jaxrl_mpc.control.loop import Agent, LoopState, NextPlan, SolveCounts, update_target
from jaxrl_mpc.control.policy import BY_PARAMETER
from jaxrl_mpc.control.trust_region import TrustRegion
from jaxrl_mpc.learning.rules.rule import Learner, Rule
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.model import Disturbances, Outputs
from jaxrl_mpc.rl.agent import LearningSignal, is_finite, masked
from jaxrl_mpc.solver import select
from jaxrl_mpc.xla.cache_key import ComparedByFields
from jaxrl_mpc.xla.eager import traced

_NUMBER = "a number that is given as data"


class Collected(NamedTuple):
    """The learning signal of one transition, with the counts and the plan of its solves."""

    signal: LearningSignal
    counts: SolveCounts
    next_plan: NextPlan | None = None


@dataclass(frozen=True, eq=False)
class Algorithm(ComparedByFields):
    """A controller's code and its update rule. Equal algorithms share their compiled code."""

    agent: Agent
    rule: Rule

    def with_limit_bias(
        self, learner: Learner, loop: LoopState, learning: Bool[Array, ""] | bool = True
    ) -> LoopState:
        """Adds the feedback that holds the soft limits while a `tuned` rule learns.

        It does not act in a validation, which judges the bare policy.
        """
        if not self.rule.tuned:
            return loop
        return loop._replace(limit_bias=LimitBias.start(self.agent.model, learner.policy, learning))

    def split(self) -> tuple["Algorithm", list[Array]]:
        """Returns the algorithm without its step sizes and traced values, and a list of those.

        Compiled code takes the list as data, so new step sizes need no new compilation.
        """
        numbers, names = [], {*self.rule._step_sizes, *self.agent.exploration._sizes}

        def extracted(path: Any, leaf: Any) -> Any:
            is_named = any(getattr(key, "name", None) in names for key in path)
            if not (traced(leaf) or (is_named and eqx.is_array_like(leaf) and np.ndim(leaf) == 0)):
                return leaf
            numbers.append(leaf if traced(leaf) else np.asarray(leaf, float))
            return _NUMBER

        return self._with(
            jax.tree.map_with_path(extracted, (self.rule, self.agent.exploration))
        ), numbers

    def with_numbers(self, numbers: Sequence[Array]) -> "Algorithm":
        """Undoes `split`."""
        given, parts = iter(numbers), (self.rule, self.agent.exploration)
        return self._with(
            jax.tree.map(lambda leaf: next(given) if leaf is _NUMBER else leaf, parts)
        )

    def _with(self, parts: tuple[Rule, Exploration]) -> "Algorithm":
        return Algorithm(replace(self.agent, exploration=parts[1]), parts[0])

    def begin(
        self,
        learner: Learner,
        loop: LoopState,
        d: Disturbances,
        learning: Bool[Array, ""] | bool = True,
    ) -> tuple[LoopState, PyTree[Array]]:
        """Starts a trajectory or an episode. Returns the loop and the rule's first trace."""
        learner = learner._replace(policy=loop.tightened(learner.policy))
        # The trust region bounds the target, and only a coupled ENMPC settles at its target.
        cautious = learning & self.rule.retargets & learner.policy.coupled
        loop = loop._replace(
            trust_region=TrustRegion.at(self.agent.model, loop.last_input, cautious)
        )
        if not self.rule.retargets:
            loop = update_target(self.agent, learner.policy, loop, d)
        d = loop.disturbances(self.agent.model, d)
        return loop, self.rule.start_trace(learner, Situation(self.agent, learner.policy, loop, d))

    def collect(
        self,
        learner: Learner,
        trace: PyTree[Array],
        before: LoopState,
        d: Disturbances,
        measured: Outputs,
        after: LoopState,
        next_d: Disturbances,
    ) -> tuple[Collected, PyTree[Array]]:
        """Returns a transition's learning signal and the new trace.

        The signal is not valid if a solve has failed, or if the rule cannot use the experience.
        """
        model, learner = self.agent.model, learner._replace(policy=before.tightened(learner.policy))
        d, next_d = before.disturbances(model, d), after.disturbances(model, next_d)
        given = before, d, measured, after, next_d, self.rule.retargets
        transition = Transition(self.agent, learner.policy, *given)
        experience, trace = self.rule.experience(learner, transition, trace)
        next_plan = getattr(experience, "next_plan", None)
        if isinstance(next_plan, NextPlan):
            experience = eqx.tree_at(lambda tree: tree.next_plan, experience, None)
        valid = transition.solved & self.rule.usable(experience)
        td_error = jnp.where(valid, getattr(experience, "td_error", jnp.nan), jnp.nan)
        counts = getattr(experience, "counts", None)
        counts = counts if isinstance(counts, SolveCounts) else SolveCounts.zero()
        is_reusable = isinstance(next_plan, NextPlan) and before.next_plan is not None
        signal = LearningSignal(experience, valid, td_error, counts.failures)
        return Collected(signal, counts, next_plan if is_reusable else None), trace

    def update(self, learner: Learner, signals: LearningSignal) -> Learner:
        """Takes the fast step, from learning signals that are stacked along a first axis."""
        experience = masked(signals).experience
        new = self.rule.update(self.agent.model, learner, experience, signals.valid)
        return _accepted(new, learner, jnp.any(signals.valid), "update")

    def end_episode(self, learner: Learner) -> Learner:
        new = self.rule.end_episode(self.agent.model, learner)
        learner = _accepted(new, learner, jnp.asarray(True), "end_episode")
        return learner._replace(episode=learner.episode + 1)


def _accepted(new: Learner, old: Learner, has_data: Array, method: str) -> Learner:
    """Returns the `new` learner, with the frozen parameters set back to their `old` values.

    The whole update is undone if it had no valid data, or if a parameter is not finite.
    """
    shapes = [jax.tree.map(jnp.shape, jax.tree.leaves(learner)) for learner in (new, old)]
    if jax.tree.structure(new) != jax.tree.structure(old) or shapes[0] != shapes[1]:
        raise ValueError(
            f"a rule's {method} must return a Learner with the same structure and shapes as the "
            "one it got: set up the memory in start"
        )
    new = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)
    before = old.policy.parameters.groups()
    groups = new.policy.parameters.groups()
    groups = {g: select(old.learnable[g], groups[g], before[g]) for g in groups}
    for group in set(BY_PARAMETER) & set(groups):
        groups[group] = {
            name: jnp.where(old.learnable.get(f"model.{name}", True), value, before[group][name])
            for name, value in groups[group].items()
        }
    new = new.with_parameters(**groups)
    return select(has_data & is_finite((new.policy.parameters, new.policy.tuning)), new, old)
