"""Help for derivative rules over pytrees of which only some leaves vary."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


class Varied(NamedTuple):
    """The leaves that vary, their tangents, and the pytree as a function of those leaves."""

    values: list[Array]
    tangents: list[Array]
    rebuild: Callable[[list[Array]], Any]


def varies(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def varied(tree: Any, tangent: Any) -> Varied:
    leaves, structure = jax.tree.flatten(tree)
    tangents = structure.flatten_up_to(tangent)
    places = [place for place, own in enumerate(tangents) if varies(own)]

    def rebuild(values: list[Array]) -> Any:
        replaced = dict(zip(places, values, strict=True))
        return structure.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    return Varied([leaves[i] for i in places], [tangents[i] for i in places], rebuild)
