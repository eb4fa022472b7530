"""A pytree in one buffer. A call from Python pays for each array that goes in or comes out."""

import functools
import itertools
import math
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc.xla.eager import traced

Tree = TypeVar("Tree")

_PACKED_TYPES = frozenset(map(np.dtype, (float, np.float32, int, np.int32, bool)))


class _Layout:
    """Where each leaf lies. There is one of each, so `jit` compares them by identity."""

    def __init__(self, structure: Any, types: tuple[tuple[tuple[int, ...], Any], ...]) -> None:
        self.structure, self.types = structure, types
        sizes = [math.prod(shape) * (dtype in _PACKED_TYPES) for shape, dtype in types]
        ends = itertools.pairwise([0, *itertools.accumulate(sizes)])
        self.places = list(itertools.starmap(slice, ends))

    def leaves(self, buffer: Any, others: list[Any]) -> list[Any]:
        rest = iter(others)
        return [
            buffer[place].reshape(shape).astype(dtype) if dtype in _PACKED_TYPES else next(rest)
            for place, (shape, dtype) in zip(self.places, self.types, strict=True)
        ]


_layout = functools.lru_cache(maxsize=256)(_Layout)


class Packed(Generic[Tree]):
    """Leaves that floats cannot hold, such as random keys, stay beside the buffer."""

    def __init__(self, layout: _Layout, parts: Any) -> None:
        self._layout, self._parts = layout, parts

    @functools.cached_property
    def tree(self) -> Tree:
        """With NumPy arrays, unless it is traced."""
        layout, (buffer, *others) = self._layout, self._parts
        buffer = buffer if traced(buffer) else np.asarray(buffer)
        return layout.structure.unflatten(layout.leaves(buffer, others))


jax.tree_util.register_pytree_node(Packed, lambda packed: (packed._parts, packed._layout), Packed)


def pack(tree: Tree) -> Packed[Tree]:
    leaves, structure = jax.tree.flatten(tree)
    leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
    layout = _layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    inside = [leaf for leaf in leaves if leaf.dtype in _PACKED_TYPES]
    if traced(inside):
        buffer = jnp.concatenate(inside, axis=None, dtype=float)
    else:
        buffer = np.concatenate([(), *inside], axis=None, dtype=float)
    return Packed(layout, (buffer, *(leaf for leaf in leaves if leaf.dtype not in _PACKED_TYPES)))
