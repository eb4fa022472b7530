"""The parameters in relative units, in which one step size suits every plant."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.policy import GROUPS, Parameters, initial_policy
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.scales import limit_spreads, measure_scales

Flat = Float[Array, " parameters"]

_WEIGHTS = ("move_weight", "target_weight")
# The true cost has no move or tracking term, so both weights head for zero. These shares of their
# starting values remain, and keep the ENMPC well conditioned.
_WEIGHT_FLOORS = {"move_weight": 0.01, "target_weight": 0.1}
_WEIGHT_CEILING = 100.0


def diagonal_groups(parameters: Parameters) -> dict[str, Any]:
    """The groups with only the weights' diagonals, which a box keeps positive definite."""
    groups = parameters.groups()
    for name in _WEIGHTS:
        groups[name] = jnp.sum(groups[name] * np.eye(len(groups[name])), axis=1)
    return groups


def flatten(groups: dict[str, Any]) -> Flat:
    leaves = jax.tree.leaves([groups[name] for name in GROUPS if name in groups])
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaf) for leaf in leaves)])


def unflatten(flat: Flat, like: dict[str, Any]) -> dict[str, Any]:
    names = [name for name in GROUPS if name in like]
    leaves, structure = jax.tree.flatten([like[name] for name in names])
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    parts = [
        flat[end - np.size(leaf) : end].reshape(np.shape(leaf))
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return dict(zip(names, jax.tree.unflatten(structure, parts), strict=True))


class Coordinates:
    """Flat vectors of each parameter's start, bounds and `scale`: its prior standard deviation."""

    def __init__(self, case: Case) -> None:
        policy, spread = initial_policy(case), measure_scales(case)
        self.like = start = jax.device_get(diagonal_groups(policy.parameters))
        width, limit_spread = case.input_limits.width, limit_spreads(case)
        value = spread.profit / (1 - float(policy.discount))
        weight = 0.1 * spread.profit / width**2
        scale = {
            "value_bias": 1e3 * value,
            "value_schedule": value,
            "move_weight": np.maximum(start["move_weight"], weight),
            "target_weight": np.maximum(start["target_weight"], weight),
            # These two shift the same terms as the modifiers, which should win the tie.
            "target_offset": 0.01 * width,
            "limit_shift": 0.002 * limit_spread,
            "model": case.model_parameters.scale,
            "profit_gradient": 2 * spread.profit / width,
            "gradient_schedule": spread.profit / width,
            "limit_gradient": 0.5 * limit_spread[:, None] / width[None],
            "limit_offset": 0.5 * limit_spread,
        }
        lower: dict[str, Any] = {name: _WEIGHT_FLOORS[name] * start[name] for name in _WEIGHTS}
        upper: dict[str, Any] = {name: _WEIGHT_CEILING * scale[name] for name in _WEIGHTS}
        lower["model"], upper["model"] = case.model_parameters.lower, case.model_parameters.upper
        # Only backing off: widening the limits would hide the penalty that makes TD errors large.
        upper["limit_shift"] = 0.0
        self.start, self.scale = self._spread(start, 0.0), self._spread(scale, 1.0)
        self.lower, self.upper = self._spread(lower, -np.inf), self._spread(upper, np.inf)

    def _spread(self, given: dict[str, Any], default: float) -> Float[np.ndarray, " parameters"]:
        parts = []
        for name in GROUPS:
            likes = jax.tree.leaves(self.like[name])
            values = jax.tree.leaves(given[name]) if name in given else [default] * len(likes)
            parts += [
                np.broadcast_to(value, np.shape(like)).ravel()
                for value, like in zip(values, likes, strict=True)
            ]
        return np.concatenate(parts)

    def within(self, *groups: str) -> Bool[np.ndarray, " parameters"]:
        """Which entries belong to these groups."""
        ones = {name: jax.tree.map(np.ones_like, self.like[name]) for name in groups}
        return self._spread(ones, 0.0) > 0

    def parameters(self, flat: Flat) -> Parameters:
        groups = unflatten(flat, self.like)
        groups.update({name: jnp.diag(groups[name]) for name in _WEIGHTS})
        return Parameters(**groups)


@functools.lru_cache(maxsize=32)
def coordinates_of(case: Case) -> Coordinates:
    with jax.ensure_compile_time_eval():
        return Coordinates(case)
