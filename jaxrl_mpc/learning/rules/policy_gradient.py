"""A deterministic policy gradient through ∂π/∂θ.

It follows Gros and Zanon, "Data-driven economic NMPC using reinforcement learning", 2020. The
advantage of an exploratory move e = a − π(s) is fitted by the compatible approximation e·(∂π/∂θ)·w,
whose w is the natural gradient. An eligibility trace credits each move with the later TD errors
too, so the fit does not rely on the ENMPC's value being right.

At an active input limit ∂π/∂θ is zero, so a wrong model could hold the policy there forever. There
the rule uses the derivative with respect to the profit's modifier that would hold without the
limit.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxrl_mpc.control.design import TYPICAL_CURVATURE, design_of
from jaxrl_mpc.control.exploration import Exploration, GaussianInputs
from jaxrl_mpc.control.loop import NextPlan, SolveCounts
from jaxrl_mpc.control.policy import (
    VALUE_DEGREE,
    Parameters,
    completed,
    profit_gradient,
    schedule_terms,
)
from jaxrl_mpc.learning.rules.coordinates import Coordinates, Flat, coordinates_of
from jaxrl_mpc.learning.rules.rule import Learner, Rule
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.model import Disturbances, Model
from jaxrl_mpc.rl.agents.mpc import td_error

_TRACE_LENGTH = 3.0  # the eligibility trace decays over so many of the model's time constants
_RIDGE = 1e-2
_ON_LIMIT = 1e-5  # a limit is active within this share of an input's range
_LONGEST_STEP = 0.15  # as a share of a parameter's scale
_SLOWING = 20.0  # the number of episodes after which the steps have halved


class _Experience(NamedTuple):
    td_error: Float[Array, ""]
    jacobian: Float[Array, "inputs parameters"]
    compatible: Flat
    eligibility: Flat
    baseline: Float[Array, " features"]
    counts: SolveCounts
    next_plan: NextPlan | None


class _Sums(NamedTuple):
    """Sums over the episode of the products that the least-squares fits need.

    `eligibility` and `baseline` hold products with the baseline's features, and in their last
    column the product with τ.
    """

    samples: Float[Array, ""]
    metric: Float[Array, "parameters parameters"]
    compatible: Float[Array, "parameters parameters"]
    eligibility: Float[Array, "parameters features+1"]
    baseline: Float[Array, "features features+1"]


class PolicyGradient(Rule):
    """Follows the natural gradient of the plant's profit, with one step per episode.

    It changes the parameters to earn more, and not to predict better, so they need not converge to
    the plant's values. It needs noise on the inputs, and many more episodes than `LeastSquares`.

    Attributes:
        groups: The parameter groups that it learns.
        step_size: The step size. A size of 1 is a Newton step for a profit of typical curvature.
        radius: The most that one step moves the inputs, as a share of their ranges.
    """

    groups: tuple[str, ...] = ("model", "profit_gradient", "gradient_schedule")
    step_size: float = 0.5
    radius: float = 0.05

    _step_sizes: ClassVar[tuple[str, ...]] = ("step_size", "radius")

    def exploration(self, size: float) -> Exploration:
        return GaussianInputs(size * GaussianInputs().size)

    def start(self, model: Model, learner: Learner) -> Learner:
        size = coordinates_of(model, tuple(self.groups)).size
        features = _baseline(model, jnp.asarray(model.start_disturbances)).size
        shapes = (), (size, size), (size, size), (size, features + 1), (features, features + 1)
        policy = completed(model, learner.policy)
        return learner._replace(policy=policy, memory=_Sums(*map(jnp.zeros, shapes)))

    def start_trace(self, learner: Learner, situation: Situation) -> Flat:
        return jnp.zeros(len(learner.memory.metric))

    def experience(
        self, learner: Learner, transition: Transition, trace: Flat
    ) -> tuple[PyTree[Array], Flat]:
        model, values = transition.model, transition.bellman()
        coordinates, width = coordinates_of(model, tuple(self.groups)), model.input_limits.width
        jacobian = jax.vmap(coordinates.gradient)(transition.policy_jacobian().groups())
        jacobian = jacobian / width[:, None] + _jacobian_at_limits(coordinates, transition)
        jacobian *= coordinates.learnable(learner.learnable)[None]
        compatible = (transition.action - transition.planned) / width @ jacobian
        decay = jnp.exp(-1 / (_TRACE_LENGTH * design_of(model).time_constant))
        trace = decay * trace + jnp.nan_to_num(compatible, posinf=0.0, neginf=0.0)
        discount = learner.policy.discount
        error = td_error(transition.cost, discount, values.next_value, values.action_value)
        baseline = _baseline(model, transition.disturbance)
        fields = error, jacobian, compatible, trace, baseline, values.counts, values.next_plan
        return _Experience(*fields), trace

    def update(
        self,
        model: Model,
        learner: Learner,
        experience: _Experience,
        valid: Bool[Array, " samples"],
    ) -> Learner:
        fitted = jnp.column_stack([experience.baseline, experience.td_error])
        added = _Sums(
            jnp.sum(valid),
            jnp.einsum("sij,sik->jk", experience.jacobian, experience.jacobian),
            experience.compatible.T @ experience.compatible,
            experience.eligibility.T @ fitted,
            experience.baseline.T @ fitted,
        )
        return learner._replace(memory=jax.tree.map(jnp.add, learner.memory, added))

    def end_episode(self, model: Model, learner: Learner) -> Learner:
        sums = learner.memory
        value = _ridge_solve(sums.baseline[:, :-1], sums.baseline[:, -1], 1e-6)
        advantage = sums.eligibility[:, -1] - sums.eligibility[:, :-1] @ value
        natural = _ridge_solve(sums.compatible, advantage, _RIDGE)
        step = -self.step_size * natural / (TYPICAL_CURVATURE * measure_scales(model).profit)
        length = jnp.sqrt(step @ sums.metric @ step / jnp.maximum(sums.samples, 1))
        excess = jnp.maximum(length / self.radius, jnp.max(jnp.abs(step)) / _LONGEST_STEP)
        step /= jnp.maximum(excess, 1.0) * (1 + learner.episode / _SLOWING)
        groups = coordinates_of(model, tuple(self.groups)).moved(learner.policy.parameters, step)
        return learner._replace(memory=jax.tree.map(jnp.zeros_like, sums)).with_parameters(**groups)


def _jacobian_at_limits(
    coordinates: Coordinates, transition: Transition
) -> Float[Array, "inputs parameters"]:
    """Returns the part of ∂π/∂θ that active input limits remove, for a typical curvature."""
    model, policy, u = transition.model, transition.policy, transition.planned
    limits, width = model.input_limits, model.input_limits.width
    normals = np.vstack([np.eye(len(width)), limits.matrix * width[None]])
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    room = jnp.append(
        jnp.minimum(u - limits.lower, limits.upper - u) / width, -limits.shared_rows(u)
    )
    active = (room < _ON_LIMIT * lengths)[:, None] * (normals / lengths[:, None])

    def input_shift(theta: Parameters) -> Array:
        modifier = profit_gradient(model, replace(policy, parameters=theta), transition.disturbance)
        return modifier * width / (TYPICAL_CURVATURE * measure_scales(model).profit)

    free = jax.vmap(coordinates.gradient)(jax.jacrev(input_shift)(policy.parameters).groups())
    return active.T @ active @ free


def _baseline(model: Model, d: Disturbances) -> Float[Array, " features"]:
    """Returns the features of the baseline, the part of τ that does not depend on the move."""
    return jnp.append(1.0, schedule_terms(model, d, VALUE_DEGREE))


def _ridge_solve(matrix: Array, right: Array, ridge: float) -> Array:
    damping = ridge * jnp.trace(matrix) / len(matrix) + 1e-300
    return jnp.linalg.solve(matrix + damping * jnp.eye(len(matrix)), right)
