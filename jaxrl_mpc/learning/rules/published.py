"""Algorithm 1 of Adhau, Matias, Gros and Skogestad: Q-learning on two timescales.

for each episode k:
    solve the RTO for u* and du*/dθ                               start_trace
    for each sample:
        apply the ENMPC's input with noise, measure, estimate     PublishedNoise
        τ = L + γ·V(s') − Q(s, a)                                 experience
        θ += α·τ·∂Q/∂θ for the ENMPC's parameters, and project    update
    θ_RTO += α·mean(τ)·mean(∂Q/∂u*·du*/dθ)                        end_episode
"""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxrl_mpc.control.enmpc import shifted_limits
from jaxrl_mpc.control.exploration import Exploration, PublishedNoise
from jaxrl_mpc.control.loop import SolveCounts
from jaxrl_mpc.learning.rules.optimizers import Chosen, by_group, check_names, chosen_optimizers
from jaxrl_mpc.learning.rules.rule import Learner, Overrides, Rule
from jaxrl_mpc.learning.transition import Situation, Transition
from jaxrl_mpc.process.model import Inputs, Model
from jaxrl_mpc.rl.agents.mpc import td_error

FAST = {
    "value_bias": 1e-2,
    "move_weight": 1e-2,
    "target_weight": 1e-6,
    "target_offset": 1e-6,
    "limit_shift": 1e-6,
    "model": 1e-6,
}
SLOW = {"profit_gradient": 1e-2, "limit_gradient": 1e-2, "limit_offset": 1e-2}
CALM_EPISODES = 20
_VIOLATION_COST = 0.01


class _Experience(NamedTuple):
    td_error: Float[Array, ""]
    gradient: dict[str, PyTree[Array]]  # dQ/dθ
    target: Inputs
    counts: SolveCounts


class _Sums(NamedTuple):
    """Sums over the episode so far."""

    samples: Float[Array, ""]
    td_error: Float[Array, ""]
    squared_td_error: Float[Array, ""]
    by_modifiers: dict[str, Array]
    target: Inputs


class _Memory(NamedTuple):
    sums: _Sums
    optimizers: PyTree[Array]
    calm_episodes: Int[Array, ""]
    """How many episodes in a row had a mean TD error within two standard errors of zero."""


