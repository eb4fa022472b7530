"""A model's learnable parts as plain arrays, whether they are numbers or Equinox modules."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process.signals import Parameter
from jaxrl_mpc.xla.eager import traced

ModelValues = dict[str, Array]


class ModelParameters:
    """The starting values, bounds and scales by name. A module's weights form one flat vector."""

    def __init__(self, parameters: Mapping[str, Parameter | eqx.Module]) -> None:
        self.start: dict[str, np.ndarray] = {}
        self.lower: dict[str, np.ndarray] = {}
        self.upper: dict[str, np.ndarray] = {}
        self._builders: dict[str, _Builder] = {}
        for name, part in parameters.items():
            if isinstance(part, eqx.Module):
                self._builders[name], part = _Builder(part), Parameter(_weights(part))
            if not isinstance(part, Parameter):
                raise ValueError(
                    f"parameter {name!r} is a {type(part).__name__}: "
                    "wrap it in Parameter(start, lower, upper), or give an Equinox module"
                )
            self._add(name, part)

    def _add(self, name: str, parameter: Parameter) -> None:
        start = np.asarray(parameter.start, float)
        try:
            lower = np.broadcast_to(np.asarray(parameter.lower, float), start.shape)
            upper = np.broadcast_to(np.asarray(parameter.upper, float), start.shape)
        except ValueError:
            raise ValueError(
                f"parameter {name!r}: its bounds must be numbers or have the shape {start.shape}"
            ) from None
        if not np.all(np.isfinite(start) & (lower <= start) & (start <= upper)):
            raise ValueError(
                f"parameter {name!r}: its start must be finite and within its bounds, "
                f"but Parameter(start, lower, upper) got {start}, {lower}, {upper}"
            )
        self.start[name], self.lower[name], self.upper[name] = start, lower, upper

    @property
    def modules(self) -> tuple[str, ...]:
        """The names of the parameters that are Equinox modules."""
        return tuple(self._builders)

    @property
    def scale(self) -> dict[str, np.ndarray]:
        """The distance by which each true value may plausibly differ from its starting value."""
        scales = {}
        for name, start in self.start.items():
            width = self.upper[name] - self.lower[name]
            start_size = np.where((start != 0) & (name not in self._builders), np.abs(start), 1.0)
            scales[name] = np.where(np.isfinite(width) & (width > 0), width / 2, start_size)
        return scales

    def build(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the `p` that a case's functions receive."""
        return {
            name: self._builders[name](value) if name in self._builders else value
            for name, value in flat_values(values).items()
        }

    def for_users(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """Returns `values` as a mapping that gives each module as a module, not as flat weights."""
        return WithModules(flat_values(values), self._builders) if self._builders else values


class _Builder:
    """Rebuilds a module from its flat weights. Builders of the same structure compare equal."""

    def __init__(self, module: eqx.Module) -> None:
        weights, self._rest = eqx.partition(module, eqx.is_inexact_array)
        leaves, self._structure = jax.tree.flatten(weights)
        self._shapes = tuple(leaf.shape for leaf in leaves)

    def __call__(self, flat: Float[Array, " weights"]) -> Any:
        ends = np.cumsum([0, *map(math.prod, self._shapes)])
        parts = [
            flat[a:b].reshape(s) for a, b, s in zip(ends, ends[1:], self._shapes, strict=False)
        ]
        return eqx.combine(self._structure.unflatten(parts), self._rest)

    def __hash__(self) -> int:
        return hash(self._shapes)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, _Builder) and self._shapes == other._shapes
        return same and self._structure == other._structure  # pyright: ignore


@jax.tree_util.register_pytree_with_keys_class
class WithModules(Mapping[str, Any]):
    """Parameter values in which looking up a module's name returns the module.

    The leaves of this pytree are the flat weights, so it can be passed through `jit`.
    """

    def __init__(self, flat: Mapping[str, Any], builders: Mapping[str, _Builder]) -> None:
        self.flat, self._builders = dict(sorted(flat.items())), dict(sorted(builders.items()))

    def __getitem__(self, name: str) -> Any:
        return self._builders[name](self.flat[name]) if name in self._builders else self.flat[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.flat)

    def __len__(self) -> int:
        return len(self.flat)

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(dict(self))

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        leaves = [(jax.tree_util.DictKey(name), value) for name, value in self.flat.items()]
        return leaves, (tuple(self.flat), tuple(self._builders.items()))

    @classmethod
    def tree_unflatten(cls, layout: Any, leaves: Any) -> "WithModules":
        return cls(dict(zip(layout[0], leaves, strict=True)), dict(layout[1]))


def as_values(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Converts `given`, which may hold modules, to a pytree whose leaves are all arrays."""
    builders = {n: _Builder(v) for n, v in given.items() if isinstance(v, eqx.Module)}
    return WithModules(flat_values(given), builders) if builders else given


def flat_values(given: Mapping[str, Any]) -> ModelValues:
    """Returns the values with each module replaced by the vector of its weights."""
    if isinstance(given, WithModules):
        return dict(given.flat)
    return {n: _weights(v) if isinstance(v, eqx.Module) else v for n, v in given.items()}


def _weights(module: eqx.Module) -> Any:
    leaves = jax.tree.leaves(eqx.filter(module, eqx.is_inexact_array))
    xp = jnp if traced(leaves) else np
    return xp.concatenate([np.zeros(0), *map(xp.ravel, leaves)])
