"""A pytree in a few vectors, since a call from Python pays for each array that it passes."""

import functools
import itertools
import math
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc.xla.eager import traced

Tree = TypeVar("Tree")

_HELD_AS_FLOATS = frozenset(map(np.dtype, (float, np.float32, int, np.int32, bool)))


class _Layout:
    """Where each leaf lies. Layouts are cached, so `jit` can compare them by identity."""

    def __init__(self, structure: Any, types: tuple[tuple[Any, Any], ...], exact: bool) -> None:
        self.structure, self.types = structure, types
        self.groups: dict[Any, list[int]] = {}  # the leaves in each vector, by the vector's dtype
        self.unpacked: list[int] = []
        for index, (_, dtype) in enumerate(types):
            if exact or dtype in _HELD_AS_FLOATS:
                self.groups.setdefault(dtype if exact else float, []).append(index)
            else:
                self.unpacked.append(index)
        self.ends = [
            [0, *itertools.accumulate(math.prod(types[index][0]) for index in group)]
            for group in self.groups.values()
        ]

    def leaves(self, vectors: list[Any], unpacked: list[Any]) -> list[Any]:
        leaves = dict(zip(self.unpacked, unpacked, strict=True))
        for vector, group, ends in zip(vectors, self.groups.values(), self.ends, strict=True):
            vector = vector if traced(vector) else np.asarray(vector)
            for index, (start, end) in zip(group, itertools.pairwise(ends), strict=True):
                shape, dtype = self.types[index]
                leaves[index] = vector[start:end].reshape(shape).astype(dtype)
        return [leaves[index] for index in range(len(leaves))]


_layout = functools.lru_cache(maxsize=256)(_Layout)


class Packed(Generic[Tree]):
    """The result of `pack`. It is itself a pytree, so it can pass through `jit`."""

    def __init__(self, layout: _Layout, parts: Any) -> None:
        self._layout, self._parts = layout, parts

    @functools.cached_property
    def tree(self) -> Tree:
        """The original pytree, with NumPy arrays unless it is traced."""
        return self._layout.structure.unflatten(self._layout.leaves(*self._parts))


jax.tree_util.register_pytree_node(Packed, lambda packed: (packed._parts, packed._layout), Packed)


def pack(tree: Tree, exact: bool = False) -> Packed[Tree]:
    """Put floats, integers and flags into one vector of floats, which rounds very large integers.

    Other leaves, such as random keys, stay as they are. With `exact`, each dtype gets a vector of
    its own instead, and the tree must hold no random keys.
    """
    leaves, structure = jax.tree.flatten(tree)
    leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
    layout = _layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), exact)
    vectors = []
    for dtype, indices in layout.groups.items():
        group = [leaves[index] for index in indices]
        vectors.append((jnp if traced(group) else np).concatenate(group, axis=None, dtype=dtype))
    return Packed(layout, (vectors, [leaves[index] for index in layout.unpacked]))
