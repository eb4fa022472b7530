"""Shifts along the stages."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def earlier(values: Array, first: Array | None = None, axis: int = -1) -> Array:
    """Each stage's predecessor. That of the first is zero, unless it is given."""
    rest = jax.lax.slice_in_dim(values, 0, -1, axis=axis % values.ndim)
    first = jnp.zeros_like(values.sum(axis)) if first is None else first
    return jnp.concatenate([jnp.expand_dims(first, axis), rest], axis)


def later(values: Array, axis: int = -1) -> Array:
    """Each stage's successor. That of the last is zero."""
    padding = [(0, 0, 0)] * values.ndim
    padding[axis] = -1, 1, 0
    return jax.lax.pad(values, jnp.zeros((), values.dtype), padding)
