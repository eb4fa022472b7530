"""The sparse first and second derivatives of one function, at all stages at once."""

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
"""Takes two vectors and some constants. Returns a vector of constraint rows, or a scalar cost."""

# With more directions or fewer operations than these, plain array code is as fast as a scalar
# kernel and compiles much sooner.
_MOST_SCALAR_DIRECTIONS, _LEAST_SCALAR_OPERATIONS = 24, 200


@dataclasses.dataclass(frozen=True)
class Structure:
    """Where a function's derivatives can be nonzero. A cost has a gradient but no Jacobian.

    `blocks` gives the block of each variable and then of each row. Blocks with the same equations
    share their code.
    """

    jacobian: Pattern
    hessian: Pattern  # the upper triangle
    blocks: tuple[int, ...]
    costly: bool  # whether its derivatives are worth a scalar kernel

    @functools.cached_property
    def colours(self) -> Int[np.ndarray, " n"]:
        """A colouring of the columns, in which no row has two entries of one colour.

        One directional derivative then gives all columns of a colour. A column of zeros gets −1.
        """
        entries = np.vstack([self.jacobian.places(), self.hessian.places(symmetric=True)]) >= 0
        coupled, colours = entries.T @ entries, np.full(entries.shape[1], -1)
        for column in np.flatnonzero(entries.any(axis=0)):
            colours[column] = min(set(range(colours.size)) - set(colours[coupled[column]]))
        return colours

    @property
    def seeds(self) -> Float[np.ndarray, "colours n"]:
        """One direction for each colour."""
        return 1.0 * (np.arange(self.colours.max(initial=0) + 1)[:, None] == self.colours[None])


class SecondOrder(NamedTuple):
    """A function's value and derivatives at every stage.

    The gradient and Hessian are those of the weighted sum of the function's results. A Jacobian
    that is the same at every stage may be stored only once.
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
    """Find the sparsity of a function's Jacobian and Hessian.

    Variables of different `blocks` are taken not to interact. In a function without loops, further
    zeros are read from the operations of its derivative.
    """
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
    """Differentiate by the concatenated `arguments`. Each constant has one row for each stage.

    If `first_is_given`, the first argument is fixed at the first stage. Its derivatives there are
    returned as zero, even where they would be infinite.
    """
    function = recomputing(function)
    given, split, found = (arguments, constants, weights), len(arguments[0]), None
    if structure.costly and len(structure.seeds) <= _MOST_SCALAR_DIRECTIONS:
        found = try_scalar_kernel(lambda: _by_scalars(function, structure, *given))
    if found is None:
        found = _by_arrays(function, structure, *given)
        # Array code multiplies by zeros, which would turn an infinite derivative into NaN
        # elsewhere. So the first stage is differentiated again with its first argument fixed.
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
    """One stage's value and gradient, each followed by its derivatives along the seeds."""
    both = functools.partial(_first_order, function, split, constants, weight)
    along = jax.vmap(lambda seed: jax.jvp(both, (point,), (seed,)), out_axes=(None, 0))
    (value, gradient), (changes, curvatures) = along(seeds)
    return value, changes.ravel(), gradient, curvatures.ravel()


def _places(structure: Structure) -> list[Int[np.ndarray, " entries"]]:
    """The indices of the Jacobian's, gradient's and Hessian's entries in `_compressed`'s results.

    The gradient of constraint rows is computed from their Jacobian, so that only the Hessian needs
    a reverse pass.
    """
    jacobian, hessian, colours = structure.jacobian, structure.hessian, structure.colours
    rows, size = jacobian.shape
    by_row = colours[jacobian.columns] * rows + jacobian.rows
    return [by_row, np.arange(0 if rows else size), colours[hessian.columns] * size + hessian.rows]


def _by_arrays(
    function: Function, structure: Structure, arguments: tuple, constants: Any, weights: Array
) -> list[Array]:
    """The value and the derivatives' entries, computed by plain array code."""
    one = functools.partial(_compressed, function, len(arguments[0]), structure.seeds)
    # Of the stages and the directions, the longer axis comes last, where it fills the SIMD lanes.
    axis = 0 if len(structure.seeds) > _MOST_SCALAR_DIRECTIONS else -1
    given = (
        jnp.moveaxis(jnp.concatenate(arguments), -1, axis),
        jnp.moveaxis(weights, -1, axis),
        constants,
    )
    rewrites, found = [SMALL_PRODUCTS, *([] if portable() else [FOR_LARGE_ARRAYS])], None
    if not structure.hessian.rows.size:
        # Try for one Jacobian for all stages. `vmap` refuses if it depends on the stage.
        with contextlib.suppress(ValueError):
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
    """The same by a scalar kernel, whose tables have a column per block if all are of one size."""
    (rows, size), blocks = structure.jacobian.shape, np.array(structure.blocks)
    by_row, by_variable, by_pair = _places(structure)
    directions, results = len(structure.seeds), max(rows, 1)
    starts = np.cumsum([results, directions * results, size])
    # A cost's value sums over the blocks and would tie their code together, so it is left out.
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
