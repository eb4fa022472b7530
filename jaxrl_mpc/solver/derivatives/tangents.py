"""Helpers for custom derivative rules over pytrees in which only some leaves have tangents."""

from typing import Any, NamedTuple

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


class Places(NamedTuple):
    """The indices of some leaves, which apply to every pytree of the same structure."""

    indices: tuple[int, ...]

    def values(self, tree: Any) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [leaves[index] for index in self.indices]

    def __call__(self, tree: Any, values: list[Array]) -> Any:
        """Return `tree` with these leaves replaced by `values`."""
        (leaves, structure), replaced = (
            jax.tree.flatten(tree),
            dict(zip(self.indices, values, strict=True)),
        )
        return structure.unflatten([replaced.get(*numbered) for numbered in enumerate(leaves)])


class Varied(NamedTuple):
    """The leaves that have tangents, those tangents, and a function that replaces the leaves."""

    values: list[Array]
    tangents: list[Array]
    rebuild: Places


def varies(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def varied(tree: Any, tangent: Any) -> Varied:
    tangents = jax.tree.structure(tree).flatten_up_to(tangent)
    places = Places(tuple(place for place, tangent in enumerate(tangents) if varies(tangent)))
    return Varied(places.values(tree), [tangents[i] for i in places.indices], places)
