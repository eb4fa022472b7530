"""First and second derivatives of one function at every stage at once, without their zeros."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrl_mpc.solver.backends.sparse import Pattern, Sparse, take
from jaxrl_mpc.solver.closure import recomputing
from jaxrl_mpc.xla.kernels import portable, try_scalar_kernel
from jaxrl_mpc.xla.large_arrays import FOR_LARGE_ARRAYS
from jaxrl_mpc.xla.linear_algebra import SMALL_PRODUCTS
from jaxrl_mpc.xla.reductions import shared
from jaxrl_mpc.xla.rewriting import call_rewritten, equations_within
from jaxrl_mpc.xla.scalar.dependence import dependence
from jaxrl_mpc.xla.scalar.graph import UnsupportedError
from jaxrl_mpc.xla.scalar.lanes import scalarized

Function = Callable[..., Array]
"""Of two vectors and some constants. It gives rows, as a vector, or a cost, as a scalar."""

# With more directions, or fewer operations, whole arrays are as fast and compile much sooner.
_MOST_SCALAR_DIRECTIONS, _LEAST_SCALAR_OPERATIONS = 24, 200


@dataclasses.dataclass(frozen=True)
class Structure:
    """Where a function's derivatives can be nonzero. A cost has no Jacobian, only its gradient.

    `blocks` numbers the arguments and then the rows. Blocks that are alike share their code.
    """

    jacobian: Pattern
    hessian: Pattern  # the upper triangle
    blocks: tuple[int, ...]
    costly: bool  # whether its derivatives are worth a scalar kernel

    @functools.cached_property
    def colours(self) -> Int[np.ndarray, " n"]:
        """No row of a derivative has two entries of one colour, so one direction serves each."""
        entries = np.vstack([self.jacobian.places(), self.hessian.places(symmetric=True)]) >= 0
        meet, colours = entries.T @ entries, np.full(entries.shape[1], -1)
        for column in np.flatnonzero(entries.any(axis=0)):
            colours[column] = min(set(range(colours.size)) - set(colours[meet[column]]))
        return colours

    @property
    def seeds(self) -> Float[np.ndarray, "colours n"]:
        return 1.0 * (np.arange(self.colours.max(initial=0) + 1)[:, None] == self.colours[None])


class SecondOrder(NamedTuple):
    """The gradient and Hessian are those of the weighted sum of the function's results.

    A Jacobian that is the same at every stage may have only one.
    """

    value: Float[Array, "*rows stages"]
    jacobian: Sparse
    gradient: Float[Array, "n stages"]
    hessian: Sparse


def _first_order(
    function: Function, split: int, constants: Any, weight: Array, point: Array
) -> tuple[Array, Array]:
    value, pull_back = jax.vjp(lambda z: function(z[:split], z[split:], *constants), point)
    return value, pull_back(weight)[0]


def find_structure(
    function: Function,
    arguments: tuple[Array, Array],
    constants: tuple[Array, ...],
    blocks: tuple[int, ...] | None = None,
) -> Structure:
    """From the operations of its derivative, and from the `blocks` if it is separable over some."""
    traced = jax.make_jaxpr(function)(*arguments, *constants)
    [result], size = traced.out_avals, sum(argument.size for argument in arguments)
    rows = result.size * result.ndim
    labels = np.zeros(size + rows, int) if blocks is None else np.array(blocks)
    possible = np.roll(labels, rows)[:, None] == labels[None, :size]

    def read(point: Array, weight: Array, constants: Any) -> None:
        def along(direction: Array) -> Array:
            both = functools.partial(_first_order, function, arguments[0].size, constants, weight)
            change, curvature = jax.jvp(both, (point,), (direction,))[1]
            return jnp.concatenate([change, curvature]) if rows else curvature

        with contextlib.suppress(UnsupportedError):
            possible[:] &= dependence(along, point)

    operations = [equation.primitive.name for equation in equations_within(traced.jaxpr)]
    if not (loops := "scan" in operations or "while" in operations):
        point = jax.ShapeDtypeStruct((size,), result.dtype)
        jax.eval_shape(read, point, jax.ShapeDtypeStruct(result.shape, result.dtype), constants)
    hessian = np.triu(possible[rows:] & possible[rows:].T)
    costly = bool(hessian.any()) and (loops or len(operations) >= _LEAST_SCALAR_OPERATIONS)
    return Structure(
        Pattern.of(possible[:rows]), Pattern.of(hessian), tuple(labels.tolist()), costly
    )


def second_order(
    function: Function,
    structure: Structure,
    arguments: tuple[Float[Array, "_ stages"], Float[Array, "_ stages"]],
    constants: tuple[Array, ...],
    weights: Float[Array, "*rows stages"],
    first_is_given: bool = False,
) -> SecondOrder:
    """Differentiate with respect to the concatenated `arguments`. Each constant has a row a stage.

    If the `first_is_given`, the first stage's derivatives by the first argument are zero, even
    where they would be infinite.
    """
    function = recomputing(function)
    given, split, found = (arguments, constants, weights), len(arguments[0]), None
    if structure.costly and len(structure.seeds) <= _MOST_SCALAR_DIRECTIONS:
        found = try_scalar_kernel(lambda: _by_scalars(function, structure, *given))
    if found is None:
        found = _by_arrays(function, structure, *given)
        # Unlike the scalar kernel, this multiplies by zeros, which would spread an infinity.
        if first_is_given and np.any(structure.hessian.rows < split):
            held = arguments[0][:, 0]
            first = (
                tuple(argument[:, :1] for argument in arguments),
                [k[:1] for k in constants],
                weights[..., :1],
            )
            first = _by_arrays(lambda _, *rest: function(held, *rest), structure, *first)
            found = [
                jnp.hstack([one, rest[..., 1:]]) for one, rest in zip(first, found, strict=True)
            ]
    value, *derivatives = found
    if first_is_given:
        by = structure.jacobian.columns, _places(structure)[1], structure.hessian.rows
        is_first = np.arange(weights.shape[-1]) == 0
        derivatives = [
            jnp.where(np.outer(variables < split, is_first), 0.0, derivative)
            for variables, derivative in zip(by, derivatives, strict=True)
        ]
    jacobian, gradient, hessian = shared(derivatives)
    jacobian = Sparse(jacobian, structure.jacobian)
    gradient = jacobian.T @ weights if weights.ndim > 1 else gradient
    return SecondOrder(value, jacobian, gradient, Sparse(hessian, structure.hessian))


def _compressed(
    function: Function, split: int, seeds: Any, point: Array, weight: Array, constants: Any
) -> tuple[Array, ...]:
    """At one stage: the value, its changes along the seeds, and the same two of the gradient."""
    both = functools.partial(_first_order, function, split, constants, weight)
    along = jax.vmap(lambda seed: jax.jvp(both, (point,), (seed,)), out_axes=(None, 0))
    (value, gradient), (changes, curvatures) = along(seeds)
    return value, changes.ravel(), gradient, curvatures.ravel()


def _places(structure: Structure) -> list[Int[np.ndarray, " entries"]]:
    """Where the compressed derivatives hold the entries of the Jacobian, gradient and Hessian.

    Rows get their gradient from the Jacobian instead, so only the Hessian needs a reverse pass.
    """
    jacobian, hessian, colours = structure.jacobian, structure.hessian, structure.colours
    rows, size = jacobian.shape
    by_row = colours[jacobian.columns] * rows + jacobian.rows
    return [by_row, np.arange(0 if rows else size), colours[hessian.columns] * size + hessian.rows]


def _by_arrays(
    function: Function, structure: Structure, arguments: tuple, constants: Any, weights: Array
) -> list[Array]:
    one = functools.partial(_compressed, function, len(arguments[0]), structure.seeds)
    # The longer of the two axes comes last, where it fills the SIMD lanes.
    axis = 0 if len(structure.seeds) > _MOST_SCALAR_DIRECTIONS else -1
    given = (
        jnp.moveaxis(jnp.concatenate(arguments), -1, axis),
        jnp.moveaxis(weights, -1, axis),
        constants,
    )
    rewrites, found = [SMALL_PRODUCTS, *([] if portable() else [FOR_LARGE_ARRAYS])], None
    if not structure.hessian.rows.size:
        with contextlib.suppress(ValueError):  # JAX raises it if the slopes depend on the stage.
            found = call_rewritten(
                jax.vmap(one, (axis, axis, 0), (-1, None, -1, -1)), rewrites, *given
            )
            found = found[0], found[1][:, None], *found[2:]
    value, *derivatives = shared(
        found or call_rewritten(jax.vmap(one, (axis, axis, 0), -1), rewrites, *given)
    )
    return [value, *map(take, derivatives, _places(structure))]


def _by_scalars(
    function: Function, structure: Structure, arguments: tuple, constants: Any, weights: Array
) -> list[Array]:
    """The kernel computes tables, which have a column for each block if those are of one size."""
    (rows, size), blocks = structure.jacobian.shape, np.array(structure.blocks)
    by_row, by_variable, by_pair = _places(structure)
    directions, results = len(structure.seeds), max(rows, 1)
    starts = np.cumsum([results, directions * results, size])
    # A cost adds the blocks up, which would tie their code together. So its value is left out.
    parts = [
        (np.arange(rows), blocks[size:]),
        (starts[0] + by_row, blocks[structure.jacobian.columns]),
        (starts[1] + by_variable, blocks[by_variable]),
        (starts[2] + by_pair, blocks[structure.hessian.rows]),
    ]
    members = [
        [np.flatnonzero(owners == block) for block in np.unique(blocks)] for _, owners in parts
    ]
    alike = all(len(set(map(len, groups))) == 1 for groups in members)
    orders = [
        np.stack(groups, 1) if alike else np.concatenate(groups)[:, None] for groups in members
    ]
    tables = [slots[order] for (slots, _), order in zip(parts, orders, strict=True)]

    def flat(point: Array, weight: Array, seeds: Any, *constants: Array) -> Array:
        parts = _compressed(function, len(arguments[0]), seeds, point, weight, constants)
        return jnp.concatenate([part.ravel() for part in parts])

    given = jnp.concatenate(arguments).T, weights.T
    found = shared(scalarized(flat, given, constants, structure.seeds, tables))
    value, *derivatives = map(take, found, (np.argsort(order.ravel()) for order in orders))
    if not rows:
        value = jax.vmap(function, (1, 1, *(0 for _ in constants)))(*arguments, *constants)
    return [value, *derivatives]
