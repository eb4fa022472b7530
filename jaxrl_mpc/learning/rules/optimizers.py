"""An Optax optimizer for each parameter group."""

from collections.abc import Callable, Mapping

import optax
from jaxtyping import Array, PyTree

from jaxrl_mpc.learning.settings import check_group

Optimizer = optax.GradientTransformation | optax.Schedule | float
Optimizers = Mapping[str, Optimizer]
"""By parameter group. A number or a schedule stands for plain steps of that size."""

Chosen = tuple[tuple[str, Optimizer], ...]


def chosen_optimizers(given: Optimizers | Chosen | None) -> Chosen:
    """In a form that can be hashed."""
    for group, optimizer in dict(given or {}).items():
        check_group(group)
        if not isinstance(optimizer, optax.GradientTransformation | int | float | Callable):
            raise ValueError(f"the optimizer for {group} must be an Optax optimizer or schedule")
    return tuple(sorted(dict(given or {}).items()))


def optimizer_of(chosen: Chosen, group: str, default: Optimizer) -> optax.GradientTransformation:
    given = dict(chosen).get(group, default)
    return given if isinstance(given, optax.GradientTransformation) else optax.sgd(given)


def optimizer_steps(
    optimizer: Callable[[str], optax.GradientTransformation],
    gradients: Mapping[str, PyTree[Array]],
    states: Mapping[str, PyTree[Array]],
    values: Mapping[str, PyTree[Array]],
) -> tuple[dict[str, PyTree[Array]], dict[str, PyTree[Array]]]:
    """The steps of the groups in `gradients`, and every group's new state."""
    steps, states = {}, dict(states)
    for group, gradient in gradients.items():
        steps[group], states[group] = optimizer(group).update(
            gradient, states[group], values[group]
        )
    return steps, states
