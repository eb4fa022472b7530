"""Q-learning on two timescales: the paper's Algorithm 1, with LSTD's step in place of a gradient's.

    for each episode:
        for each sample:  act, measure, and take the TD errors τ               `experience`
            every few:    θ_ENMPC ← θ_ENMPC + α·(the step to Σ z·τ = 0)        `update`
        θ_RTO ← θ_RTO + β·(that step, within the probes' reach)                `slow_step`

The instruments z are ∂Q/∂θ and the state. `docs/method.md` explains each difference from the paper.
"""

import functools
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.control.design import LARGEST_PROBE, design_of
from jaxrl_mpc.control.policy import (
    BY_PARAMETER,
    GAINS,
    GROUPS,
    MODEL_MODIFIERS,
    RTO_MODIFIERS,
    Policy,
    plain_target_weight,
    uncertainty_of,
)
from jaxrl_mpc.learning.rules import back_off
from jaxrl_mpc.learning.rules.coordinates import LINEAR, Flat
from jaxrl_mpc.learning.rules.optimizers import Chosen, by_group, check_names, chosen_optimizers
from jaxrl_mpc.learning.rules.probing import Targets, differentiate_targets
from jaxrl_mpc.learning.rules.rule import Learner, Overrides, Rule
from jaxrl_mpc.learning.rules.structure import SIGNIFICANCE, Sizes, next_smaller
from jaxrl_mpc.learning.rules.temporal_difference import (
    Correction,
    TDErrors,
    regression,
    stride,
    td_errors,
)
from jaxrl_mpc.learning.rules.terminal_cost import CostMemory, TerminalCostLearning
from jaxrl_mpc.learning.rules.unknowns import FIRST_SIZES, Unknowns, unknowns_of
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.analysis.costs import cost_parameters
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.rl.agent import is_finite
from jaxrl_mpc.rl.gauss_newton import Information, Posterior, Prior, gauss_newton, transformed
from jaxrl_mpc.rl.moments import Moments, Noise
from jaxrl_mpc.rl.timescales import Optimizer, check_optimizer
from jaxrl_mpc.solver import SolverOptions

_GRADIENTS = np.isin(list(FIRST_SIZES), ["profit_gradient", "gradient_schedule", "limit_gradient"])
_LEVEL = list(FIRST_SIZES).index("value_bias")
_RADIUS = 0.5  # the longest step of a parameter that acts nonlinearly, in its scale
# The Levenberg–Marquardt damping of the model's steps in the first episode. It holds back the
# directions that the data fix to less than this share of their scale.
_DAMPED_BELOW = 0.01
# While the RTO has gradient modifiers, a move of the target by this share of the inputs' ranges
# halves the weight of the earlier samples. However far it moves, they keep the second share.
_LOCAL, _LEAST_KEPT = 0.05, 0.25
# A further pass over the same log brings no new information, so the earlier passes must fade.
REPLAY_FORGETTING_FACTOR = 0.25


class _Memory(NamedTuple):
    moments: Moments
    position: Flat
    """The parameters at which the moments are linearized."""
    origin: Flat
    """The position at the end of the last episode."""
    remaining: Float[Array, " unknowns"]
    """The step from `position` to the best fit."""
    prior_mean: Flat
    sizes: Sizes
    noise: Noise
    scatter: back_off.Scatter
    fast: dict[str, Any]
    slow: dict[str, Any]
    costs: CostMemory | None


def _modifies_gradients(memory: _Memory) -> Bool[Array, ""]:
    return jnp.any(memory.sizes * _GRADIENTS > 0)


