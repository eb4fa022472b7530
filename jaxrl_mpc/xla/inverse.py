"""A matrix inverse that XLA can compile into the loop around it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrl_mpc.xla.batching import scan

# Above this size, LAPACK is worth the cost of leaving a CPU's fused loop or a GPU's CUDA graph.
LARGEST_INLINE = 16


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Invert by Gauss–Jordan elimination with row pivoting."""
    size = matrix.shape[0]
    if size > LARGEST_INLINE:
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(size)

    def eliminate(table: Float[Array, "n 2n"], k: Array) -> tuple[Float[Array, "n 2n"], None]:
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(table[:, k]), -1.0))
        pivot_row = table[best] / table[best, k]
        table = jnp.where((rows == best)[:, None], table[k][None], table)
        reduced = table - table[:, k][:, None] * pivot_row[None]
        return jnp.where((rows == k)[:, None], pivot_row[None], reduced), None

    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return scan(eliminate, table, rows)[0][:, size:]
