"""What every update rule is."""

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
        policy: The policy in force.
        learnable: By group, false if it is frozen, as is `model.NAME` for one frozen parameter.
            Changes to those are undone.
        memory: The rule's own, from `Rule.start`.
        episode: How many episodes have ended. In `end_episode`, that one does not count yet.
    """

    policy: Policy
    learnable: dict[str, Bool[Array, ""]]
    memory: PyTree[Array]
    episode: Int[Array, ""]

    def with_parameters(self, **groups: PyTree[ArrayLike]) -> "Learner":
        """A copy whose policy has the parameter `groups` replaced that are given by name."""
        return self._replace(policy=self.policy.with_parameters(**groups))


class Experience(NamedTuple):
    """What a rule gets of each transition, unless it asks for something else.

    Attributes:
        td_error: τ = cost + γ·V(s') − Q(s, a), in the profit's unit.
        action_value_gradient: dQ/dθ, shaped like the parameters.
        td_gradient: dτ/dθ.
        cost: The penalty of the broken limits, minus the measured profit.
        state: The estimate at the start of the sample.
        action: The inputs that were applied.
        disturbance: `d` during the sample.
        measured: The outputs at its end.
        counts: Of the solves behind all this.
        next_plan: The plan behind V(s'). Training takes it out, so it is None in `update`.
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
    """What a training's settings ask of its rule. `payback` is None unless the user has set it."""

    steps: int
    optimizers: Optimizers
    payback: float | None
    solver_options: SolverOptions | None

    def refuse(self, rule: object, *, optimizers: bool = True) -> None:
        """For a rule without a probing plan, and unless told otherwise without optimizers."""
        name = type(rule).__name__
        if self.payback is not None:
            raise ValueError(f"{name} has no probing plan, so it takes no payback")
        if optimizers and self.optimizers:
            raise ValueError(f"{name} takes no step_sizes or optimizers: set its own")


class Rule(eqx.Module):
    """An update rule on two timescales. Subclass it and write `update`, as a pure JAX function.

    In every method, `model` is the case without its plant, and `learner` holds the policy and the
    rule's memory. An update that leaves a parameter not finite is undone.

    Attributes:
        batch: Samples between calls of `update`.
        retargets: Whether the RTO is solved at every sample, or once per episode.
        tuned: Whether training starts from `tuned_policy`, takes the episode's length from the
            model and keeps the best policy seen. If not, it starts from `initial_policy`.
    """

    batch: ClassVar[int] = 10
    retargets: ClassVar[bool] = True
    tuned: ClassVar[bool] = True

    def start(self, model: Model, learner: Learner) -> Learner:
        """Set up `memory`, which is None until then."""
        return learner

    @abc.abstractmethod
    def update(
        self,
        model: Model,
        learner: Learner,
        experience: PyTree[Array],
        valid: Bool[Array, " samples"],
    ) -> Learner:
        """The fast timescale.

        Args:
            model: The case without its plant.
            learner: The policy and the rule's memory.
            experience: What `experience` gave for each of the last samples of all parallel
                episodes, stacked along a first axis. It is zero where not `valid`.
            valid: False for a sample that taught nothing. At least one is true.
        """

    def end_episode(self, model: Model, learner: Learner) -> Learner:
        """The slow timescale: the learner after an episode."""
        return learner

    def settled(self, learner: Learner) -> bool:
        """Whether more episodes would gain little. This runs in plain Python."""
        return False

    def exploration(self, size: float) -> Exploration:
        """What the rule explores with unless told otherwise. `size` is a factor on it."""
        return HeldTargets(size)

    def start_trace(self, learner: Learner, situation: Situation) -> PyTree[Array]:
        """What `experience` carries from sample to sample, for the `situation` at the start."""
        return None

    def experience(
        self, learner: Learner, transition: Transition, trace: PyTree[Array]
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        """What `update` gets of one `transition`, as any pytree of arrays, and the new `trace`.

        Its fields `td_error` and `counts`, if it has them, go into the episode's figures. Its
        `next_plan`, as `transition.bellman()` gives it, can spare the next sample a solve.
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
        """Whether one transition's `experience` teaches anything: by default, if it is finite."""
        return is_finite(experience)

    # What the library asks of every rule. Only the built-in ones answer otherwise.

    _usual_episodes: ClassVar[int | None] = None
    _step_sizes: ClassVar[tuple[str, ...]] = ()  # the fields whose numbers compile nothing

    def _configured(self, given: Overrides) -> "Rule":
        given.refuse(self)
        return self

    def _for_replay(self) -> tuple["Rule", tuple[str, ...]]:
        """The rule for passes over logs, and the groups that those cannot teach."""
        return self, ()

    def _misfit(self, model: Model, learner: Learner) -> float:
        """How far the model mispredicts, on the scale of `Tuning.uncertainty`."""
        return 0.0

    def _model_bounds(self, model: Model) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        return model.model_parameters.lower, model.model_parameters.upper