class QLearning(Rule):
    """Two-timescale Q-learning from the measured profit and the measured limits alone.

    An optimizer is an Optax optimizer, a schedule or a step size. It gets the Gauss–Newton
    direction in relative units as its gradient, so 1 is a full step.

    Attributes:
        fast: The optimizer of the ENMPC's parameters, within an episode. By default a full step
            takes as long as the plant needs to settle.
        slow: The optimizer between episodes, when the RTO's modifiers move too.
        optimizers: By group or parameter, in place of those two.
        groups: The parameter groups that it learns.
        forgetting_factor: The share of the information that is kept at the end of an episode.
        solver_options: For the solves at the end of an episode; by default those of the training.
        without: For ablations, the corrections of the published update to leave out.
    """

    fast: Optimizer | None = None
    slow: Optimizer = 0.5
    optimizers: Chosen = eqx.field(default=(), converter=chosen_optimizers)
    groups: tuple[str, ...] = tuple(g for g in GROUPS if g not in ("output_modifier", *GAINS))
    forgetting_factor: float = 1.0
    solver_options: SolverOptions | None = None
    without: tuple[Correction, ...] = ()

    _step_sizes: ClassVar[tuple[str, ...]] = ("fast", "slow", "optimizers")
    # The log of the Bayes factor that switches a group on. It is low, because an error stays
    # uncorrected for as long as the group that could correct it is off.
    _significance: ClassVar[float] = 3.0
    _least_sizes: ClassVar[dict[str, float]] = {"model": FIRST_SIZES["model"]}
    _is_alone: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if unknown := sorted(set(self.groups) - set(GROUPS)):
            raise ValueError(f"unknown parameter group {unknown[0]!r}: use {', '.join(GROUPS)}")
        if unknown := sorted(set(self.without) - set(get_args(Correction))):
            raise ValueError(f"QLearning has no correction {unknown[0]!r} to do without")
        check_optimizer("slow", self.slow)
        check_optimizer("fast", 0.0 if self.fast is None else self.fast)

    def start(self, model: Model, learner: Learner) -> Learner:
        check_names(model, dict(self.optimizers))
        unknowns = self._unknowns(model)
        coordinates, size = unknowns.coordinates, unknowns.fitted.size
        policy = coordinates.learned_from(model, learner)
        position, mean = coordinates.position(policy.parameters), coordinates.prior_mean
        values = self._by_group(model, position, jnp.zeros(len(model.soft_limits)))
        costs = self._terminal_cost_learning(model)
        first_sizes = jnp.array(list(FIRST_SIZES.values()))
        fast: Any
        slow: Any
        fast, slow = (
            by_group(self.optimizers, default).init({g: values[g] for g in unknowns.groups})
            for default in (self._fast_optimizer(model), self.slow)
        )
        memory = _Memory(
            moments=Moments.none(size, len(unknowns.is_fitted)),
            position=position,
            origin=position,
            remaining=jnp.zeros(size),
            prior_mean=mean(policy.parameters),
            sizes=self._with_least_sizes(first_sizes * unknowns.families.members.any(axis=1)),
            noise=Noise.none(1 + len(model.soft_limits)),
            scatter=back_off.Scatter.none(len(model.soft_limits)),
            fast=fast,
            slow=slow,
            costs=costs and costs.start(learner),
        )
        return learner._replace(policy=policy, memory=memory)

    def start_trace(self, learner: Learner, situation: Situation) -> Array:
        """Returns the trace, which counts the samples until the next TD error is due."""
        return jnp.zeros((), int)

    def experience(
        self, learner: Learner, transition: Transition, trace: Array
    ) -> tuple[TDErrors, Array]:
        every = stride(transition.model)
        errors = jax.jit(functools.partial(self._errors, transition))
        if every == 1:
            return errors(), trace
        none = jax.tree.map(jnp.zeros_like, errors.eval_shape())
        none = none._replace(td_error=jnp.full_like(none.td_error, jnp.nan))
        return jax.lax.cond(trace == 0, errors, lambda: none), (trace - 1) % every

    def _errors(self, transition: Transition) -> TDErrors:
        coordinates = self._unknowns(transition.model).coordinates
        if not self._is_alone:
            # Where the model fits, a change of the target cancels in τ, so it is taken as given.
            transition = replace(transition, retargeted=False)
        errors = td_errors(transition, coordinates, self.without)
        # The slope of V(s') − V(ŝ') in the model's parameters is proportional to the model's error,
        # and far from constant. With it in the sums, a wrong model would look well known.
        of_stage_cost = coordinates.of_parameters(*cost_parameters(transition.model).stage)
        of_model = coordinates.within("model", *MODEL_MODIFIERS) & ~of_stage_cost
        errors = errors._replace(slope=jnp.where(of_model[None], -errors.gradient, errors.slope))
        if (costs := self._terminal_cost_learning(transition.model)) is None:
            return errors
        samples, counts = costs.samples(transition)
        return errors._replace(costs=samples, counts=jax.tree.map(jnp.add, errors.counts, counts))

    def usable(self, experience: TDErrors) -> Bool[Array, ""]:
        return is_finite(experience._replace(td_error=None))

    def update(
        self, model: Model, learner: Learner, experience: TDErrors, valid: Bool[Array, " samples"]
    ) -> Learner:
        usable = valid & jax.vmap(is_finite)(experience)
        step = functools.partial(self._fast_step, model, experience, usable)
        return jax.lax.cond(usable.any(), step, lambda same: same, learner)

    def _fast_step(
        self, model: Model, td: TDErrors, usable: Bool[Array, " samples"], learner: Learner
    ) -> Learner:
        learner, unknowns = self._relinearized(model, learner), self._unknowns(model)
        memory, policy, hold = learner.memory, learner.policy, design_of(model).hold
        errors, instruments, slopes, counted = regression(model, policy, td, usable)
        residuals = errors + slopes[..., unknowns.fitted] @ memory.remaining
        noise, weights = memory.noise.updated(residuals, counted, self.batch, hold, stride(model))
        moments = memory.moments.adding(instruments[..., unknowns.fitted], errors, slopes, weights)
        information, prior = self._least_squares(model, memory._replace(moments=moments))
        posterior = Posterior(information.hessian, prior.precision, self._free(model, learner))
        gradient = prior.added_to(information.gradient)
        shift, scatter = back_off.shift_direction(
            model, policy, memory.scatter, td, usable, self.batch
        )
        memory = memory._replace(
            moments=moments,
            remaining=-posterior.solve(gradient[:, None])[:, 0],
            noise=noise,
            scatter=scatter,
        )
        if (costs := self._terminal_cost_learning(model)) is not None:
            assert td.costs is not None
            memory = memory._replace(costs=costs.added(memory.costs, td.costs, usable))
        learner = learner._replace(policy=self._with_less_uncertainty(model, policy), memory=memory)
        step = self._direction(model, learner, ~unknowns.slow)
        # The back-off is a quantile found by stochastic approximation, so its steps must shrink.
        shift /= 2 * jnp.sqrt(1.0 + learner.episode)
        return self._step(model, learner, "fast", step, shift)

    def _with_less_uncertainty(self, model: Model, policy: Policy) -> Policy:
        """Shrinks the untrained model's margin from the limits, at the pace of the fast steps."""
        if not self._is_alone:
            return policy
        kept = np.exp(-self.batch / (2 * design_of(model).hold))
        return policy.with_tuning(uncertainty=kept * uncertainty_of(policy))

    def end_episode(self, model: Model, learner: Learner) -> Learner:
        targets = differentiate_targets(model, learner.policy, self.solver_options)
        return self.slow_step(model, learner, targets)[0]

    def slow_step(
        self, model: Model, learner: Learner, targets: Targets
    ) -> tuple[Learner, Float[Array, ""]]:
        """Ends an episode of the `learner` of a `model`, given du*/dθ in `targets`.

        Returns the new learner, and the profit per sample that the step is expected to gain.
        """
        learner, unknowns = self._relinearized(model, learner), self._unknowns(model)
        memory, targets = learner.memory, targets.along(unknowns.coordinates)
        information, prior = self._least_squares(model, memory)
        sizes = unknowns.families.select(
            information,
            prior.offset,
            self._free(model, learner),
            memory.sizes,
            significance=self._significance,
        )
        # A move of the target leaves few data, and too little evidence is no reason to undo it.
        keeps_gradients = _GRADIENTS * (self._is_alone & (learner.episode > 0))
        sizes = jnp.maximum(sizes, keeps_gradients * next_smaller(memory.sizes))
        learner = learner._replace(memory=memory._replace(sizes=self._with_least_sizes(sizes)))
        learner = self._with_least_target_weight(model, learner)
        step = self._direction(model, learner, np.True_)
        # The samples say nothing of the plant beyond the probes.
        step /= jnp.maximum(targets.distance(step) / LARGEST_PROBE, 1.0)
        learner = self._step(model, learner, "slow", step, jnp.zeros(len(model.soft_limits)))
        # Weighting each episode by its number forgets the early ones, and still averages the noise.
        fade = self.forgetting_factor * (learner.episode + 1) / (learner.episode + 2)
        position = unknowns.coordinates.position(learner.policy.parameters)
        # A gradient modifier is right only near the inputs at which its samples were taken.
        distance = _modifies_gradients(learner.memory) * targets.distance(position - memory.origin)
        # Noise alone moves the target too. If that erased data, the moves would never shrink.
        reach = jnp.hypot(_LOCAL, 2 * self._target_error(model, learner, targets))
        fade *= jnp.maximum(1 / (1 + (distance / reach) ** 2), _LEAST_KEPT)
        memory = learner.memory._replace(moments=memory.moments.faded(fade), origin=memory.position)
        gain = targets.gain(position - memory.position)
        if (costs := self._terminal_cost_learning(model)) is not None:
            learner, cost_memory = costs.stepped(learner, memory.costs)
            memory = memory._replace(costs=cost_memory)
        return learner._replace(memory=memory), gain

    def _target_error(self, model: Model, learner: Learner, targets: Targets) -> Float[Array, ""]:
        """Returns the root mean square of the errors that θ's uncertainty gives the targets."""
        unknowns = self._unknowns(model)
        information, prior = self._least_squares(model, learner.memory)
        posterior = Posterior(information.hessian, prior.precision, self._free(model, learner))
        rows = jax.vmap(unknowns.of_fitted)(jnp.concatenate(targets.jacobian)).T
        return jnp.sqrt(jnp.sum(rows * posterior.solve(rows)) / len(targets.jacobian))

    def _with_least_target_weight(self, model: Model, learner: Learner) -> Learner:
        """Keeps Q_u at or above its value in `initial_policy` while the RTO has gradient modifiers.

        The modifiers correct the target, but not the model's dynamics, so with a light Q_u the
        ENMPC would rest away from the target. An unstable or integrating plant keeps the light Q_u,
        which its feedback needs.
        """
        if not (self._is_alone and design_of(model).comes_to_rest):
            return learner
        coordinates, memory = self._unknowns(model).coordinates, learner.memory
        stated = np.array([signal.target_weight is not None for signal in model.inputs])
        plain = np.diag(plain_target_weight(model) * ~stated)
        least = coordinates.flatten({"target_weight": plain}) / coordinates.scale
        least = jnp.maximum(_modifies_gradients(memory) * least, coordinates.lower)
        mean = jnp.where(coordinates.within("target_weight"), least, memory.prior_mean)
        return learner._replace(memory=memory._replace(prior_mean=mean))

    def _with_least_sizes(self, sizes: Sizes) -> Sizes:
        """Keeps a group switched on that can explain the level of the profit."""
        return jnp.maximum(sizes, np.array([self._least_sizes.get(g, 0.0) for g in FIRST_SIZES]))

    def _relinearized(self, model: Model, learner: Learner) -> Learner:
        """Re-linearizes the LSTD sums at θ, and discounts them for the linearization error."""
        memory, unknowns = learner.memory, self._unknowns(model)
        position = unknowns.coordinates.position(learner.policy.parameters)
        step = position - memory.position
        # The error of a linearization grows with the square of the distance.
        curvature = jnp.minimum(jnp.abs(position - memory.origin) / _RADIUS, 1.0)
        error = unknowns.padded(step * curvature * ~unknowns.coordinates.within(*LINEAR))
        return learner._replace(
            memory=memory._replace(
                moments=memory.moments.moved(unknowns.padded(step)).drifted(error),
                position=position,
                remaining=memory.remaining - unknowns.of_fitted(step),
            )
        )

    def _least_squares(self, model: Model, memory: _Memory) -> tuple[Information, Prior]:
        unknowns = self._unknowns(model)
        moments = memory.moments._replace(slope=memory.moments.slope[:, unknowns.fitted])
        offset = unknowns.of_fitted(memory.position - memory.prior_mean)
        return moments.information(), Prior(offset, unknowns.families.precision(memory.sizes))

    def _free(self, model: Model, learner: Learner) -> Bool[Array, " unknowns"]:
        """Returns the unknowns that may change. A gradient modifier leaves u_θ nothing to do."""
        unknowns = self._unknowns(model)
        offset = unknowns.of_fitted(unknowns.coordinates.within("target_offset"), False)
        is_modified = self._is_alone & _modifies_gradients(learner.memory)
        return unknowns.free(learner) & ~(offset & is_modified)

    def _direction(self, model: Model, learner: Learner, moving: Any) -> Flat:
        unknowns = self._unknowns(model)
        coordinates, memory = unknowns.coordinates, learner.memory
        # Once modifiers explain the profit's level and its gradient, nothing anchors the model.
        # It would drift to where it no longer describes the plant, so it is held.
        is_adrift = self._is_alone & _modifies_gradients(memory) & (memory.sizes[_LEVEL] > 0)
        moving = moving & ~(coordinates.within(*BY_PARAMETER) & is_adrift)
        at_lower, at_upper = coordinates.at_bounds(learner.memory.position)
        at_lower |= unknowns.room_to_fall(learner.memory.position, learner.memory.prior_mean) <= 0
        information, prior = self._least_squares(model, learner.memory)
        # One profit per sample leaves some directions of the model almost free. An undamped step
        # would fit the first noise along them, and could end in another local minimum.
        damping = coordinates.within(*BY_PARAMETER) / (_DAMPED_BELOW**2 * (learner.episode + 1))
        newton = gauss_newton(
            information.hessian,
            prior.precision + unknowns.of_fitted(damping),
            free=self._free(model, learner) & unknowns.of_fitted(moving, True),
            at_lower=unknowns.of_fitted(at_lower, False),
            at_upper=unknowns.of_fitted(at_upper, False),
            radius=unknowns.of_fitted(
                np.where(coordinates.within(*LINEAR), np.inf, _RADIUS), np.inf
            ),
        )
        step = -transformed(newton, prior.added_to(information.gradient))
        return jnp.zeros(unknowns.is_fitted.size).at[unknowns.fitted].set(step)[: coordinates.size]

    def _step(
        self, model: Model, learner: Learner, timescale: str, step: Flat, shift: Array
    ) -> Learner:
        """Lets Optax step this timescale's groups, with the directions as their gradients."""
        memory, policy, unknowns = learner.memory, learner.policy, self._unknowns(model)
        coordinates, theta = unknowns.coordinates, policy.parameters
        gradients = self._by_group(model, -step, shift)
        idle = RTO_MODIFIERS if timescale == "fast" else ("limit_shift",)
        default = self._fast_optimizer(model) if timescale == "fast" else self.slow
        steps: Any
        steps, states = by_group(self.optimizers, default).update(
            {group: gradients[group] for group in unknowns.groups if group not in idle},
            getattr(memory, timescale),
            self._by_group(model, memory.position, theta.limit_shift),
        )
        free = unknowns.learnable(learner) & unknowns.is_fitted[: coordinates.size]
        step = jnp.maximum(
            coordinates.flatten(steps), -unknowns.room_to_fall(memory.position, memory.prior_mean)
        )
        moved = coordinates.moved(theta, jnp.where(free, step, 0.0))
        if "limit_shift" in steps:
            shift = theta.limit_shift + steps["limit_shift"]
            moved["limit_shift"] = back_off.allowed_shift(model, policy, memory.scatter, shift)
        return learner.with_parameters(**moved)._replace(
            memory=memory._replace(**{timescale: states})
        )

    def _by_group(self, model: Model, flat: Flat, shift: Array) -> dict[str, Any]:
        return self._unknowns(model).coordinates.unflatten(flat) | {"limit_shift": shift}

    def _configured(self, given: Overrides) -> Rule:
        given.refuse(self, optimizers=False)
        return replace(
            self,
            optimizers={**dict(self.optimizers), **given.optimizers},
            solver_options=self.solver_options or given.solver_options,
        )

    def _for_replay(self) -> tuple[Rule, tuple[str, ...]]:
        """Freezes the back-off, since the violations in a log are another controller's."""
        factor = min(self.forgetting_factor, REPLAY_FORGETTING_FACTOR)
        return replace(self, forgetting_factor=factor), ("limit_shift",)

    def _fast_optimizer(self, model: Model) -> Optimizer:
        return min(self.batch / design_of(model).hold, 0.2) if self.fast is None else self.fast

    def _unknowns(self, model: Model) -> Unknowns:
        return unknowns_of(model, self.groups, ())

    def _terminal_cost_learning(self, model: Model) -> TerminalCostLearning | None:
        if (
            not cost_parameters(model).terminal
            or "model" not in self._unknowns(model).coordinates.groups
        ):
            return None
        return TerminalCostLearning(model, by_group(self.optimizers, self.slow))


