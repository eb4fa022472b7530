"""The default rule: Q-learning and prediction errors in one recursive least-squares problem.

The quadratic model of the loss is carried along, and every few samples a step minimizes it. After
each episode the rule asks which modifiers the data call for, moves the RTO's own, and decides
whether more probing would pay.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.loop import SolveCounts
from jaxrl_mpc.control.policy import GROUPS, RTO_MODIFIERS, completed
from jaxrl_mpc.learning.rules import probing
from jaxrl_mpc.learning.rules.coordinates import WEIGHTS, Coordinates, Flat, coordinates_of
from jaxrl_mpc.learning.rules.gauss_newton import Information, Posterior, Prior, damped_step
from jaxrl_mpc.learning.rules.optimizers import (
    Chosen,
    chosen_optimizers,
    optimizer_of,
    optimizer_steps,
)
from jaxrl_mpc.learning.rules.residuals import RTO_GROUPS, PredictionError, Residual, TDError
from jaxrl_mpc.learning.rules.rule import Learner, Rule
from jaxrl_mpc.learning.rules.structure import (
    FIRST_SIZES,
    SIZES,
    precision_of,
    select_sizes,
    structural_size,
)
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.solver import SolverOptions

_TRUST_RADIUS = 0.15
_LINEAR = ("value_bias", "value_schedule", *WEIGHTS)
_OUTLIER = 4.0  # standard deviations, beyond which an error counts less and less
_LEAST_WINDOW = 100  # samples
_BIAS, _LARGE_BIAS = 0.6, 5.0  # standard deviations: a change of the plant, and a complete one
_FORGETTING = 4.0  # time constants' worth, from complete uncertainty until none
_LOCAL = 0.03  # of an input's range: how far linear modifiers are trusted
_MISMATCH, _LARGEST_MISMATCH = 4.0, 1.2  # per size of the modifiers, and at most
_FIRST_RECALL = 0.05
_PATIENCE = 4  # episodes of the default length, after which probing has to pay ever more
_LONGEST = 10  # such episodes


class _Experience(NamedTuple):
    errors: Float[Array, " errors"]
    jacobian: Float[Array, "errors parameters"]
    transient: Float[Array, " errors"]
    td_error: Float[Array, ""]
    counts: SolveCounts


class _Memory(NamedTuple):
    information: Information
    prior_mean: Flat
    sizes: Float[Array, " families"]
    """The prior deviation of each family of modifiers. Zero switches it off."""
    least_sizes: Float[Array, " families"]
    mismatch: Float[Array, ""]
    """How far the model's dynamics are doubted, once it has needed modifiers."""
    centre: Flat
    """The mean position at which the information was gathered, and below, its weight."""
    weight: Float[Array, ""]
    variances: Float[Array, " errors"]
    bias: Float[Array, "2 errors"]
    """The errors' recent mean: clipped, and as they are."""
    optimizers: dict[str, Any]
    samples: Float[Array, ""]
    """In this episode."""
    age: Float[Array, ""]
    """Samples since the start, or since the plant last changed much."""
    settled: Bool[Array, ""]


def whole(hessian: Array) -> Array:
    return hessian


def diagonal(hessian: Array) -> Array:
    return hessian * np.eye(len(hessian))


