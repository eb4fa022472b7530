"""Identification of the model by recursive least squares, with forgetting and optional modifiers.

The rule accumulates the Gauss–Newton Hessian and the gradient of the squared errors, which form a
quadratic model of the loss. Every few samples it takes a Levenberg–Marquardt step on that model
plus a Gaussian prior. After each episode, the marginal likelihood decides which families of
modifiers stay switched on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.policy import GAINS, GROUPS, RTO_MODIFIERS, Policy, uncertainty_of
from jaxrl_mpc.learning.rules.coordinates import LINEAR, WEIGHTS, Coordinates, Flat, coordinates_of
from jaxrl_mpc.learning.rules.optimizers import Chosen, by_group, check_names
from jaxrl_mpc.learning.rules.probing import Targets
from jaxrl_mpc.learning.rules.residuals import Residual
from jaxrl_mpc.learning.rules.rule import Learner, Rule
from jaxrl_mpc.learning.rules.structure import SIZES, families_of
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.analysis.costs import cost_parameters
from jaxrl_mpc.process.model import Inputs, Model
from jaxrl_mpc.rl.gauss_newton import (
    LEAST_WINDOW,
    OUTLIER,
    Information,
    Posterior,
    Prior,
    gauss_newton,
)

_PROFIT_MODIFIERS = ("profit_gradient", "gradient_schedule")
# The groups of one family share their prior's standard deviation, which is called its size.
_FAMILIES = (
    _PROFIT_MODIFIERS,
    *((group,) for group in ("output_modifier", "state_modifier", "model_schedule", *GAINS)),
)

_FIRST_SIZES = np.array([0.0, 0.03, 0.1, 0.3, 0.1, 0.03])  # one for each family
_OUTPUT_AND_STATE_MODIFIERS = slice(1, 3)  # among the families
_TRUST_RADIUS = 0.15  # the longest fast step of a parameter that acts nonlinearly, in its scale
# A mean error above the first of these shows that the plant has changed. At the second, the model
# is as uncertain as an untrained one. Both are in standard deviations of the noise.
_BIAS, _LARGE_BIAS = 0.6, 5.0
_UNCERTAINTY_DECAY = 0.7  # the rate at which the uncertainty decays, per averaging window
_FORGETTING = 4.0  # while the uncertainty decays from 1 to 0, old data lose a factor of e⁴
_MODIFIER_RANGE = 0.03  # how far linear modifiers are trusted, as a share of an input's range
_MISMATCH_PER_SIZE, _LARGEST_MISMATCH = 4.0, 1.2  # see `_Memory.mismatch`
_KEPT_AT_FIRST_MISMATCH = 0.05  # the share of the data that is kept when a mismatch first shows


class _Experience(NamedTuple):
    errors: Float[Array, " errors"]
    jacobian: Float[Array, "errors parameters"]
    transient: Float[Array, " errors"]


class _Memory(NamedTuple):
    information: Information
    prior_mean: Flat
    sizes: Float[Array, " families"]
    """The prior's standard deviation for each family of modifiers. Zero switches a family off."""
    least_sizes: Float[Array, " families"]
    """Lower bounds on `sizes`. They keep the modifiers that were on before the plant changed."""
    mismatch: Float[Array, ""]
    """The assumed relative error of the dynamics. It is zero unless the model needs modifiers."""
    centre: Flat
    """The mean of the parameters at which the information was gathered."""
    weight: Float[Array, ""]
    """The number of samples in that mean, after forgetting."""
    variances: Float[Array, " errors"]
    bias: Float[Array, "2 errors"]
    """The recent mean of the clipped errors in the first row, and of the errors in the second."""
    optimizers: Any
    samples: Float[Array, ""]
    """The number of valid samples in this episode."""
    age: Float[Array, ""]
    """The number of samples since the start, or since the last large change of the plant."""


class Findings(NamedTuple):
    """What the end of an episode tells the probing plan and the stopping rule."""

    targets: Targets
    regret: Inputs
    """The profit per sample that the parameters' remaining uncertainty is expected to cost."""
    gain: Float[Array, ""]
    """The profit per sample that the recent change of the parameters is estimated to gain."""
    resized: Bool[Array, ""]
    """Whether a family that stays switched on has a new size."""
    samples: Float[Array, ""]


