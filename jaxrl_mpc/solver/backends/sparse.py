"""One sparse matrix for every stage. The stage is the last axis, so that loops vectorize."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.xla.batching import branch
from jaxrl_mpc.xla.reductions import largest_along, shared

Indices = Int[np.ndarray, " entries"]
Values = Float[Array, "entries stages"]

_MOST_TERMS = 8  # in one sum; longer sums are added up in several passes
_MOST_PRODUCTS = 10_000  # per stage; a Gram matrix that needs more is a dense product


class Pattern:
    """The positions of a matrix's entries. It is static in a pytree, so it compares by value."""

    def __init__(self, shape: tuple[int, int], rows: Any, columns: Any) -> None:
        self.shape, self.rows, self.columns = shape, np.array(rows, int), np.array(columns, int)
        self._key = shape, self.rows.tobytes(), self.columns.tobytes()

    @staticmethod
    def of(nonzero: Bool[np.ndarray, "rows columns"]) -> "Pattern":
        return Pattern((nonzero.shape[0], nonzero.shape[1]), *np.nonzero(nonzero))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def places(self, symmetric: bool = False) -> Int[np.ndarray, "rows columns"]:
        """The index of the entry at each position, or −1. No position may be listed twice."""
        places = np.full(self.shape, -1)
        places[self.rows, self.columns] = np.arange(self.rows.size)
        return np.maximum(places, places.T) if symmetric else places


