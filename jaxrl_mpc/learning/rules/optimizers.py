"""An Optax optimizer for each parameter group, or for a single parameter of the model."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxrl_mpc.control.policy import GROUPS
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.rl.timescales import Optimizer, as_optimizer, check_optimizer, initial_state

Optimizers = Mapping[str, Optimizer]
"""By group or parameter. A number or a schedule stands for plain steps of that size."""

Chosen = tuple[tuple[str, Optimizer], ...]


def full_name(name: str) -> str:
    """A group's own name, and `model.NAME` for a parameter."""
    return name if name in GROUPS or name.startswith("model.") else f"model.{name}"


def check_names(model: Model, names: Iterable[str]) -> None:
    known = [*GROUPS, *(f"model.{name}" for name in model.model_parameters.start)]
    for name in names:
        if full_name(name) not in known:
            name = name.removeprefix("model.")
            raise ValueError(
                f"unknown parameter group {name!r}, nor is it a parameter: use {', '.join(known)}"
            )


def chosen_optimizers(given: Optimizers | Chosen | None) -> Chosen:
    """In a form that can be hashed."""
    for name, optimizer in dict(given or {}).items():
        check_optimizer(name, optimizer)
    return tuple(
        sorted({full_name(n): optimizer for n, optimizer in dict(given or {}).items()}.items())
    )


def by_group(chosen: Chosen, default: Optimizer | Optimizers) -> optax.GradientTransformation:
    """It steps the groups of which it gets a gradient, and keeps the states of the others."""
    given = dict(chosen)

    def of(group: str, values: Any) -> Optimizer:
        usual = given.get(group, default[group] if isinstance(default, Mapping) else default)
        if group != "model" or not any(f"model.{name}" in given for name in values):
            return usual
        each = {name: as_optimizer(given.get(f"model.{name}", usual)) for name in values}
        return optax.multi_transform(each, {name: name for name in values})

    def init(values: Any) -> dict[str, optax.OptState]:
        states = {}
        for group, entries in values.items():
            singles = [name for name in given if name.startswith(f"{group}.")]
            states[group] = initial_state(
                label := " or ".join([group, *singles]), of(group, entries), entries
            )
            kinds = [leaf.dtype for leaf in jax.tree.leaves(states[group])]
            if any(jnp.issubdtype(kind, jax.dtypes.prng_key) for kind in kinds):
                raise ValueError(
                    f"the optimizer for {label} keeps a random key, which no checkpoint can hold: "
                    "give it a key from jax.random.PRNGKey, or use one that draws nothing"
                )
        return states

    def update(gradients: Any, states: Any, values: Any = None) -> tuple[Any, Any]:
        steps, states = {}, dict(states)
        for group, gradient in gradients.items():
            optimizer = as_optimizer(of(group, values[group]))
            steps[group], states[group] = optimizer.update(gradient, states[group], values[group])
        return steps, states

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]