def whole(hessian: Array) -> Array:
    """Keeps the whole Gauss–Newton Hessian."""
    return hessian


def diagonal(hessian: Array) -> Array:
    """Keeps only the diagonal of the Gauss–Newton Hessian."""
    return hessian * np.eye(len(hessian))


class Identification(Rule):
    """The part of `LeastSquares` that fits the model. The attributes are documented there."""

    residuals: tuple[Residual, ...]
    optimizers: Chosen = ()
    sizes: tuple[float, ...] = SIZES
    forgetting_factor: float = 1.0
    change_sensitivity: float = 1.0
    curvature: Callable[[Array], Array] = whole

    def start(self, model: Model, learner: Learner) -> Learner:
        coordinates = self.coordinates(model)
        policy = coordinates.learned_from(model, learner)
        position, zero = coordinates.position(policy.parameters), jnp.zeros(())
        errors = sum(residual.size(model) for residual in self.residuals)
        check_names(model, dict(self.optimizers))
        memory = _Memory(
            information=Information(jnp.zeros(2 * position.shape), jnp.zeros_like(position)),
            prior_mean=coordinates.prior_mean(policy.parameters),
            sizes=jnp.maximum(uncertainty_of(policy), 0.1) * _FIRST_SIZES,
            least_sizes=jnp.zeros(len(_FAMILIES)),
            mismatch=zero,
            centre=position,
            weight=zero,
            variances=jnp.ones(errors),
            bias=jnp.zeros((2, errors)),
            optimizers=by_group(self.optimizers, 1.0).init(coordinates.unflatten(position)),
            samples=zero,
            age=zero,
        )
        return learner._replace(policy=policy, memory=memory)

    def start_trace(self, learner: Learner, situation: Situation) -> list[Any]:
        coordinates = self.coordinates(situation.model)
        return [residual.start_trace(coordinates, situation) for residual in self.residuals]

    def experience(
        self, learner: Learner, transition: Transition, trace: list[Any]
    ) -> tuple[_Experience, list[Any]]:
        coordinates = self.coordinates(transition.model)
        pairs = zip(self.residuals, trace, strict=True)
        results = [residual(coordinates, transition, carried) for residual, carried in pairs]
        parts = [errors for errors, _ in results]
        jacobian = jnp.concatenate([part.jacobian for part in parts])
        # The second term makes an error NaN, and so unused, if its derivative is not finite.
        errors = jnp.concatenate([part.values for part in parts]) + 0 * jnp.sum(jacobian, axis=1)
        transient = jnp.nan_to_num(jnp.concatenate([part.transient for part in parts]))
        return _Experience(errors, jacobian, transient), [carried for _, carried in results]

    def usable(self, experience: _Experience) -> Bool[Array, ""]:
        return jnp.any(jnp.isfinite(experience.errors))

    def update(
        self,
        model: Model,
        learner: Learner,
        experience: _Experience,
        valid: Bool[Array, " samples"],
    ) -> Learner:
        """Adds a batch of errors to the quadratic model of the loss, and takes a fast step."""
        coordinates, memory = self.coordinates(model), learner.memory
        observed = valid[:, None] & jnp.isfinite(experience.errors)
        # A model with the wrong structure cannot fit everywhere. Errors in transients then count
        # less, so that it fits the steady state, where the profit is made.
        transient_weight = jax.lax.rsqrt(1 + (memory.mismatch * experience.transient) ** 2)
        errors = jnp.where(observed, transient_weight * experience.errors, 0.0)
        rows = jnp.where(
            observed[:, :, None], transient_weight[:, :, None] * experience.jacobian, 0.0
        )
        rows = rows.reshape(errors.size, -1)
        rate = self.batch / max(LEAST_WINDOW, 3 * design_of(model).time_constant)

        def averaged(old: Array, new: Array) -> Array:
            return old + rate * jnp.sum(observed * (new - old[None]), 0) / jnp.maximum(
                observed.sum(0), 1
            )

        variances = jnp.maximum(averaged(memory.variances, errors**2), 1.0)
        clipped = jnp.clip(errors, -OUTLIER / 2, OUTLIER / 2)
        bias = jnp.stack([averaged(memory.bias[0], clipped), averaged(memory.bias[1], errors)])
        learner = learner._replace(memory=memory._replace(variances=variances, bias=bias))
        learner = self._forget(model, learner, rate)

        memory, samples = learner.memory, jnp.sum(valid)
        # Huber's weights: beyond `OUTLIER` standard deviations, an error's influence is constant.
        outlier_ratio = jnp.abs(errors) / (OUTLIER * jnp.sqrt(variances))[None]
        weighted = rows.T / (variances[None] * jnp.maximum(outlier_ratio, 1.0)).reshape(1, -1)
        added = Information(self.curvature(weighted @ rows), weighted @ errors.ravel())
        position = coordinates.position(learner.policy.parameters)
        memory = memory._replace(
            information=jax.tree.map(jnp.add, memory.information, added),
            centre=memory.centre + (position - memory.centre) * samples / (memory.weight + samples),
            weight=memory.weight + samples,
            samples=memory.samples + samples,
            age=memory.age + self.batch,
        )
        fast = [group for group in coordinates.groups if group not in _PROFIT_MODIFIERS]
        if "output_modifier" in fast and not set(_PROFIT_MODIFIERS) & set(coordinates.groups):
            # Fade out the RTO's modifiers of a given policy, or the same error is corrected twice.
            theta, first = learner.policy.parameters, learner.episode == 0
            share = 1 - rate * (first & learner.learnable["output_modifier"])
            learner = learner.with_parameters(
                **{g: share * getattr(theta, g) for g in RTO_MODIFIERS}
            )
        return self._step(model, learner._replace(memory=memory), fast, _TRUST_RADIUS)

    def misfit(self, model: Model, memory: _Memory) -> Float[Array, ""]:
        """Returns the largest recent mean error, scaled so that 1 means complete uncertainty."""
        biased = abs(memory.bias[0]) > _BIAS
        return (biased * abs(memory.bias[1])).max() / _LARGE_BIAS

    def _forget(self, model: Model, learner: Learner, rate: float) -> Learner:
        """Raises the uncertainty while the model mispredicts, and forgets data while it is high.

        The uncertainty is also high at the start of a training. The early data should be forgotten
        too, because they were linearized about wrong parameters.
        """
        policy, memory = learner.policy, learner.memory
        change = jnp.minimum(self.change_sensitivity * self.misfit(model, memory), 1.0)
        uncertainty = jnp.maximum((1 - _UNCERTAINTY_DECAY * rate) * uncertainty_of(policy), change)
        fade = jnp.exp(-_FORGETTING * _UNCERTAINTY_DECAY * rate * uncertainty)

        # After a change of the plant, the prior moves to the parameters that were learned before.
        coordinates, after_first_episode = self.coordinates(model), learner.episode > 0
        position = coordinates.position(policy.parameters)
        prior_step = after_first_episode * (change > 0) * (1 - fade) * ~coordinates.within(*WEIGHTS)
        is_large_change = after_first_episode & (change > _BIAS / _LARGE_BIAS * 2)
        memory = memory._replace(
            information=memory.information.faded(fade),
            weight=fade * memory.weight,
            prior_mean=memory.prior_mean + prior_step * (position - memory.prior_mean),
            least_sizes=jnp.where(
                after_first_episode & (change > 0),
                jnp.maximum(memory.least_sizes, memory.sizes),
                memory.least_sizes,
            ),
            age=jnp.where(is_large_change, 0.0, memory.age),
        )
        return learner._replace(policy=policy.with_tuning(uncertainty=uncertainty), memory=memory)

    def review(
        self, model: Model, learner: Learner, targets_of: Callable[[Policy], Targets]
    ) -> tuple[Learner, Findings]:
        """Ends an episode: chooses the families of modifiers, and steps all parameters."""
        coordinates, memory = self.coordinates(model), learner.memory
        position = coordinates.position(learner.policy.parameters)
        free = self._free(model, learner)
        free &= ~jnp.logical_or(*coordinates.at_bounds(position))
        families = families_of(coordinates, _FAMILIES)
        offset = position - memory.prior_mean
        # In the first episode all modifiers are on, so the parameters move far, and the sums have a
        # linearization error. A long episode would make that error look significant, so it counts
        # for no more samples than an episode of the default length.
        share = jnp.where(
            learner.episode == 0, jnp.minimum(design_of(model).steps / memory.samples, 1), 1
        )
        memory = memory._replace(
            information=memory.information.faded(share), weight=share * memory.weight
        )
        sizes = families.select(memory.information, offset, free, memory.sizes, self.sizes)
        sizes = jnp.maximum(sizes, memory.least_sizes)
        # A family that is switched off is removed in this step. Any other new size applies from the
        # next episode on, when new data can correct its effect.
        resized = (sizes > 0) & (sizes != memory.sizes)
        memory = memory._replace(sizes=jnp.where(resized, memory.sizes, sizes))
        learner = learner._replace(memory=memory)
        learner = self._step(model, learner, coordinates.groups, 3 * _TRUST_RADIUS)

        targets, memory = targets_of(learner.policy), learner.memory
        flat_targets = targets.along(coordinates)
        moved = coordinates.position(learner.policy.parameters) - memory.centre
        # Linear modifiers hold only near their data, so the data fade as the target moves away.
        distance = jnp.minimum(flat_targets.distance(moved) / _MODIFIER_RANGE, 3)
        fade = 1 / (1 + jnp.any(sizes > 0) * distance**2)
        mismatch = jnp.minimum(
            _MISMATCH_PER_SIZE * jnp.max(sizes[_OUTPUT_AND_STATE_MODIFIERS]), _LARGEST_MISMATCH
        )
        # Data from the time when the dynamics were trusted give the transients too much weight.
        fade *= self.forgetting_factor * jnp.where(
            (mismatch > 0) & (memory.mismatch == 0), _KEPT_AT_FIRST_MISMATCH, 1.0
        )
        information = memory.information.faded(fade)
        regret = flat_targets.regret(
            Posterior(information.hessian, families.precision(sizes), free)
        )
        findings = Findings(
            targets, regret, flat_targets.gain(moved), resized.any(), memory.samples
        )
        memory = memory._replace(
            information=information,
            sizes=sizes,
            mismatch=mismatch,
            weight=fade * memory.weight,
            samples=jnp.zeros(()),
        )
        return learner._replace(memory=memory), findings

    def coordinates(self, model: Model) -> Coordinates:
        return coordinates_of(model, tuple(group for group in GROUPS if group in self.groups))

    @property
    def groups(self) -> set[str]:
        return {group for residual in self.residuals for group in residual.groups}

    def _free(self, model: Model, learner: Learner) -> Bool[Array, " parameters"]:
        """Returns which parameters this rule may change."""
        coordinates = self.coordinates(model)
        # Prediction errors do not depend on the parameters that only a cost reads.
        costs = cost_parameters(model)
        of_costs = costs.stage + costs.terminal
        return coordinates.learnable(learner.learnable) & ~coordinates.of_parameters(*of_costs)

    def _step(self, model: Model, learner: Learner, groups: Any, radius: float) -> Learner:
        """Finds the Gauss–Newton direction in these `groups`, and steps with their optimizers."""
        coordinates = self.coordinates(model)
        theta, memory = learner.policy.parameters, learner.memory
        position = coordinates.position(theta)
        free = self._free(model, learner) & coordinates.within(*groups)
        at_lower, at_upper = coordinates.at_bounds(position)
        precision = families_of(coordinates, _FAMILIES).precision(memory.sizes)
        newton = gauss_newton(
            memory.information.hessian,
            precision,
            free=free,
            at_lower=at_lower,
            at_upper=at_upper,
            radius=np.where(coordinates.within(*LINEAR), np.inf, radius),
        )

        def in_groups(flat: Any, _: Any) -> dict[str, Any]:
            return {
                name: entries
                for name, entries in coordinates.unflatten(flat).items()
                if name in groups
            }

        optimizer = optax.chain(newton, optax.stateless(in_groups), by_group(self.optimizers, 1.0))
        gradient = Prior(position - memory.prior_mean, precision).added_to(
            memory.information.gradient
        )
        states = optax.EmptyState(), optax.EmptyState(), memory.optimizers
        result: Any = optimizer.update(gradient, states, coordinates.unflatten(position))
        steps, (_, _, states) = result
        step = jnp.where(free, coordinates.flatten(steps), 0.0)
        learner = learner.with_parameters(**coordinates.moved(theta, step))
        taken = coordinates.position(learner.policy.parameters) - position
        return learner._replace(
            memory=memory._replace(information=memory.information.moved(taken), optimizers=states)
        )
