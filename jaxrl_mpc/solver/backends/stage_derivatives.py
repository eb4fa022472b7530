"""First and second derivatives of one function at every stage at once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrl_mpc.solver.closure import recomputing
from jaxrl_mpc.xla.kernels import portable, try_cpu_kernel
from jaxrl_mpc.xla.large_arrays import FOR_LARGE_ARRAYS
from jaxrl_mpc.xla.rewriting import call_rewritten
from jaxrl_mpc.xla.scalar.lanes import scalarized


class SecondOrder(NamedTuple):
    """The gradient and Hessian are those of the weighted sum of the function's results."""

    value: Float[Array, "stages *results"]
    jacobian: Float[Array, "stages *results n"]
    gradient: Float[Array, "stages n"]
    hessian: Float[Array, "stages n n"]


def second_order(
    function: Callable[..., Array],
    arguments: tuple[Float[Array, "stages _"], ...],
    constants: tuple[Array, ...],
    weights: Float[Array, "stages *results"],
    blocks: Int[np.ndarray, " n"] | None = None,
    result_blocks: Int[np.ndarray, " results"] | None = None,
    first_is_given: bool = False,
) -> SecondOrder:
    """Differentiate with respect to the concatenated `arguments`.

    Variables in different `blocks` do not interact, so one direction serves one variable of each.
    A function with blocks has either one result, or `result_blocks`. If the `first_is_given`, the
    first stage's derivatives by the first argument are zero, even where they would be infinite.
    """
    if blocks is not None and not portable():
        function = recomputing(function)
    sizes = [argument.shape[1] for argument in arguments]
    colours = np.arange(sum(sizes)) if blocks is None else _places_in_block(blocks)
    seeds = 1.0 * (np.arange(colours.max() + 1)[:, None] == colours[None])

    def compressed(point: Array, weight: Array, seeds: Any, constants: Any) -> SecondOrder:
        def first_order(point: Array) -> tuple[Array, Array]:
            value, pull_back = jax.vjp(
                lambda z: function(*jax.lax.split(z, sizes), *constants), point
            )
            return value, pull_back(weight)[0]

        (value, gradient), (jacobian, hessian) = jax.vmap(
            lambda seed: jax.jvp(first_order, (point,), (seed,)), out_axes=(None, -1)
        )(seeds)
        return SecondOrder(value, jacobian, gradient, hessian)

    points, whole = jnp.concatenate(arguments, axis=1), jax.vmap(compressed, (0, 0, None, 0))
    if blocks is None:
        return whole(points, weights, seeds, constants)

    table, places = _sparsity(blocks, result_blocks)

    def flat(point: Array, weight: Array, seeds: Any, *constants: Array) -> Array:
        parts = compressed(point, weight, seeds, constants)
        return jnp.concatenate([part.ravel() for part in parts[2 * (weight.ndim == 0) :]])

    found = try_cpu_kernel(lambda: scalarized(flat, (points, weights), constants, seeds, table))
    if found is None and len(set(blocks)) == 1:
        rewrites = [] if portable() else [FOR_LARGE_ARRAYS]
        found = call_rewritten(whole, rewrites, points, weights, seeds, constants)
        given = function, arguments, constants, weights
        return _with_first_stage_apart(found, *given) if first_is_given else found
    if found is None:
        axes = 0, 0, None, *(0 for _ in constants)
        found = jax.vmap(flat, axes, 1)(points, weights, seeds, *constants)[table.ravel()]
    if first_is_given:  # The kernel drops products with zero, so no infinity spreads.
        free = slice(sizes[0], None)
        kept = places[0], places[1][:, free], places[2][free], places[3][free, free]
        kept = np.isin(np.arange(table.size), np.concatenate(kept, axis=None))
        found = jnp.where(kept[:, None] | (np.arange(len(points)) > 0)[None], found, 0.0)
    found = jnp.concatenate([found, jnp.zeros_like(found[:1])]).T
    value, jacobian, gradient, hessian = (
        found.at[:, own].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for own in places
    )
    if result_blocks is None:
        return SecondOrder(jax.vmap(function)(*arguments, *constants), gradient, gradient, hessian)
    return SecondOrder(value, jacobian, gradient, hessian)


def _with_first_stage_apart(
    found: SecondOrder,
    function: Callable[..., Array],
    arguments: tuple[Array, ...],
    constants: tuple[Array, ...],
    weights: Array,
) -> SecondOrder:
    (given, *free), constants, weights = jax.tree.map(
        lambda own: own[:1], (arguments, constants, weights)
    )
    value, jacobian, gradient, hessian = second_order(
        functools.partial(function, given[0]), tuple(free), constants, weights
    )
    none, zeros = (0, 0), (given.size, 0)
    first = SecondOrder(
        value,
        jnp.pad(jacobian, (none, none, zeros)),
        jnp.pad(gradient, (none, zeros)),
        jnp.pad(hessian, (none, zeros, zeros)),
    )
    return jax.tree.map(lambda own, part: jnp.concatenate([part, own[1:]]), found, first)


def _places_in_block(blocks: np.ndarray) -> np.ndarray:
    return np.tril(blocks[:, None] == blocks[None], -1).sum(axis=1)


def _sparsity(
    blocks: np.ndarray, result_blocks: np.ndarray | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Which entries of the compressed derivatives to compute, and where the full ones find them.

    The table has a column for each block if the blocks are of one size. Zeros point just past it.
    """
    results = np.zeros(0, int) if result_blocks is None else result_blocks
    colours = _places_in_block(blocks)
    width, size = colours.max() + 1, blocks.size
    starts = np.cumsum([0, results.size, results.size * width, size])
    value, gradient = np.arange(results.size), starts[2] + np.arange(size)
    jacobian = starts[1] + value[:, None] * width + colours[None]
    hessian = starts[3] + np.arange(size)[:, None] * width + colours[None]
    entries = [
        value,
        np.where(results[:, None] == blocks[None], jacobian, -1),
        gradient,
        np.where(blocks[:, None] == blocks[None], np.minimum(hessian, hessian.T), -1),
    ]
    owners = [results, results, blocks, blocks]
    rows = []
    for block in np.unique(blocks):
        own = np.concatenate([e[o == block].ravel() for e, o in zip(entries, owners, strict=True)])
        rows.append(np.unique(own[own >= 0]))
    table = np.stack(rows, 1) if len(set(map(len, rows))) == 1 else np.concatenate(rows)[:, None]
    place = np.full(starts[3] + size * width + 1, table.size)
    place[table.ravel()] = np.arange(table.size)
    return table, [place[entry] for entry in entries]
