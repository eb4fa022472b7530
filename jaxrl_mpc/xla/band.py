"""Banded Jacobians, whose nonzeros lie near the diagonal once the variables are reordered.

Distillation trays, tanks in series and discretized tubes have such Jacobians.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.xla.batching import select
from jaxrl_mpc.xla.inverse import LARGEST_INLINE
from jaxrl_mpc.xla.kernels import portable, try_scalar_kernel
from jaxrl_mpc.xla.scalar.dependence import dependence
from jaxrl_mpc.xla.scalar.graph import UnsupportedError

Vector = Float[Array, " n"]
_Row = tuple[Float[Array, " width"], Vector]  # one row of the augmented matrix [A | I]


class Band(NamedTuple):
    """The `order` of rows and columns, and the number of diagonals below and above the main one."""

    order: Int[np.ndarray, " n"]
    below: int
    above: int

    @property
    def width(self) -> int:
        return self.below + self.above + 1

    @property
    def seeds(self) -> Float[np.ndarray, "width n"]:
        """Directions for forward derivatives. No two variables of one direction share a row."""
        return 1.0 * (np.arange(self.width)[:, None] == np.argsort(self.order)[None] % self.width)

    def rows(self, changes: Float[Array, "width n"]) -> Float[Array, "n width"]:
        """Each row's entries within the band, given the derivatives along the `seeds`."""
        return changes[self._columns % self.width, self.order[:, None]]

    def by_column(self, values: Vector) -> Float[Array, "n width"]:
        """For each entry of `rows`, the value that belongs to the entry's column."""
        return values[self.order[np.clip(self._columns, 0, self.order.size - 1)]]

    @property
    def diagonal(self) -> Float[np.ndarray, "1 width"]:
        """The identity matrix in the layout of `rows`."""
        return np.eye(1, self.width, self.below)

    @property
    def _columns(self) -> Int[np.ndarray, "n width"]:
        return np.arange(self.order.size)[:, None] + np.arange(-self.below, self.above + 1)

    def inverse(self, rows: Float[Array, "n width"]) -> Float[Array, "n n"]:
        """The dense inverse in the original order, by elimination with row pivoting."""
        size, below, width = self.order.size, self.below, self.width

        def eliminate(waiting: list[_Row], given: tuple[Array, Array]) -> tuple[list[_Row], _Row]:
            pivot, *others = [*waiting, (given[0], 1.0 * (jnp.arange(size) == given[1]))]
            for place, row in enumerate(others):
                swap = jnp.abs(row[0][0]) > jnp.abs(pivot[0][0])
                pivot, others[place] = select(swap, (row, pivot), (pivot, row))
            left, right = pivot[0][1:] / pivot[0][0], pivot[1] * (1 / pivot[0][0])
            others = [(jnp.pad(a[1:] - a[0] * left, (0, 1)), b - a[0] * right) for a, b in others]
            return others, (left, right)

        def substitute(later: list[Array], row: _Row) -> tuple[list[Array], Array]:
            found = row[1] - sum(row[0][j] * solved for j, solved in enumerate(later))
            return [found, *later][:-1], found

        # Padding with identity rows above and zero rows below gives every step the same shape.
        first = [(row, jnp.zeros(size)) for row in jnp.eye(below, width)]
        given = jnp.pad(rows, ((0, below), (0, 0))), jnp.array([*self.order, *below * [size]])
        left, right = jax.lax.scan(eliminate, first, given)[1]
        zeros = (width - 1) * [jnp.zeros(size)]
        found = jax.lax.scan(substitute, zeros, (left[below:], right[below:]), reverse=True)[1]
        return found if np.all(np.diff(self.order) == 1) else found[np.argsort(self.order)]


def find_band(function: Callable[[Vector], Vector], point: Vector) -> Band | None:
    """The band that holds the Jacobian and the diagonal, or None if a dense matrix is faster."""
    if point.size <= LARGEST_INLINE or portable():
        return None
    if (pattern := try_scalar_kernel(lambda: _pattern(function, point))) is None:
        return None
    from scipy.sparse import csgraph, csr_array  # This is slow to import and seldom needed.

    def in_order(order: np.ndarray) -> Band:
        rows, columns = np.nonzero(pattern[np.ix_(order, order)])
        offsets = rows - columns
        return Band(order, int(offsets.max(initial=0)), int(-offsets.min(initial=0)))

    narrow = csgraph.reverse_cuthill_mckee(csr_array(pattern | pattern.T), symmetric_mode=True)
    band = min(map(in_order, (np.arange(point.size), narrow)), key=lambda band: band.width)
    return band if 2 * band.width <= point.size else None


def _pattern(function: Callable[[Vector], Vector], point: Vector) -> Bool[np.ndarray, "n n"]:
    try:
        return dependence(function, point, fold_constants=True, expand_parameters=True)
    except UnsupportedError:
        return dependence(function, point, fold_constants=True)
