"""Shift arrays by one stage."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def earlier(values: Array, first: Array | None = None, axis: int = -1) -> Array:
    """Return the value at stage k − 1 for each stage k. The first stage gets `first`, or zero."""
    rest = jax.lax.slice_in_dim(values, 0, -1, axis=axis % values.ndim)
    first = jnp.zeros_like(values.sum(axis)) if first is None else first
    return jnp.concatenate([jnp.expand_dims(first, axis), rest], axis)


def later(values: Array, axis: int = -1) -> Array:
    """Return the value at stage k + 1 for each stage k. The last stage gets zero."""
    padding = [(0, 0, 0)] * values.ndim
    padding[axis] = -1, 1, 0
    return jax.lax.pad(values, jnp.zeros((), values.dtype), padding)