class ChainedQLearning(QLearning):
    """Q-learning after an identification, which fits the groups that are `identified`.

    The identified model explains most of τ. So every modifier is switched off until the data call
    for it, and θ_V explains the profit's level. The model's uncertainty and the least weights are
    set by the identification.
    """

    identified: tuple[str, ...] = ()

    _significance: ClassVar[float] = SIGNIFICANCE
    _least_sizes: ClassVar[dict[str, float]] = {"value_bias": 1.0, "model": FIRST_SIZES["model"]}
    _is_alone: ClassVar[bool] = False

    def start(self, model: Model, learner: Learner) -> Learner:
        memory = (learner := super().start(model, learner)).memory
        mean = memory.prior_mean * ~self._unknowns(model).slow
        return learner._replace(
            memory=memory._replace(prior_mean=mean, sizes=self._with_least_sizes(0 * memory.sizes))
        )

    def with_least_weights(self, model: Model, learner: Learner, factor: ArrayLike) -> Learner:
        """Keeps R and Q_u, from the next step on, above `factor` times the design's least."""
        unknowns, memory = self._unknowns(model), learner.memory
        mean = jnp.where(unknowns.weights, unknowns.coordinates.lower * factor, memory.prior_mean)
        return learner._replace(memory=memory._replace(prior_mean=mean))

    def _unknowns(self, model: Model) -> Unknowns:
        return unknowns_of(model, self.groups, self.identified)