def take(values: Array, places: Int[np.ndarray, "*shape"]) -> Array:
    """`values[places]`, and zero where a place is −1."""
    present, trailing = places >= 0, (1,) * (values.ndim - 1)
    if not present.any():
        return jnp.zeros(places.shape + values.shape[1:], values.dtype)
    if present.all() and np.all(np.diff(places.ravel()) == 1):
        return values[places.min() : places.max() + 1].reshape(places.shape + values.shape[1:])
    picked = (
        jnp.asarray(values)
        .at[np.maximum(places, 0).astype(np.int32)]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return (
        picked if present.all() else jnp.where(present.reshape(places.shape + trailing), picked, 0)
    )


def combine(
    terms: Callable[[Indices], Values],
    targets: Indices,
    size: int,
    operation: Callable[[Array, Array], Array] = jnp.add,
) -> Float[Array, "size stages"]:
    """For each of `size` targets, add up the terms that `targets` assigns to it.

    `terms(indices)` returns the terms with these indices, and zero for the index −1.
    """
    order = np.argsort(targets, kind="stable")
    ranks = np.arange(targets.size) - np.searchsorted(targets[order], targets[order])
    if (width := ranks.max(initial=0) + 1) > _MOST_TERMS:
        starts = ranks % _MOST_TERMS == 0
        parts = (np.cumsum(starts) - 1)[np.argsort(order)]
        sums = shared(combine(terms, parts, starts.sum(), operation))
        return combine(functools.partial(take, sums), targets[order][starts], size, operation)
    table = np.full((width, size), -1)
    table[ranks, targets[order]] = order
    return functools.reduce(operation, map(terms, table))


def _lookup(indices: Indices, numbers: Indices) -> Indices:
    """`indices[numbers]`, where −1 stays −1."""
    return np.append(indices, -1)[numbers]


class Sparse(eqx.Module):
    """A sparse matrix at every stage. Entries at the same position add up.

    A symmetric matrix lists only one entry of each mirrored pair. If the matrix is the same at all
    stages, `values` may have a single column.
    """

    values: Values
    pattern: Pattern = eqx.field(static=True)

    @staticmethod
    def without_rows(columns: int) -> "Sparse":
        return Sparse(jnp.zeros((0, 1)), Pattern((0, columns), [], []))

    @staticmethod
    def diagonal_of(values: Float[Array, "size stages"], places: Indices, size: int) -> "Sparse":
        return Sparse(values, Pattern((size, size), places, places))

    @staticmethod
    def joined(parts: Sequence["Sparse"]) -> "Sparse":
        """The sum of matrices of one shape, formed by listing the entries of all of them."""
        rows = np.concatenate([part.pattern.rows for part in parts])
        columns = np.concatenate([part.pattern.columns for part in parts])
        stages = max(part.values.shape[1] for part in parts)
        values = [jnp.broadcast_to(part.values, (len(part.values), stages)) for part in parts]
        return Sparse(
            shared(jnp.concatenate(values)), Pattern(parts[0].pattern.shape, rows, columns)
        )

    @staticmethod
    def stacked(parts: Sequence["Sparse"]) -> "Sparse":
        """Stack the matrices vertically."""
        ends = np.cumsum([part.pattern.shape[0] for part in parts])
        shape = int(ends[-1]), parts[0].pattern.shape[1]
        rows, columns = np.split(np.arange(shape[0]), ends[:-1]), np.arange(shape[1])
        pairs = zip(parts, rows, strict=True)
        return Sparse.joined([part.moved(shape, part_rows, columns) for part, part_rows in pairs])

    def summed(self) -> "Sparse":
        """The same symmetric matrix, with at most one entry per position of its upper triangle."""
        pattern, size = self.pattern, self.pattern.shape[0]
        first, second = np.sort([pattern.rows, pattern.columns], axis=0)
        places, targets = np.unique(first * size + second, return_inverse=True)
        values = combine(functools.partial(take, self.values), targets, places.size)
        return Sparse(values, Pattern(pattern.shape, *np.divmod(places, size)))

    def map(self, function: Callable[[Values], Values]) -> "Sparse":
        return Sparse(function(self.values), self.pattern)

    def moved(self, shape: tuple[int, int], rows: Indices, columns: Indices) -> "Sparse":
        """Embed the matrix in one of this `shape`, at the given `rows` and `columns`."""
        layout = self.pattern
        return Sparse(self.values, Pattern(shape, rows[layout.rows], columns[layout.columns]))

    def folded(self, size: int, symmetric: bool = False) -> "Sparse":
        """Add up columns whose indices are equal modulo `size`, and rows too if `symmetric`."""
        rows, columns = map(np.arange, self.pattern.shape)
        if symmetric:
            return self.moved((size, size), rows % size, columns % size)
        return self.moved((rows.size, size), rows, columns % size)

    def only(self, chosen: Bool[np.ndarray, " entries"]) -> "Sparse":
        """The matrix with only the chosen entries."""
        layout = self.pattern
        pattern = Pattern(layout.shape, layout.rows[chosen], layout.columns[chosen])
        return Sparse(take(self.values, np.flatnonzero(chosen)), pattern)

    def split(self, counts: Sequence[int]) -> list["Sparse"]:
        """Split the matrix into parts with these numbers of rows, which undoes `stacked`."""
        ends, (rows, columns) = np.cumsum(counts, dtype=int), map(np.arange, self.pattern.shape)
        owners = np.searchsorted(ends, self.pattern.rows, side="right")
        return [
            self.only(owners == i).moved((count, columns.size), rows - (end - count), columns)
            for i, (count, end) in enumerate(zip(counts, ends, strict=True))
        ]

    @property
    def T(self) -> "Sparse":
        layout = self.pattern
        return Sparse(
            self.values, Pattern((layout.shape[1], layout.shape[0]), layout.columns, layout.rows)
        )

    def mirrored(self) -> "Sparse":
        """The same symmetric matrix, with the entries of both triangles listed."""
        return Sparse.joined([self, self.only(self.pattern.rows != self.pattern.columns).T])

    def __matmul__(self, vectors: Float[Array, "columns stages"]) -> Float[Array, "rows stages"]:
        layout = self.pattern

        def products(numbers: Indices) -> Values:
            return take(self.values, numbers) * take(vectors, _lookup(layout.columns, numbers))

        return combine(products, layout.rows, layout.shape[0])

    def row_norms(self) -> Float[Array, "rows stages"]:
        """The largest magnitude in each row."""
        layout = self.pattern
        return combine(
            lambda i: jnp.abs(take(self.values, i)), layout.rows, layout.shape[0], jnp.maximum
        )

    def diagonal(self) -> Float[Array, "size stages"]:
        layout = self.pattern
        on = np.flatnonzero(layout.rows == layout.columns)
        return combine(
            lambda i: take(self.values, _lookup(on, i)), layout.rows[on], layout.shape[0]
        )

    def gram(self, weights: Float[Array, "rows stages"]) -> "Sparse":
        """Aᵀ diag(weights) A, a symmetric matrix."""
        layout, size = self.pattern, self.pattern.shape[1]
        if np.sum(np.bincount(layout.rows) ** 2) > 2 * _MOST_PRODUCTS:
            return self._dense_gram(weights)
        rows = (np.flatnonzero(layout.rows == row) for row in np.unique(layout.rows))
        pairs = [pair for row in rows for pair in itertools.combinations_with_replacement(row, 2)]
        first, second = np.array(pairs, int).reshape(-1, 2).T
        weighted = take(self.values, first) * take(weights, layout.rows[first])
        pattern = Pattern((size, size), layout.columns[first], layout.columns[second])
        return Sparse(weighted * take(self.values, second), pattern)

    def _dense_gram(self, weights: Float[Array, "rows stages"]) -> "Sparse":
        used, size = np.unique(self.pattern.columns), self.pattern.shape[1]
        places, stages = self.pattern.places()[:, used], weights.shape[1]
        first, second = np.nonzero(np.triu((places >= 0).T @ (places >= 0)))

        def at_stage(stage: tuple[Array, Array]) -> Array:
            dense = shared(take(stage[0], places))
            return take(((dense.T * stage[1][None]) @ dense).ravel(), first * used.size + second)

        def product() -> Values:
            values = jnp.broadcast_to(self.values, (len(self.values), stages))
            return jax.lax.map(at_stage, (values.T, weights.T)).T

        # An active-set step gives inactive limits no weight, so the product can often be skipped.
        values = branch(
            largest_along(weights.ravel(), 0) != 0, product, lambda: jnp.zeros((first.size, stages))
        )
        return Sparse(values, Pattern((size, size), used[first], used[second]))

    def largest(self) -> Float[Array, "rows columns"]:
        """The largest magnitude of each entry over the stages."""
        layout, sizes = self.pattern, shared(largest_along(self.values, 1))
        places = np.ravel_multi_index((layout.rows, layout.columns), layout.shape)
        each = combine(functools.partial(take, sizes), places, math.prod(layout.shape), jnp.maximum)
        return each.reshape(layout.shape)
