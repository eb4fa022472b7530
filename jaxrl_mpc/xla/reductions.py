"""Reductions in few loops, and a barrier against recomputation.

Each loop of a solve takes about the same time to compile, so fewer loops compile sooner.
"""

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxrl_mpc.xla.kernels import portable

Tree = TypeVar("Tree")

# From these sizes on, XLA's CPU back end hands a reduction or a matrix product to a library.
LIBRARY_REDUCTION, LIBRARY_PRODUCT = 4096, 8


def totals(
    sums: Sequence[Array] = (), maxima: Sequence[Array] = ()
) -> tuple[Float[Array, ""], ...]:
    """The sums and then the maxima of arrays of one shape, all in one loop."""

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        pairs = enumerate(zip(left, right, strict=True))
        return tuple(a + b if i < len(sums) else jax.lax.max(a, b) for i, (a, b) in pairs)

    arrays = tuple(jnp.asarray(array, float) for array in (*sums, *maxima))
    starts = (0.0,) * len(sums) + (-jnp.inf,) * len(maxima)
    return jax.lax.reduce(arrays, starts, combine, range(arrays[0].ndim))


def largest_along(values: Array, axis: int) -> Array:
    """The largest magnitudes along an axis.

    On a CPU the floats' bits are compared as integers, which gives the same order and vectorizes.
    """
    if portable():
        return jnp.max(jnp.abs(values), axis, initial=0.0)
    bits = jax.lax.bitcast_convert_type(jnp.abs(values), f"int{8 * values.dtype.itemsize}")
    # XLA would split a reduction with one result into several loops.
    zeros, larger = 2 * (bits.dtype.type(0),), functools.partial(jax.tree.map, jax.lax.max)
    both = jax.lax.reduce((bits, bits), zeros, larger, (axis % values.ndim,))
    return jax.lax.bitcast_convert_type(jax.lax.max(*both), values.dtype)


def shared(values: Tree) -> Tree:
    """Compute these values once. XLA would repeat cheap operations in each loop that uses them.

    This has an effect only on a CPU. On a GPU, repeating them costs less than another kernel.
    """
    return jax.tree.map(_shared.bind, values)


_shared = core.Primitive("jaxrl_mpc_shared")
_shared.def_impl(lambda value: value)
_shared.def_abstract_eval(lambda value: value)
mlir.register_lowering(_shared, lambda _, value: [value])
mlir.register_lowering(
    _shared, mlir.lower_fun(jax.lax.optimization_barrier, multiple_results=False), platform="cpu"
)
batching.defvectorized(_shared)
ad.deflinear2(_shared, lambda cotangent, _: [cotangent])
