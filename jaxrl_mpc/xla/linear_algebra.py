"""Small matrix products, written as sums so that XLA fuses them and calls no library."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.reductions import LIBRARY_PRODUCT, LIBRARY_REDUCTION, shared
from jaxrl_mpc.xla.rewriting import Rewrite, as_equation

_MOST_UNROLLED = 24


def transposed_dot(left: Float[Array, "k m"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`left.T @ right`, written as a sum if the matrices are small."""
    if left.size * right.shape[1] >= LIBRARY_REDUCTION:
        return left.T @ right
    if portable() and len(left):
        return outer_products(left, right)
    return jnp.sum(left[:, :, None] * right[:, None, :], axis=0)


def outer_products(left: Float[Array, "k m"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`left.T @ right` as one elementwise kernel, which runs faster but compiles more slowly."""
    if len(left) > _MOST_UNROLLED:
        return left.T @ right
    return functools.reduce(jnp.add, (left[k][:, None] * right[k][None] for k in range(len(left))))


def row_combination(weights: Float[Array, " k"], rows: Float[Array, "k n"]) -> Float[Array, " n"]:
    """`weights @ rows` as one elementwise kernel."""
    if len(weights) > _MOST_UNROLLED:
        return weights @ rows
    return functools.reduce(jnp.add, (weights[k] * rows[k] for k in range(len(weights))))


def _is_small_product(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (left, right), [result] = (
        [variable.aval for variable in v] for v in (equation.invars, equation.outvars)
    )
    depth = math.prod(left.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    return (
        0 < depth <= _MOST_UNROLLED
        and result.size > 0
        and left.dtype == right.dtype == result.dtype
    )


def _as_sum(equation: Any, _: list[bool]) -> Any:
    (summed, batch), shape = equation.params["dimension_numbers"], equation.outvars[0].aval.shape

    def slices(array: Array, side: int) -> list[Array]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
        array = array.transpose(*summed[side], *batch[side], *free)
        kept = array.shape[len(summed[side]) :]
        first = len(shape) - len(free) if side else len(batch[side])
        axes = (*range(len(batch[side])), *range(first, first + len(free)))
        return [jax.lax.broadcast_in_dim(part, shape, axes) for part in array.reshape(-1, *kept)]

    def product(left: Array, right: Array) -> Array:
        terms = map(jnp.multiply, slices(shared(left), 0), slices(shared(right), 1))
        return shared(functools.reduce(jnp.add, terms))

    return as_equation(product, [operand.aval for operand in equation.invars])


SMALL_PRODUCTS = Rewrite(_is_small_product, _as_sum)
"""Writes each small matrix product of a traced function as a sum."""


def quadratic_form(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, ""]:
    """vᵀ M v. Only a small one is written as a sum, since the sum's Hessian takes n³ numbers."""
    if vector.size >= LIBRARY_PRODUCT:
        return vector @ (matrix @ vector)
    return jnp.sum(vector[:, None] * matrix * vector[None, :])


def take_in_runs(values: Float[Array, " n"], places: np.ndarray) -> Float[Array, " places"]:
    """`values[places]` as slices, since a gather transposes to a scatter, which XLA cannot fuse."""
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return jnp.concatenate([values[run[0] : run[-1] + 1] for run in runs])


def times(values: Array, factors: np.ndarray) -> Array:
    """`values * factors`, without any operation if all factors are one."""
    return values if np.all(factors == 1) else values * factors
