"""The base class of the update rules, and the data that a rule works on."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxrl_mpc.control.exploration import Exploration, HeldTargets
from jaxrl_mpc.control.loop import NextPlan, SolveCounts
from jaxrl_mpc.control.policy import Parameters, Policy
from jaxrl_mpc.learning.rules.optimizers import Optimizers
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs, States
from jaxrl_mpc.rl.agent import is_finite
from jaxrl_mpc.rl.agents.mpc import td_error
from jaxrl_mpc.solver import SolverOptions


class Learner(NamedTuple):
    """All that a rule changes or remembers. It is a pytree of arrays of fixed shapes.

    Attributes:
        policy: The current policy.
        learnable: A flag for each group, which is false if the group is frozen. A single frozen
            parameter of the model has the key `model.NAME`. Training undoes any change of what is
            frozen.
        memory: The rule's state, which `Rule.start` sets up.
        episode: The number of episodes that have ended. During `end_episode`, the episode that is
            ending does not count yet.
    """

    policy: Policy
    learnable: dict[str, Bool[Array, ""]]
    memory: PyTree[Array]
    episode: Int[Array, ""]

    def with_parameters(self, **groups: PyTree[ArrayLike]) -> "Learner":
        """Returns a copy in whose policy the parameter `groups` given by name are replaced."""
        return self._replace(policy=self.policy.with_parameters(**groups))


class Experience(NamedTuple):
    """The data that a rule gets from each transition, unless it overrides `Rule.experience`.

    Attributes:
        td_error: τ = cost + γ·V(s') − Q(s, a), in the profit's unit.
        action_value_gradient: dQ/dθ, shaped like the parameters.
        td_gradient: dτ/dθ.
        cost: The penalty of the broken limits, minus the measured profit.
        state: The estimate at the start of the sample.
        action: The inputs that were applied.
        disturbance: The disturbance `d` during the sample.
        measured: The outputs at the end of the sample.
        counts: The counts of the solves for Q and V.
        next_plan: The plan that was solved for V(s'). Training removes it for reuse at the next
            sample, so it is None in `update`.
    """

    td_error: Float[Array, ""]
    action_value_gradient: Parameters
    td_gradient: Parameters
    cost: Float[Array, ""]
    state: States
    action: Inputs
    disturbance: Disturbances
    measured: Outputs
    counts: SolveCounts
    next_plan: NextPlan | None = None


class Overrides(NamedTuple):
    """The training's settings that apply to its rule. `payback` is None unless the user set it."""

    steps: int
    optimizers: Optimizers
    payback: float | None
    solver_options: SolverOptions | None

    def refuse(self, rule: object, *, optimizers: bool = True) -> None:
        """Raises an error for a given payback, and unless `optimizers` is false, for optimizers."""
        name = type(rule).__name__
        if self.payback is not None:
            raise ValueError(f"{name} has no probing plan, so it takes no payback")
        if optimizers and self.optimizers:
            raise ValueError(f"{name} takes no step_sizes or optimizers: set its own")


class Rule(eqx.Module):
    """An update rule on two timescales. Subclass it and write `update` as a pure JAX function.

    In every method, `model` is the case without its plant, and `learner` holds the policy and the
    rule's memory. An update is undone if it leaves any parameter infinite or NaN.

    Attributes:
        batch: The number of samples between calls of `update`.
        retargets: Whether the RTO is solved at every sample. If not, it is solved once per episode.
        tuned: Whether training starts from `tuned_policy`, takes the episode's length from the
            model and keeps the best policy seen. If not, it starts from `initial_policy`.
    """

    batch: ClassVar[int] = 10
    retargets: ClassVar[bool] = True
    tuned: ClassVar[bool] = True

    def start(self, model: Model, learner: Learner) -> Learner:
        """Returns the learner with its `memory` set up, which is None before this call."""
        return learner

    @abc.abstractmethod
    def update(
        self,
        model: Model,
        learner: Learner,
        experience: PyTree[Array],
        valid: Bool[Array, " samples"],
    ) -> Learner:
        """Takes a step on the fast timescale, and returns the new learner.

        Args:
            model: The case without its plant.
            learner: The policy and the rule's memory.
            experience: The results of the method `experience` for the last `batch` samples of all
                parallel episodes, stacked along a first axis. They are zero where not `valid`.
            valid: Whether each sample can be learned from. At least one entry is true.
        """

    def end_episode(self, model: Model, learner: Learner) -> Learner:
        """Takes a step on the slow timescale after an episode, and returns the new learner."""
        return learner

    def settled(self, learner: Learner) -> bool:
        """Returns whether further episodes would gain little. This runs in plain Python."""
        return False

    def exploration(self, size: float) -> Exploration:
        """Returns the rule's default exploration scheme, scaled by the factor `size`."""
        return HeldTargets(size)

    def start_trace(self, learner: Learner, situation: Situation) -> PyTree[Array]:
        """Returns the first trace, for the `situation` at the start of an episode.

        The trace is the state that `experience` carries from one sample to the next.
        """
        return None

    def experience(
        self, learner: Learner, transition: Transition, trace: PyTree[Array]
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        """Returns the data that `update` needs of one `transition`, and the new `trace`.

        The data may be any pytree of arrays. If it has the fields `td_error` and `counts`, they go
        into the episode's record. If it has a field `next_plan` with that of
        `transition.bellman()`, the next sample can reuse that plan and skip a solve.
        """
        values, discount = transition.bellman(), learner.policy.discount
        experience = Experience(
            td_error=td_error(transition.cost, discount, values.next_value, values.action_value),
            action_value_gradient=values.gradient(1.0, 0.0),
            td_gradient=values.gradient(-1.0, discount),
            cost=transition.cost,
            state=transition.state,
            action=transition.action,
            disturbance=transition.disturbance,
            measured=transition.measured,
            counts=values.counts,
            next_plan=values.next_plan,
        )
        return experience, trace

    def usable(self, experience: PyTree[Array]) -> Bool[Array, ""]:
        """Returns whether to learn from one transition's `experience`: by default, if finite."""
        return is_finite(experience)

    # The library's private hooks. Only the built-in rules override them.

    _usual_episodes: ClassVar[int | None] = None
    # These fields are passed to compiled code as data, so new values need no new compilation.
    _step_sizes: ClassVar[tuple[str, ...]] = ()

    def _configured(self, given: Overrides) -> "Rule":
        given.refuse(self)
        return self

    def _for_replay(self) -> tuple["Rule", tuple[str, ...]]:
        """Returns the rule to use on logs, and the groups that cannot be learned from logs."""
        return self, ()

    def _misfit(self, model: Model, learner: Learner) -> float:
        """Returns how far the model mispredicts, on the scale of `Tuning.uncertainty`."""
        return 0.0

    def _model_bounds(self, model: Model) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        return model.model_parameters.lower, model.model_parameters.upper