class LeastSquares(Rule):
    """The default rule. It needs no step size, follows a plant that changes, and stops by itself.

    Attributes:
        residuals: The errors to minimize, each with the parameter groups that it teaches.
        optimizers: By group: a step size, an Optax schedule or an Optax optimizer. It gets the
            Gauss–Newton direction in relative units as its gradient, so 1 is a full step.
        sizes: The prior deviations, as shares of their scales, among which the data choose for
            each family of modifiers. Zero switches a family off.
        recall: The share of the information that outlasts the end of an episode.
        vigilance: A factor on how far a bias of the errors counts as a change of the plant.
        curvature: What is kept of each batch's Gauss–Newton Hessian.
        solver_options: For the solves that size the probes; by default those of the training.
    """

    residuals: tuple[Residual, ...] = eqx.field(
        default=(TDError(), PredictionError()), converter=tuple
    )
    optimizers: Chosen = eqx.field(default=(), converter=chosen_optimizers)
    sizes: tuple[float, ...] = SIZES
    recall: float = 1.0
    vigilance: float = 1.0
    curvature: Callable[[Array], Array] = whole
    solver_options: SolverOptions | None = None

    def start(self, model: Model, learner: Learner) -> Learner:
        coordinates, design = self._coordinates(model), design_of(model)
        policy = completed(
            model, replace(learner.policy, tuning=learner.policy.tuning or design.tuning)
        )
        # Only their diagonals are learned, which a box keeps positive definite.
        weights = {name: getattr(policy.parameters, name) for name in WEIGHTS}
        policy = policy.with_tuning(probe=design.tuning.probe).with_parameters(
            **{g: jnp.where(learner.learnable[g], diagonal(w), w) for g, w in weights.items()}
        )
        position, zero = coordinates.position(policy.parameters), jnp.zeros(())
        errors = sum(residual.size(model) for residual in self.residuals)
        values = coordinates.unflatten(position)
        memory = _Memory(
            information=Information(jnp.zeros(2 * position.shape), jnp.zeros_like(position)),
            # The plant charges nothing for moves or for leaving the target.
            prior_mean=jnp.where(coordinates.within(*WEIGHTS), coordinates.lower, position),
            sizes=jnp.maximum(_uncertainty(policy), 0.1) * FIRST_SIZES,
            least_sizes=jnp.zeros(len(FIRST_SIZES)),
            mismatch=zero,
            centre=position,
            weight=zero,
            variances=jnp.ones(errors),
            bias=jnp.zeros((2, errors)),
            optimizers={group: self._optimizer(group).init(values[group]) for group in values},
            samples=zero,
            age=zero,
            settled=jnp.asarray(False),
        )
        return learner._replace(policy=policy, memory=memory)

    def start_trace(self, learner: Learner, situation: Situation) -> list[Any]:
        coordinates = self._coordinates(situation.model)
        return [residual.start_trace(coordinates, situation) for residual in self.residuals]

    def experience(
        self, learner: Learner, transition: Transition, trace: list[Any]
    ) -> tuple[_Experience, list[Any]]:
        coordinates, pairs = (
            self._coordinates(transition.model),
            zip(self.residuals, trace, strict=True),
        )
        found = [residual(coordinates, transition, own) for residual, own in pairs]
        parts = [errors for errors, _ in found]
        jacobian = jnp.concatenate([part.jacobian for part in parts])
        errors = jnp.concatenate([part.values for part in parts]) + 0 * jnp.sum(jacobian, axis=1)
        td_error = next((p.td_error for p in parts if p.td_error is not None), jnp.array(jnp.nan))
        counts = next((p.counts for p in parts if p.counts is not None), SolveCounts.zero())
        transient = jnp.nan_to_num(jnp.concatenate([part.transient for part in parts]))
        return _Experience(errors, jacobian, transient, td_error, counts), [own for _, own in found]

    def usable(self, experience: _Experience) -> Bool[Array, ""]:
        return jnp.any(jnp.isfinite(experience.errors))

    def update(
        self,
        model: Model,
        learner: Learner,
        experience: _Experience,
        valid: Bool[Array, " samples"],
    ) -> Learner:
        coordinates, memory = self._coordinates(model), learner.memory
        seen = valid[:, None] & jnp.isfinite(experience.errors)
        # A model of the wrong structure is corrected for rest, where the profit is made.
        trust = jax.lax.rsqrt(1 + (memory.mismatch * experience.transient) ** 2)
        errors = jnp.where(seen, trust * experience.errors, 0.0)
        rows = jnp.where(seen[:, :, None], trust[:, :, None] * experience.jacobian, 0.0)
        rows = rows.reshape(errors.size, -1)
        rate = self.batch / max(_LEAST_WINDOW, 3 * design_of(model).time_constant)

        def averaged(old: Array, new: Array) -> Array:
            return old + rate * jnp.sum(seen * (new - old[None]), 0) / jnp.maximum(seen.sum(0), 1)

        variances = jnp.maximum(averaged(memory.variances, errors**2), 1.0)
        clipped = jnp.clip(errors, -_OUTLIER / 2, _OUTLIER / 2)
        bias = jnp.stack([averaged(memory.bias[0], clipped), averaged(memory.bias[1], errors)])
        learner = learner._replace(memory=memory._replace(variances=variances, bias=bias))
        learner = self._forget(model, learner, rate)

        memory, samples = learner.memory, jnp.sum(valid)
        outlying = jnp.abs(errors) / (_OUTLIER * jnp.sqrt(variances))[None]
        weighted = rows.T / (variances[None] * jnp.maximum(outlying, 1.0)).reshape(1, -1)
        news = Information(self.curvature(weighted @ rows), weighted @ errors.ravel())
        position = coordinates.position(learner.policy.parameters)
        memory = memory._replace(
            information=jax.tree.map(jnp.add, memory.information, news),
            centre=memory.centre + (position - memory.centre) * samples / (memory.weight + samples),
            weight=memory.weight + samples,
            samples=memory.samples + samples,
            age=memory.age + self.batch,
        )
        fast = [group for group in coordinates.groups if group not in RTO_GROUPS]
        if "output_modifier" in fast and not set(RTO_GROUPS) & set(coordinates.groups):
            # Modifiers from another rule give way, or they would correct the same error twice.
            theta, share = (
                learner.policy.parameters,
                1 - rate * learner.learnable["output_modifier"],
            )
            learner = learner.with_parameters(
                **{g: share * getattr(theta, g) for g in RTO_MODIFIERS}
            )
        return self._step(model, learner._replace(memory=memory), fast, _TRUST_RADIUS)

    def _forget(self, model: Model, learner: Learner, rate: float) -> Learner:
        """Doubt the model while it mispredicts, and let old data fade for as long.

        At the start that is because they were linearized about wrong parameters.
        """
        policy, memory = learner.policy, learner.memory
        white = np.concatenate([[own.white] * own.size(model) for own in self.residuals])
        biased = white & (jnp.abs(memory.bias[0]) > _BIAS)
        change = jnp.max(biased * jnp.abs(memory.bias[1])) / _LARGE_BIAS
        change = jnp.minimum(self.vigilance * change, 1.0)
        uncertainty = jnp.maximum((1 - 0.7 * rate) * _uncertainty(policy), change)
        fade = jnp.exp(-_FORGETTING * 0.7 * rate * uncertainty)

        # What was learned before a change becomes the start for learning after it.
        coordinates, later = self._coordinates(model), learner.episode > 0
        position = coordinates.position(policy.parameters)
        pull = later * (change > 0) * (1 - fade) * ~coordinates.within(*WEIGHTS)
        anew = later & (change > _BIAS / _LARGE_BIAS * 2)
        memory = memory._replace(
            information=memory.information.faded(fade),
            weight=fade * memory.weight,
            prior_mean=memory.prior_mean + pull * (position - memory.prior_mean),
            least_sizes=jnp.where(
                later & (change > 0),
                jnp.maximum(memory.least_sizes, memory.sizes),
                memory.least_sizes,
            ),
            age=jnp.where(anew, 0.0, memory.age),
        )
        assert policy.tuning is not None
        probe = jnp.where(anew, design_of(model).tuning.probe, policy.tuning.probe)
        return learner._replace(
            policy=policy.with_tuning(uncertainty=uncertainty, probe=probe), memory=memory
        )

    def end_episode(self, model: Model, learner: Learner) -> Learner:
        coordinates, memory = self._coordinates(model), learner.memory
        position = coordinates.position(learner.policy.parameters)
        free = coordinates.learnable(learner.learnable) & ~jnp.logical_or(
            *_at_bounds(coordinates, position)
        )
        sizes = select_sizes(
            coordinates,
            memory.information,
            position - memory.prior_mean,
            free,
            memory.sizes,
            self.sizes,
        )
        sizes = jnp.maximum(sizes, memory.least_sizes)
        # What is switched off goes now. A new size takes effect while new data can correct it.
        resized = (sizes > 0) & (memory.sizes > 0) & (sizes != memory.sizes)
        learner = learner._replace(
            memory=memory._replace(sizes=jnp.where(resized, memory.sizes, sizes))
        )
        learner = self._step(model, learner, coordinates.groups, 3 * _TRUST_RADIUS)

        policy, memory = learner.policy, learner.memory
        targets = probing.differentiate_targets(model, policy, coordinates, self.solver_options)
        moved = coordinates.position(policy.parameters) - memory.centre
        # Linear modifiers hold only near where their data were taken.
        fade = 1 / (1 + jnp.any(sizes > 0) * jnp.minimum(targets.distance(moved) / _LOCAL, 3) ** 2)
        mismatch = jnp.minimum(_MISMATCH * structural_size(sizes), _LARGEST_MISMATCH)
        # What was gathered while the dynamics were trusted leans towards the transients.
        fade *= jnp.where((mismatch > 0) & (memory.mismatch == 0), _FIRST_RECALL, 1.0)
        information = memory.information.faded(self.recall * fade)

        posterior = Posterior(information.hessian, precision_of(coordinates, sizes), free)
        overdue = jnp.maximum(memory.age / (_PATIENCE * design_of(model).steps), 1.0)
        tolerable = probing.tolerable_regret(model) * overdue**6
        samples = jnp.maximum(memory.samples, design_of(model).steps)
        probe = probing.next_probe(model, targets, targets.regret(posterior), tolerable, samples)
        calm = (targets.gain(moved) <= tolerable) & (_uncertainty(policy) < 0.01 * overdue**6)
        calm &= ~resized.any() | (overdue > 1)
        # A model that never fits keeps looking like a plant that changes.
        share = jnp.minimum(memory.samples / design_of(model).steps, 1.0)
        exhausted = (learner.episode + 1) * share > _LONGEST - 0.5
        memory = memory._replace(
            information=information,
            sizes=sizes,
            mismatch=mismatch,
            weight=self.recall * fade * memory.weight,
            samples=jnp.zeros(()),
            settled=(calm & jnp.all(probe == 0) & (learner.episode > 0)) | exhausted,
        )
        return learner._replace(policy=policy.with_tuning(probe=probe), memory=memory)

    def settled(self, learner: Learner) -> bool:
        return bool(learner.memory.settled)

    def _coordinates(self, model: Model) -> Coordinates:
        taught = {group for residual in self.residuals for group in residual.groups}
        return coordinates_of(model, tuple(group for group in GROUPS if group in taught))

    def _optimizer(self, group: str) -> optax.GradientTransformation:
        return optimizer_of(self.optimizers, group, 1.0)

    def _step(self, model: Model, learner: Learner, groups: Any, radius: float) -> Learner:
        """Hand the Gauss–Newton direction to these groups' optimizers, as their gradient."""
        coordinates, theta, memory = (
            self._coordinates(model),
            learner.policy.parameters,
            learner.memory,
        )
        position = coordinates.position(theta)
        free = coordinates.learnable(learner.learnable) & coordinates.within(*groups)
        at_lower, at_upper = _at_bounds(coordinates, position)
        step = damped_step(
            memory.information,
            Prior(position - memory.prior_mean, precision_of(coordinates, memory.sizes)),
            free=free,
            at_lower=at_lower,
            at_upper=at_upper,
            radius=np.where(coordinates.within(*_LINEAR), np.inf, radius),
        )
        states = memory.optimizers
        if own := [group for group, _ in self.optimizers if group in groups]:
            gradients, values = coordinates.unflatten(-step), coordinates.unflatten(position)
            steps, states = optimizer_steps(
                self._optimizer, {g: gradients[g] for g in own}, states, values
            )
            step = jnp.where(free & coordinates.within(*own), coordinates.flatten(steps), step)
        learner = learner.with_parameters(**coordinates.moved(theta, step))
        taken = coordinates.position(learner.policy.parameters) - position
        return learner._replace(
            memory=memory._replace(information=memory.information.moved(taken), optimizers=states)
        )


def _uncertainty(policy: Any) -> Float[Array, ""]:
    return policy.tuning.uncertainty


def _at_bounds(coordinates: Coordinates, position: Flat) -> tuple[Array, Array]:
    rounding = 1e-12 * jnp.abs(position)
    return position <= coordinates.lower + rounding, position >= coordinates.upper - rounding
