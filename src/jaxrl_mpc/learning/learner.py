"""What the presets' learners have in common."""

import abc
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.control.loop import LoopState
from jaxrl_mpc.control.policy import GROUPS, MODIFIERS, Parameters, Policy
from jaxrl_mpc.learning.settings import Ingredient
from jaxrl_mpc.learning.temporal_difference import Act, BellmanTerms, Transition
from jaxrl_mpc.process.case import Case, Disturbances, Inputs
from jaxrl_mpc.solver import select

FAST_GROUPS = tuple(group for group in GROUPS if group not in MODIFIERS)
SLOW_GROUPS = MODIFIERS

Total = Callable[[Any], Any]
"""Sums a pytree over the devices that feed one learner."""


class LearnerState(NamedTuple):
    policy: Policy
    learnable: dict[str, Bool[Array, ""]]
    uses: dict[str, Bool[Array, ""]]
    """The default learner's ingredients. As arrays, ablations share one compiled program."""
    optimizers: dict[str, Any]
    memory: Any
    episode: Int[Array, ""]


class Evidence(NamedTuple):
    """What one transition teaches. All zeros where it is not `valid`."""

    td_error: Float[Array, ""]
    valid: Bool[Array, ""]
    details: Any


def checked_evidence(td_error: Array, valid: Array, details: Any) -> Evidence:
    """Evidence that is void if a solve failed or anything in it is not finite."""
    content = (td_error, details)
    valid &= jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(content)))
    td_error, details = select(valid, content, jax.tree.map(jnp.zeros_like, content))
    return Evidence(td_error, valid, details)


@dataclass(frozen=True)
class Learner(abc.ABC):
    """A two-timescale update rule. Equal learners share compiled code."""

    case: Case
    exploration: float
    step_sizes: tuple[tuple[str, float], ...]
    optimizers: tuple[tuple[str, optax.GradientTransformation], ...]

    block: ClassVar[int]
    """Steps between fast updates."""
    retargets: ClassVar[bool]
    """Whether the RTO is solved at every step, or once per episode."""
    unused_groups: ClassVar[tuple[str, ...]] = ()
    coupled: ClassVar[bool]

    @abc.abstractmethod
    def default_step_size(self, group: str) -> float: ...

    @abc.abstractmethod
    def start_memory(self, policy: Policy) -> Any: ...

    @abc.abstractmethod
    def draws_per_step(self) -> int:
        """How many standard normal numbers `plan_exploration` takes for each step."""

    @abc.abstractmethod
    def plan_exploration(self, state: LearnerState, draws: Float[Array, "steps draws"]) -> Array:
        """An episode's offsets, one entry per step."""

    @abc.abstractmethod
    def explore(self, greedy: Inputs, offsets: Array) -> Inputs:
        """The action, within the input limits."""

    @abc.abstractmethod
    def start_trace(
        self, state: LearnerState, loop: LoopState, d: Disturbances
    ) -> tuple[LoopState, Any]:
        """Begin an episode. The trace is what the learner carries along one trajectory."""

    @abc.abstractmethod
    def step(
        self, policy: Policy, trace: Any, loop: LoopState, d: Disturbances, act: Act, planned: bool
    ) -> tuple[BellmanTerms, Any, Evidence]:
        """Decide unless `planned`, act, and turn the transition into evidence and a new trace."""

    def weigh(
        self, policy: Policy, trace: Any, transition: Transition
    ) -> tuple[LoopState, Any, Evidence]:
        """`step` for a transition that has already happened; returns the loop to go on with."""
        before, d = transition.before, transition.disturbance
        terms, trace, evidence = self.step(
            policy, trace, before, d, lambda _: (transition, ()), True
        )
        return terms.transition.after, trace, evidence

    @abc.abstractmethod
    def fast_update(self, state: LearnerState, evidence: Evidence, total: Total) -> LearnerState:
        """Update the ENMPC from evidence stacked along a first axis."""

    @abc.abstractmethod
    def slow_update(self, state: LearnerState) -> LearnerState:
        """Update the RTO's modifiers, which ends an episode."""

    @abc.abstractmethod
    def model_bounds(self) -> tuple[Mapping[str, Any], Mapping[str, Any]]: ...

    def optimized(self, parameters: Parameters) -> dict[str, Any]:
        """Each group in the form that its optimizer sees."""
        return parameters.groups()

    def optimizer(self, group: str) -> optax.GradientTransformation:
        step_size = dict(self.step_sizes).get(group, self.default_step_size(group))
        return dict(self.optimizers).get(group) or optax.sgd(step_size)

    def start(
        self, policy: Policy, frozen: Iterable[str], without: Collection[str]
    ) -> LearnerState:
        policy = replace(policy, coupled=jnp.asarray(self.coupled and "coupling" not in without))
        frozen = {*frozen, *self.unused_groups}
        values = self.optimized(policy.parameters)
        return LearnerState(
            policy=policy,
            learnable={group: jnp.asarray(group not in frozen) for group in GROUPS},
            uses={name: jnp.asarray(name not in without) for name in get_args(Ingredient)},
            optimizers={group: self.optimizer(group).init(values[group]) for group in GROUPS},
            memory=self.start_memory(policy),
            episode=jnp.zeros((), int),
        )

    def optimizer_steps(
        self, state: LearnerState, gradients: Mapping[str, Any], values: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The optimizers' steps for the groups in `gradients`, and all their new states."""
        steps, optimizers = {}, dict(state.optimizers)
        for group, gradient in gradients.items():
            step, optimizers[group] = self.optimizer(group).update(
                gradient, optimizers[group], values[group]
            )
            steps[group] = select(state.learnable[group], step, jax.tree.map(jnp.zeros_like, step))
        return steps, optimizers


def unless_broken(new: LearnerState, old: LearnerState, has_evidence: Array) -> LearnerState:
    """Keep the old state if an update had nothing to go on or left a parameter non-finite."""
    size = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(new.policy.parameters))
    return select(has_evidence & jnp.isfinite(size), new, old)
