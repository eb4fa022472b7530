"""Operations on arrays whose first axis is the stage."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrl_mpc.xla.reductions import sum_along


def earlier(values: Array, first: Array | None = None) -> Array:
    """Each stage's predecessor."""
    first = jnp.zeros_like(values[0]) if first is None else first
    return jnp.concatenate([first[None], values[:-1]])


def later(values: Array) -> Array:
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


def times(matrices: Array, vectors: Array) -> Array:
    return sum_along(matrices * vectors[:, None, :], 2)


def transposed_times(matrices: Array, vectors: Array) -> Array:
    return sum_along(matrices * vectors[:, :, None], 1)
