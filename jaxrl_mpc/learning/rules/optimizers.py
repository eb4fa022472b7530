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
"""Optimizers by group or parameter. A number or a schedule stands for gradient descent."""

Chosen = tuple[tuple[str, Optimizer], ...]


def full_name(name: str) -> str:
    """Returns a group's name unchanged, and a model parameter's name as `model.NAME`."""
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
    """Checks the optimizers, and returns them as sorted pairs, which can be hashed."""
    for name, optimizer in dict(given or {}).items():
        check_optimizer(name, optimizer)
    return tuple(
        sorted({full_name(n): optimizer for n, optimizer in dict(given or {}).items()}.items())
    )


def by_group(chosen: Chosen, default: Optimizer | Optimizers) -> optax.GradientTransformation:
    """Combines the `chosen` optimizers, with the `default` for each group that has none.

    `update` steps only the groups for which it gets a gradient, and leaves the states of the others
    unchanged. The two timescales need that. `optax.multi_transform` steps all its groups at every
    call, so a fast step would advance the schedules and momenta of the slow groups. It serves here
    only for the parameters within the group `model`, which always step together.
    """
    given = dict(chosen)

    def optimizer_for(group: str, values: Any) -> Optimizer:
        of_group = given.get(group, default[group] if isinstance(default, Mapping) else default)
        if group != "model" or not any(f"model.{name}" in given for name in values):
            return of_group
        of_parameters = {
            name: as_optimizer(given.get(f"model.{name}", of_group)) for name in values
        }
        return optax.multi_transform(of_parameters, {name: name for name in values})

    def init(values: Any) -> dict[str, optax.OptState]:
        states = {}
        for group, entries in values.items():
            singles = [name for name in given if name.startswith(f"{group}.")]
            label = " or ".join([group, *singles])
            states[group] = initial_state(label, optimizer_for(group, entries), entries)
            dtypes = [leaf.dtype for leaf in jax.tree.leaves(states[group])]
            if any(jnp.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes):
                raise ValueError(
                    f"the optimizer for {label} keeps a random key, which no checkpoint can hold: "
                    "give it a key from jax.random.PRNGKey, or use one that draws nothing"
                )
        return states

    def update(gradients: Any, states: Any, values: Any = None) -> tuple[Any, Any]:
        steps, states = {}, dict(states)
        for group, gradient in gradients.items():
            optimizer = as_optimizer(optimizer_for(group, values[group]))
            steps[group], states[group] = optimizer.update(gradient, states[group], values[group])
        return steps, states

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]
