"""The learned parameters as one vector in relative units, so that one rule suits every plant.

Each entry is divided by its *scale*, which is how large it may plausibly be. The resulting vector
is called the *position*.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.design import design_of, policy_from
from jaxrl_mpc.control.policy import (
    BY_PARAMETER,
    MODEL_DEGREE,
    MODIFIER_DEGREE,
    MODIFIERS,
    Parameters,
    Policy,
    completed,
    modifying_states,
    varying_disturbances,
)
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.process.analysis.scales import limit_spreads, measure_scales
from jaxrl_mpc.process.analysis.sparsity import find_sparsity
from jaxrl_mpc.process.model import Model

Flat = Float[Array, " parameters"]
Groups = Mapping[str, Any]

WEIGHTS = ("move_weight", "target_weight")
LINEAR = ("value_bias", "value_schedule", *WEIGHTS)
"""Q is linear in these groups, so their steps need no trust radius."""
_WEIGHT_SCALE = 10.0  # times the least weight

_traced_once = functools.partial(jax.jit, static_argnums=0)


def _scales(model: Model) -> dict[str, Any]:
    """Returns the scale of each entry, by group. Zero marks an entry that is not learned."""
    design, spread, sparsity = design_of(model), measure_scales(model), find_sparsity(model)
    n, width, varying = len(model.states), model.input_limits.width, varying_disturbances(model)
    known, value = model.model_parameters, spread.profit / (1 - design.discount)
    columns = np.hstack(
        [
            np.ones((len(sparsity.signal_inputs), 1)),
            sparsity.signal_inputs,
            np.tile(sparsity.signal_disturbances[:, varying], MODIFIER_DEGREE) / 2,
        ]
    )
    columns[:n] *= model.dynamic[:, None]
    # A state's modifier is scaled by its effect at a low frequency. That is about its effect on the
    # steady state, but it stays finite for an integrator.
    drift = design.optimum.drift[:, :n] * spread.states[None] / spread.states[:, None]
    effect = np.linalg.inv(np.nan_to_num(drift) - 0.3j / design.time_constant * np.eye(n))
    # A limit on an exact sensor gets no modifiers. The estimate would absorb them, so they would
    # drift.
    exact = np.abs(model.soft_limits.selection[:, n:]) @ [
        output.noise == 0 for output in model.outputs
    ]
    of_limits = limit_spreads(model) * (exact == 0)
    of_states = spread.states / np.abs(effect).max(axis=0)
    # No gain multiplies an integrating state, which would then stop being an integrator.
    varies = model.dynamic & (np.abs(spread.integrators).max(axis=0, initial=0.0) < 0.1)
    gains = (sparsity.signal_states * varies / spread.states)[:, : modifying_states(model)]
    return {
        "value_bias": 1e3 * value,
        "value_schedule": value,
        "move_weight": _WEIGHT_SCALE * np.diag(design.move_weight),
        "target_weight": _WEIGHT_SCALE * np.diag(design.target_weight),
        "target_offset": 0.1 * width,
        "model": known.scale,
        "profit_gradient": 2 * spread.profit / width,
        "gradient_schedule": spread.profit / width,
        "limit_gradient": of_limits[:, None] / width[None],
        "limit_offset": of_limits,
        "model_schedule": {
            name: known.scale[name][..., None] * np.tile(reached[..., varying], MODEL_DEGREE)
            for name, reached in sparsity.parameter_disturbances.items()
            if name not in known.modules
        },
        "state_modifier": of_states[:, None] * columns[:n],
        "output_modifier": spread.outputs[:, None] * columns[n:],
        "state_gain": (of_states * model.dynamic)[:, None] * gains[:n],
        "output_gain": spread.outputs[:, None] * np.hstack([gains[n:], 2 * gains[n:] ** 2]),
    }


class Coordinates:
    """Maps between some parameter groups and their position.

    The position holds the learned entries of the groups, each divided by its scale. Of the weights
    R and Q_u, only the diagonals are learned. `lower` and `upper` bound the position.
    """

    def __init__(self, model: Model, groups: tuple[str, ...]) -> None:
        design, known = design_of(model), model.model_parameters
        all_groups = policy_from(model, design).parameters.groups()
        self.groups = groups
        self._group_shapes = {name: jax.tree.map(np.shape, all_groups[name]) for name in groups}
        scale = self._broadcast(_scales(model), 0.0)
        self._size, self._entries = scale.size, np.flatnonzero(scale)
        self.scale = scale[self._entries]
        lower = {name: np.diag(getattr(design, name)) for name in WEIGHTS} | {"model": known.lower}
        self.lower = self._broadcast(lower, -np.inf)[self._entries] / self.scale
        self.upper = self._broadcast({"model": known.upper}, np.inf)[self._entries] / self.scale

    @property
    def size(self) -> int:
        return self.scale.size

    def _shapes(self, name: str) -> list[tuple[int, ...]]:
        shapes_of_group = self._group_shapes[name]
        return (
            [shapes_of_group[key] for key in sorted(shapes_of_group)]
            if isinstance(shapes_of_group, dict)
            else [shapes_of_group]
        )

    def _broadcast(self, given: Groups, default: float) -> Float[np.ndarray, " entries"]:
        parts = [np.zeros(0)]
        for name in self.groups:
            shapes = self._shapes(name)
            values = jax.tree.leaves(given[name]) if name in given else [default] * len(shapes)
            parts += [np.broadcast_to(*pair).ravel() for pair in zip(values, shapes, strict=True)]
        return np.concatenate(parts)

    def within(self, *groups: str) -> Bool[np.ndarray, " parameters"]:
        """Returns which entries belong to these groups."""
        ones = {name: [1.0] * len(self._shapes(name)) for name in groups if name in self.groups}
        return self._broadcast(ones, 0.0)[self._entries] > 0

    @property
    def state_modifier_slopes(self) -> Bool[np.ndarray, " parameters"]:
        """Marks the entries of `state_modifier` other than its constants.

        The TD error cannot tell these from the RTO's modifiers.
        """
        columns = self._group_shapes.get("state_modifier", (0, 1))[1]
        return self._broadcast({"state_modifier": np.arange(columns)}, 0.0)[self._entries] > 0

    def learnable(self, flags: Mapping[str, Array]) -> Bool[Array, " parameters"]:
        """Returns which entries are not frozen, by the `flags` of `Learner.learnable`."""
        free = functools.reduce(jnp.logical_or, (flags[g] & self.within(g) for g in self.groups))
        for name in (flag for flag in flags if flag.startswith("model.")):
            free &= flags[name] | ~self.of_parameters(name.removeprefix("model."))
        return free

    def of_parameters(self, *names: str) -> Bool[np.ndarray, " parameters"]:
        """Returns which entries belong to these parameters of the model, or to their schedules."""
        groups = (group for group in BY_PARAMETER if group in self.groups)
        ones = {
            group: {n: 1.0 * (n in names) for n in self._group_shapes[group]} for group in groups
        }
        return self._broadcast(ones, 0.0)[self._entries] > 0

    @_traced_once
    def flatten(self, groups: Groups) -> Flat:
        """Returns the learned entries as a vector, unscaled. A missing group counts as zero."""
        parts = [jnp.zeros(0)]
        for name in self.groups:
            zeros = [np.zeros(shape) for shape in self._shapes(name)]
            parts += map(jnp.ravel, jax.tree.leaves(groups[name]) if name in groups else zeros)
        return jnp.concatenate(parts)[self._entries]

    @_traced_once
    def unflatten(self, flat: Flat) -> dict[str, Any]:
        """Undoes `flatten`, with zeros for the entries that are not learned."""
        places = np.full(self._size, self.size)
        places[self._entries] = np.arange(self.size)
        entries, groups, end = jnp.append(flat, 0.0)[places], {}, 0
        for name, shapes_of_group in self._group_shapes.items():
            parts = []
            for shape in self._shapes(name):
                start, end = end, end + int(np.prod(shape))
                parts.append(entries[start:end].reshape(shape))
            keyed = isinstance(shapes_of_group, dict)
            groups[name] = (
                dict(zip(sorted(shapes_of_group), parts, strict=True)) if keyed else parts[0]
            )
        return groups

    @_traced_once
    def position(self, theta: Parameters) -> Flat:
        return self.flatten(theta.groups()) / self.scale

    @_traced_once
    def prior_mean(self, theta: Parameters) -> Flat:
        """Returns the position of `theta`, with the weights at their lower bounds.

        The plant's profit has no cost for moves or for leaving a target, so the least weights are
        the most plausible ones.
        """
        return jnp.where(self.within(*WEIGHTS), self.lower, self.position(theta))

    def at_bounds(self, position: Flat) -> tuple[Bool[Array, " parameters"], ...]:
        rounding = 1e-12 * jnp.abs(position)
        return position <= self.lower + rounding, position >= self.upper - rounding

    def learned_from(self, model: Model, learner: Learner) -> Policy:
        """Returns the policy to learn from, with all its optional parts and the first probes."""
        tuning, policy = design_of(model).tuning, learner.policy
        policy = completed(model, replace(policy, tuning=policy.tuning or tuning))
        # A weight that is learned is made diagonal, so that bounds keep it positive definite.
        weights = {g: getattr(policy.parameters, g) for g in WEIGHTS}
        weights = {
            g: jnp.where(learner.learnable[g], w * np.eye(len(w)), w) for g, w in weights.items()
        }
        return policy.with_tuning(probe=tuning.probe).with_parameters(**weights)

    def gradient(self, by_group: Groups) -> Flat:
        """Converts a gradient with respect to the parameters into one in the position."""
        return self.flatten(by_group) * self.scale

    @_traced_once
    def moved(self, theta: Parameters, step: Flat) -> dict[str, Any]:
        """Returns the groups after a step of the position, clipped to their bounds."""
        old = self.flatten(theta.groups())
        new = jnp.clip(old + step * self.scale, self.lower * self.scale, self.upper * self.scale)
        changed, values = self.unflatten(1.0 * (step != 0)), self.unflatten(new)
        kept = {name: getattr(theta, name) for name in self.groups}
        return jax.tree.map(lambda c, a, b: jnp.where(c > 0, a, b), changed, values, kept)


coordinates_of = functools.lru_cache(maxsize=32)(Coordinates)


def largest_change(model: Model, before: Parameters, after: Parameters) -> float:
    """Returns the largest change of a model parameter or a modifier, as a share of its scale."""
    position = coordinates_of(model, ("model", *MODIFIERS)).position
    return float(np.max(np.abs(position(after) - position(before)), initial=0.0))
