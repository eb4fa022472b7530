"""Small products, written so that XLA keeps them out of library calls."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.reductions import LIBRARY_PRODUCT, LIBRARY_REDUCTION, shared


def transposed_dot(left: Float[Array, "k m"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """leftᵀ right. A small one is written as a sum, which keeps it out of a library call."""
    if left.size * right.shape[1] >= LIBRARY_REDUCTION:
        return left.T @ right
    if portable() and len(left):
        return _outer_products(left, right)
    return jnp.sum(left[:, :, None] * right[:, None, :], axis=0)


def hot_transposed_dot(
    left: Float[Array, "k m"], right: Float[Array, "k n"]
) -> Float[Array, "m n"]:
    """The same for an inner loop. On a CPU it runs on SIMD lanes, but takes longer to compile."""
    if left.size * right.shape[1] >= LIBRARY_REDUCTION or len(left) < LIBRARY_PRODUCT:
        return transposed_dot(left, right)
    return shared(_outer_products(left, right))


def _outer_products(left: Float[Array, "k m"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    return functools.reduce(jnp.add, (left[k][:, None] * right[k][None] for k in range(len(left))))


def quadratic_form(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, ""]:
    """A small one is written as a sum, whose Hessian would fill an array of n³ if it were large."""
    if vector.size >= LIBRARY_PRODUCT:
        return vector @ (matrix @ vector)
    return jnp.sum(vector[:, None] * matrix * vector[None, :])


def take_in_runs(values: Float[Array, " n"], places: np.ndarray) -> Float[Array, " places"]:
    """`values[places]` as slices: a gather's transpose is a scatter, which XLA will not fuse."""
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return jnp.concatenate([values[run[0] : run[-1] + 1] for run in runs])


def times(values: Array, factors: np.ndarray) -> Array:
    """With no operation for factors that are all one."""
    return values if np.all(factors == 1) else values * factors
