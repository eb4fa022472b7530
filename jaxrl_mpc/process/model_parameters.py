"""A model's learnable parts as plain arrays, whether they are numbers or Equinox modules."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process.signals import Parameter

ModelValues = dict[str, Array]


class ModelParameters:
    """Starting values, bounds and sizes by name. A module's weights are one flat vector."""

    def __init__(self, parameters: Mapping[str, Parameter | eqx.Module]) -> None:
        self.start: dict[str, np.ndarray] = {}
        self.lower: dict[str, np.ndarray] = {}
        self.upper: dict[str, np.ndarray] = {}
        self._builders: dict[str, Callable[[Array], Any]] = {}
        for name, part in parameters.items():
            if isinstance(part, eqx.Module):
                weights, self._builders[name] = _flatten_module(part)
                part = Parameter(weights)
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
        return tuple(self._builders)

    @property
    def scale(self) -> dict[str, np.ndarray]:
        """How far each value may plausibly be from its start."""
        scales = {}
        for name, start in self.start.items():
            width = self.upper[name] - self.lower[name]
            own = np.where((start != 0) & (name not in self._builders), np.abs(start), 1.0)
            scales[name] = np.where(np.isfinite(width) & (width > 0), width / 2, own)
        return scales

    def build(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The `p` that a case's functions receive."""
        return {
            name: self._builders[name](value) if name in self._builders else value
            for name, value in values.items()
        }


def _flatten_module(
    module: eqx.Module,
) -> tuple[Float[np.ndarray, " weights"], Callable[[Array], Any]]:
    weights, rest = eqx.partition(module, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(weights)
    ends = np.cumsum([leaf.size for leaf in leaves])

    def build(flat: Float[Array, " weights"]) -> Any:
        parts = [
            flat[end - leaf.size : end].reshape(leaf.shape)
            for leaf, end in zip(leaves, ends, strict=True)
        ]
        return eqx.combine(jax.tree.unflatten(structure, parts), rest)

    return np.concatenate([np.zeros(0), *(np.ravel(leaf) for leaf in leaves)]), build
