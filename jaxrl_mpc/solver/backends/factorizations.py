"""Factorizations written in plain array operations, so that they fuse with the loop around them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.xla.reductions import shared

_LARGEST_UNROLLED = 8
_BUNCH_KAUFMAN = (1 + 17**0.5) / 8


def eliminate(rows: Float[Array, "n n+m"]) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
    """Return L⁻¹ and L⁻¹ B, given the rows [L Lᵀ, B].

    If a pivot is not positive, the results are NaN from its row on.
    """
    size, width = rows.shape
    if size > _LARGEST_UNROLLED:
        # LAPACK's arrays are transposed, and XLA would spread that layout over the whole stage.
        factor = jax.lax.linalg.cholesky(rows[:, :size].T, symmetrize_input=False)
        root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(size), trans="T", lower=True).T
        return root, root @ rows[:, size:]
    done: list[Array] = []
    for k, row in enumerate(shared(jnp.hstack([rows, jnp.eye(size)]))):
        for earlier in done:
            row -= earlier[k] * earlier
        done.append(shared(row * jax.lax.rsqrt(row[k])))
    table = shared(jnp.stack(done))
    return table[:, width:], table[:, size:width]


def symmetric_inverse(
    matrix: Float[Array, "n n"], eliminated: Bool[Array, " n"]
) -> tuple[Float[Array, "n n"], Int[Array, ""], Int[Array, ""]]:
    """Invert a symmetric indefinite matrix, and count its positive and negative eigenvalues.

    The method is symmetric Gauss–Jordan elimination with Bunch and Kaufman's choice of 1×1 and 2×2
    pivots, without permutations. Rows marked `eliminated` must be zero. They stay zero, and are not
    counted.
    """
    index = jnp.arange(matrix.shape[0])

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        table, left, positive, negative = carry
        k = jnp.min(jnp.where(left, index, index.size - 1))
        row_k = table[k]
        others = jnp.where(left & (index != k), jnp.abs(row_k), 0.0)
        reach = jnp.max(others)
        r = jnp.min(jnp.where(others == reach, index, index.size - 1))
        row_r = table[r]
        reach_r = jnp.max(jnp.where(left & (index != r), jnp.abs(row_r), 0.0))
        a, b, c = row_k[k], row_k[r], row_r[r]
        # The test is negated so that a NaN chooses the 1×1 pivot k, and the loop still ends.
        only_k = ~(jnp.abs(a) * jnp.maximum(reach, reach_r) < _BUNCH_KAUFMAN * reach**2)
        only_r = ~only_k & (jnp.abs(c) >= _BUNCH_KAUFMAN * reach_r)
        both = ~only_k & ~only_r
        pivot = jnp.where(both, a * c - b * b, jnp.where(only_k, a, c))
        kk = jnp.where(both, c, 1.0 * only_k) / pivot
        rr = jnp.where(both, a, 1.0 * only_r) / pivot
        kr = jnp.where(both, -b, 0.0) / pivot

        at_k, at_r = (index == k) & ~only_r, (index == r) & ~only_k
        swept = at_k | at_r
        u, v = jnp.where(swept, -1.0 * at_k, row_k), jnp.where(swept, -1.0 * at_r, row_r)
        update = u[:, None] * (kk * u + kr * v)[None] + v[:, None] * (kr * u + rr * v)[None]
        table = jnp.where(swept[:, None] | swept[None], 0.0, table) - update
        return (
            table,
            left & ~swept,
            positive + (both | (pivot > 0)),
            negative + (both | (pivot < 0)),
        )

    zero_count = jnp.zeros((), int)
    start = matrix, ~eliminated, zero_count, zero_count
    table, _, positive, negative = jax.lax.while_loop(lambda c: jnp.any(c[1]), sweep, start)
    return -table, positive, negative