class Published(Rule):
    """The paper's semi-gradient Q-learning, which is `preset = "paper"`.

    Its step sizes are in the units of the gas-lift rig. On our cases it loses profit.

    Attributes:
        optimizers: A step size, an Optax schedule or an Optax optimizer, by group or parameter.
    """

    optimizers: Chosen = eqx.field(default=(), converter=chosen_optimizers)

    batch: ClassVar[int] = 1
    retargets: ClassVar[bool] = False
    tuned: ClassVar[bool] = False
    _step_sizes: ClassVar[tuple[str, ...]] = ("optimizers",)

    def exploration(self, size: float) -> Exploration:
        return PublishedNoise(size)

    def start(self, model: Model, learner: Learner) -> Learner:
        groups, zero = learner.policy.parameters.groups(), jnp.zeros(())
        sums = _Sums(zero, zero, zero, {g: groups[g] for g in SLOW}, learner.policy.anchor)
        check_names(model, dict(self.optimizers))
        optimizers = self._optimizer.init({group: groups[group] for group in FAST | SLOW})
        return learner._replace(
            policy=replace(learner.policy, coupled=jnp.asarray(False)),
            memory=_Memory(jax.tree.map(jnp.zeros_like, sums), optimizers, jnp.zeros((), int)),
        )

    def start_trace(self, learner: Learner, situation: Situation) -> dict[str, Array]:
        """Returns du*/dθ_RTO, which holds for the whole episode."""
        jacobian = jax.jacrev(lambda theta: situation.target(theta).inputs)
        by_modifiers = jacobian(learner.policy.parameters).groups()
        return {group: jnp.nan_to_num(by_modifiers[group]) for group in SLOW}

    def experience(
        self, learner: Learner, transition: Transition, trace: dict[str, Array]
    ) -> tuple[_Experience, dict[str, Array]]:
        policy, values = learner.policy, transition.bellman(transition.next_disturbance)
        rows = transition.model.soft_limits.rows(transition.next_state, transition.outputs)
        violation = jnp.sum(jnp.maximum(shifted_limits(policy, rows, transition.action), 0))
        cost = -transition.profit + _VIOLATION_COST * violation
        error = td_error(cost, policy.discount, values.next_value, values.action_value)

        partial = values.gradient(1.0, 0.0).groups()
        gradient = {group: partial[group] for group in FAST}
        gradient |= {group: jnp.tensordot(values.by_target, trace[group], 1) for group in SLOW}
        return _Experience(error, gradient, transition.before.target.inputs, values.counts), trace

    def update(
        self,
        model: Model,
        learner: Learner,
        experience: _Experience,
        valid: Bool[Array, " samples"],
    ) -> Learner:
        td_error, gradient = experience.td_error, experience.gradient
        learner = self._ascend(
            learner,
            jax.tree.map(
                lambda leaf: jnp.tensordot(td_error, leaf, 1) / jnp.sum(valid),
                {group: gradient[group] for group in FAST},
            ),
        )
        theta, modifiers = learner.policy.parameters, {group: gradient[group] for group in SLOW}
        added = _Sums(1.0 * valid, td_error, td_error**2, modifiers, experience.target)
        sums = jax.tree.map(lambda old, new: old + jnp.sum(new, 0), learner.memory.sums, added)
        return learner._replace(memory=learner.memory._replace(sums=sums)).with_parameters(
            move_weight=nearest_semidefinite(theta.move_weight),
            target_weight=nearest_semidefinite(theta.target_weight),
            model=jax.tree.map(jnp.clip, theta.model, *self._model_bounds(model)),
        )

    def end_episode(self, model: Model, learner: Learner) -> Learner:
        sums = learner.memory.sums
        mean = jax.tree.map(lambda total: total / jnp.maximum(sums.samples, 1), sums)
        learner = self._ascend(learner, {g: mean.td_error * mean.by_modifiers[g] for g in SLOW})
        calm = mean.td_error**2 * (sums.samples + 4) < 4 * mean.squared_td_error
        memory = learner.memory._replace(
            sums=jax.tree.map(jnp.zeros_like, sums),
            calm_episodes=calm * (learner.memory.calm_episodes + 1),
        )
        anchor = jnp.where(sums.samples > 0, mean.target, learner.policy.anchor)
        return learner._replace(policy=replace(learner.policy, anchor=anchor), memory=memory)

    def settled(self, learner: Learner) -> bool:
        return bool(learner.memory.calm_episodes >= CALM_EPISODES)

    def _configured(self, given: Overrides) -> Rule:
        given.refuse(self, optimizers=False)
        return replace(self, optimizers={**dict(self.optimizers), **given.optimizers})

    def _model_bounds(self, model: Model) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Bounds each parameter to 0.5 to 1.5 times its start, except for a module's weights."""
        known, lower, upper = model.model_parameters, {}, {}
        for name, start in known.start.items():
            reach = np.inf if name in known.modules else np.abs(start) / 2
            lower[name] = np.maximum(start - reach, known.lower[name])
            upper[name] = np.minimum(start + reach, known.upper[name])
        return lower, upper

    @property
    def _optimizer(self) -> optax.GradientTransformation:
        return by_group(self.optimizers, FAST | SLOW)

    def _ascend(self, learner: Learner, directions: dict[str, PyTree[Array]]) -> Learner:
        values = learner.policy.parameters.groups()
        gradients = jax.tree.map(jnp.negative, directions)
        result: Any = self._optimizer.update(gradients, learner.memory.optimizers, values)
        steps, states = result
        moved = {group: optax.apply_updates(values[group], step) for group, step in steps.items()}
        memory = learner.memory._replace(optimizers=states)
        return learner._replace(memory=memory).with_parameters(**moved)


def nearest_semidefinite(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Returns the projection in the Frobenius norm. It solves the paper's semidefinite program."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T
