"""Several reductions in one loop. Compiling a solve costs about the same for each loop in it."""

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrl_mpc.xla.kernels import portable

Tree = TypeVar("Tree")

# From these sizes on, XLA's CPU back end hands a reduction or a matrix product to a library.
LIBRARY_REDUCTION, LIBRARY_PRODUCT = 4096, 8
_LONGEST_UNROLLED = 16


def totals(
    sums: Sequence[Array] = (), maxima: Sequence[Array] = ()
) -> tuple[Float[Array, ""], ...]:
    """The sums, then the maxima, of arrays of one shape. XLA would give each three loops."""

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        pairs = enumerate(zip(left, right, strict=True))
        return tuple(a + b if i < len(sums) else jax.lax.max(a, b) for i, (a, b) in pairs)

    arrays = tuple(jnp.asarray(array, float) for array in (*sums, *maxima))
    starts = (0.0,) * len(sums) + (-jnp.inf,) * len(maxima)
    return jax.lax.reduce(arrays, starts, combine, range(arrays[0].ndim))


def by_slices(size: int, length: int) -> bool:
    """Whether to reduce an axis of this `length` slice by slice, in an array of this `size`.

    That is one elementwise kernel on any device. A portable array may be part of a large batch.
    """
    return 0 < length <= _LONGEST_UNROLLED and (size >= LIBRARY_REDUCTION or portable())


def sum_along(values: Array, axis: int) -> Array:
    if by_slices(values.size, values.shape[axis]):
        return functools.reduce(jnp.add, jnp.unstack(values, axis=axis))
    return jnp.sum(values, axis)


def largest_along(values: Array, axis: int, least: float = 0.0) -> Array:
    """The largest magnitudes. Their bits order as integers do, which XLA hands to no library."""
    if portable() and by_slices(values.size, values.shape[axis]):
        slices = jnp.unstack(jnp.abs(values), axis=axis)
        return jnp.maximum(functools.reduce(jnp.maximum, slices), least)
    if values.size < LIBRARY_REDUCTION or portable():
        return jnp.max(jnp.abs(values), axis, initial=least)
    bits = jax.lax.bitcast_convert_type(jnp.abs(values), f"int{8 * values.dtype.itemsize}")
    return jnp.maximum(jax.lax.bitcast_convert_type(jnp.max(bits, axis), values.dtype), least)


def shared(values: Tree) -> Tree:
    """Compute these once. XLA would repeat their cheap operations in every loop that uses them."""
    return values if portable() else jax.lax.optimization_barrier(values)
