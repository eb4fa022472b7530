"""The default rule: identification, Q-learning, a probing plan and a stopping rule."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.loop import NextPlan, SolveCounts
from jaxrl_mpc.control.policy import GROUPS, given_or, uncertainty_of
from jaxrl_mpc.learning.rules import stopping
from jaxrl_mpc.learning.rules.coordinates import WEIGHTS
from jaxrl_mpc.learning.rules.identification import Identification, whole
from jaxrl_mpc.learning.rules.optimizers import Chosen, chosen_optimizers
from jaxrl_mpc.learning.rules.probing import ProbingPlan, differentiate_targets
from jaxrl_mpc.learning.rules.q_learning import (
    REPLAY_FORGETTING_FACTOR,
    ChainedQLearning,
    QLearning,
)
from jaxrl_mpc.learning.rules.residuals import PredictionError, Residual
from jaxrl_mpc.learning.rules.rule import Learner, Overrides, Rule
from jaxrl_mpc.learning.rules.structure import SIZES
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.analysis.costs import cost_parameters
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.solver import SolverOptions

_ON_FLOOR = 1.05  # TD errors lift a weight a little above its floor


class _Memory(NamedTuple):
    identification: PyTree[Array]
    q_learning: PyTree[Array]
    settled: Bool[Array, ""]


class _Experience(NamedTuple):
    identification: PyTree[Array]
    q_learning: PyTree[Array]
    td_error: Float[Array, ""]
    counts: SolveCounts
    next_plan: NextPlan | None


class LeastSquares(Rule):
    """The default rule. It fits the model to prediction errors, and the rest to TD errors.

    It needs no step size, follows a plant that changes, and stops by itself.

    Attributes:
        residuals: The errors to minimize, each with the parameter groups that are fitted to it. A
            `QLearning` among them learns those of its groups that no other residual has.
        optimizers: A step size, an Optax schedule or an Optax optimizer, by group or parameter. Its
            gradient is the Gauss–Newton direction in relative units, so 1 is a full step.
        sizes: The candidates for the prior's standard deviation of each family of modifiers, as
            shares of their scales. The marginal likelihood chooses one. Zero switches a family off.
        forgetting_factor: The share of the information that is kept after an episode.
        change_sensitivity: A factor on how strongly a mean error counts as a change of the plant.
        curvature: A function that returns the part of each batch's Gauss–Newton Hessian to use.
        solver_options: The options for the solves at the end of an episode. The default is those of
            the training.
        probing: The plan that decides how far to probe, and for how long.
    """

    residuals: tuple[Residual | QLearning, ...] = eqx.field(
        default=(QLearning(), PredictionError()), converter=tuple
    )
    optimizers: Chosen = eqx.field(default=(), converter=chosen_optimizers)
    sizes: tuple[float, ...] = SIZES
    forgetting_factor: float = 1.0
    change_sensitivity: float = 1.0
    curvature: Callable[[Array], Array] = whole
    solver_options: SolverOptions | None = None
    probing: ProbingPlan = ProbingPlan()

    _usual_episodes: ClassVar[int | None] = stopping.LONGEST
    _step_sizes: ClassVar[tuple[str, ...]] = QLearning._step_sizes

    def __check_init__(self) -> None:
        is_q_learning = [isinstance(residual, QLearning) for residual in self.residuals]
        if all(is_q_learning) or sum(is_q_learning) > 1:
            raise ValueError("give at least one residual, and at most one QLearning beside it")

    @property
    def _identification(self) -> Identification:
        residuals = tuple(
            residual for residual in self.residuals if not isinstance(residual, QLearning)
        )
        forgetting = self.forgetting_factor, self.change_sensitivity
        return Identification(residuals, self.optimizers, self.sizes, *forgetting, self.curvature)

    @property
    def _q_learning(self) -> ChainedQLearning | None:
        rule = next(
            (residual for residual in self.residuals if isinstance(residual, QLearning)), None
        )
        identified = self._identification.groups
        return rule and ChainedQLearning(
            fast=rule.fast,
            slow=rule.slow,
            without=rule.without,
            groups=tuple(group for group in rule.groups if group not in identified),
            identified=tuple(group for group in GROUPS if group in identified),
            optimizers=dict(self.optimizers) | dict(rule.optimizers),
            forgetting_factor=self.forgetting_factor * rule.forgetting_factor,
        )

    def start(self, model: Model, learner: Learner) -> Learner:
        learner = self._identification.start(model, learner)
        learner = learner._replace(memory=_Memory(learner.memory, None, jnp.asarray(False)))
        if self._q_learning:
            part = self._q_learning.start(model, _part(learner, "q_learning"))
            learner = _with_part(learner, "q_learning", part)
        learner = self._with_safe_weights(model, learner, was_modified=False)
        probe = self.probing.first_probe(model)
        return learner._replace(policy=learner.policy.with_tuning(probe=probe))

    def _with_safe_weights(
        self, model: Model, learner: Learner, was_modified: Bool[ArrayLike, ""]
    ) -> Learner:
        """Keeps the weights R and Q_u heavy for as long as the model has modifiers.

        Modifiers make the model right only in a steady state. With light weights the ENMPC would
        swing the inputs for a profit that the plant does not give, and would break its limits.
        """
        design, is_modified = design_of(model), learner.memory.identification.sizes.any()
        for group in WEIGHTS:
            now, least = getattr(learner.policy.parameters, group), getattr(design, group)
            heavy, untrained = np.diag(design.caution * least), given_or(model.inputs, group, least)
            # A weight that only this floor has held up drops with it, since training may end now.
            drops = was_modified & (now <= _ON_FLOOR * heavy)
            light = jnp.where(drops, jnp.minimum(now, np.diag(untrained)), now)
            new = jnp.where(is_modified, jnp.maximum(now, heavy), light)
            learner = learner.with_parameters(
                **{group: jnp.where(learner.learnable[group], new, now)}
            )
        if not self._q_learning:
            return learner
        factor = jnp.where(is_modified, design.caution, 1.0)
        part = self._q_learning.with_least_weights(model, _part(learner, "q_learning"), factor)
        return _with_part(learner, "q_learning", part)

    def start_trace(
        self, learner: Learner, situation: Situation
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        q_trace = self._q_learning and self._q_learning.start_trace(learner, situation)
        return self._identification.start_trace(learner, situation), q_trace

    def experience(
        self, learner: Learner, transition: Transition, trace: tuple[PyTree[Array], PyTree[Array]]
    ) -> tuple[_Experience, tuple[PyTree[Array], PyTree[Array]]]:
        errors, filter_trace = self._identification.experience(learner, transition, trace[0])
        values, q_trace, next_plan = None, None, None
        if self._q_learning:
            values, q_trace = self._q_learning.experience(learner, transition, trace[1])
            values, next_plan = values._replace(next_plan=None), values.next_plan
        td_error, counts = jnp.asarray(jnp.nan, float), SolveCounts.zero()
        if values is not None:
            td_error, counts = values.td_error, values.counts
        return _Experience(errors, values, td_error, counts, next_plan), (filter_trace, q_trace)

    def usable(self, experience: _Experience) -> Bool[Array, ""]:
        has_td_error = jnp.isfinite(experience.td_error)
        return self._identification.usable(experience.identification) | has_td_error

    def update(
        self,
        model: Model,
        learner: Learner,
        experience: _Experience,
        valid: Bool[Array, " samples"],
    ) -> Learner:
        age, part = learner.memory.identification.age, _part(learner, "identification")
        part = self._identification.update(model, part, experience.identification, valid)
        learner = _with_part(learner, "identification", part)
        if self._q_learning:
            part = _q_learning_part(learner)
            part = self._q_learning.update(model, part, experience.q_learning, valid)
            learner = _with_part(learner, "q_learning", part)
        assert learner.policy.tuning is not None
        plant_has_changed = learner.memory.identification.age <= age
        probe = jnp.where(
            plant_has_changed, self.probing.first_probe(model), learner.policy.tuning.probe
        )
        return learner._replace(policy=learner.policy.with_tuning(probe=probe))

    def end_episode(self, model: Model, learner: Learner) -> Learner:
        targets_of = functools.partial(differentiate_targets, model, options=self.solver_options)
        part, findings = self._identification.review(
            model, _part(learner, "identification"), targets_of
        )
        was_modified = learner.memory.identification.sizes.any()
        learner = _with_part(learner, "identification", part)
        learner = self._with_safe_weights(model, learner, was_modified)
        gain = findings.gain
        if self._q_learning:
            part = _q_learning_part(learner)
            part, q_gain = self._q_learning.slow_step(model, part, findings.targets)
            learner, gain = _with_part(learner, "q_learning", part), gain + q_gain

        steps = design_of(model).steps
        age = learner.memory.identification.age / steps
        tolerable = self.probing.tolerable_regret(model) * stopping.impatience(age)
        samples = jnp.maximum(findings.samples, steps)
        probe = self.probing.next_probe(
            model, findings.targets, findings.regret, tolerable, samples
        )
        episodes = (learner.episode + 1) * jnp.minimum(findings.samples / steps, 1.0)
        settled = (learner.episode > 0) & stopping.has_settled(
            age=age,
            episodes=episodes,
            gain=gain,
            tolerable=tolerable,
            uncertainty=uncertainty_of(learner.policy),
            resized=findings.resized,
            probe=probe,
        )
        if self._q_learning and any(cost_parameters(model)):
            # The probing plan and the stopping rule judge by prediction errors, which do not show
            # whether a cost has been learned. So probe for the longest time.
            settled = episodes > stopping.LONGEST - 0.5
            probe = jnp.where(age >= stopping.LONGEST, probe, self.probing.first_probe(model))
        return learner._replace(
            policy=learner.policy.with_tuning(probe=probe),
            memory=learner.memory._replace(settled=settled),
        )

    def settled(self, learner: Learner) -> bool:
        return bool(learner.memory.settled)

    def _configured(self, given: Overrides) -> Rule:
        return replace(
            self,
            optimizers={**dict(self.optimizers), **given.optimizers},
            solver_options=self.solver_options or given.solver_options,
            probing=self.probing if given.payback is None else ProbingPlan(given.payback),
        )

    def _for_replay(self) -> tuple[Rule, tuple[str, ...]]:
        """As for `QLearning`. It also ignores changes of the plant, since a log stays the same."""
        factor = min(self.forgetting_factor, REPLAY_FORGETTING_FACTOR)
        return replace(self, forgetting_factor=factor, change_sensitivity=0.0), ("limit_shift",)

    def _misfit(self, model: Model, learner: Learner) -> float:
        memory = jax.device_get(learner.memory.identification)
        return float(self._identification.misfit(model, memory))


def _part(learner: Learner, name: str) -> Learner:
    """Returns the learner with only the memory of the part that has this `name`."""
    return learner._replace(memory=getattr(learner.memory, name))


def _q_learning_part(learner: Learner) -> Learner:
    """Returns Q-learning's part, in which `target_offset` is frozen while the model has modifiers.

    Such a model is wrong in motion, and the offset would wander to explain those TD errors.
    """
    free = learner.learnable["target_offset"] & ~learner.memory.identification.sizes.any()
    return _part(learner, "q_learning")._replace(
        learnable=learner.learnable | {"target_offset": free}
    )


def _with_part(learner: Learner, name: str, part: Learner) -> Learner:
    """Undoes `_part`: returns the learner with the policy and the memory of the updated `part`."""
    memory = learner.memory._replace(**{name: part.memory})
    return learner._replace(policy=part.policy, memory=memory)
