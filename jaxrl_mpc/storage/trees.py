"""Converting between pytrees and named arrays."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


def named_leaves(tree: Any) -> dict[str, np.ndarray]:
    """Return each leaf under its path, such as `parameters/model/decay`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def with_leaves(like: Tree, leaves: Mapping[str, np.ndarray]) -> Tree:
    """Return a tree like `like` that holds `leaves`. Raise `ValueError` unless they fit exactly."""
    expected = named_leaves(like)
    for name, leaf in expected.items():
        if name not in leaves:
            raise ValueError(f"it lacks {name}")
        if leaves[name].shape != leaf.shape:
            raise ValueError(f"its {name} has the shape {leaves[name].shape}, not {leaf.shape}")
    if extra := [name for name in leaves if name not in expected]:
        raise ValueError(f"it has an unknown {extra[0]}")
    return jax.tree.unflatten(jax.tree.structure(like), [leaves[name] for name in expected])
