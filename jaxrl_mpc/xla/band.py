"""Jacobians whose nonzeros lie near the diagonal, once the variables are in a good order.

Such are those of trays, of tanks in series and of a discretized tube.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.xla.inverse import LARGEST_INLINE
from jaxrl_mpc.xla.kernels import portable, try_scalar_kernel
from jaxrl_mpc.xla.scalar.dependence import dependence
from jaxrl_mpc.xla.scalar.graph import UnsupportedError

Vector = Float[Array, " n"]
_Row = tuple[Float[Array, " width"], Vector]  # of the matrix, and of the identity beside it


class Band(NamedTuple):
    """With rows and columns in this `order`, so many diagonals lie below and above the main one."""

    order: Int[np.ndarray, " n"]
    below: int
    above: int

    @property
    def width(self) -> int:
        return self.below + self.above + 1

    @property
    def seeds(self) -> Float[np.ndarray, "width n"]:
        """Directions that each move many variables, of which no two reach the same row."""
        return 1.0 * (np.arange(self.width)[:, None] == np.argsort(self.order)[None] % self.width)

    def rows(self, changes: Float[Array, "width n"]) -> Float[Array, "n width"]:
        """Each row's part of the band, from the changes along the `seeds`."""
        return changes[self._columns % self.width, self.order[:, None]]

    def by_column(self, values: Vector) -> Float[Array, "n width"]:
        """The value of the variable that each entry of `rows` belongs to."""
        return values[self.order[np.clip(self._columns, 0, self.order.size - 1)]]

    @property
    def diagonal(self) -> Float[np.ndarray, "1 width"]:
        return np.eye(1, self.width, self.below)

    @property
    def _columns(self) -> Int[np.ndarray, "n width"]:
        return np.arange(self.order.size)[:, None] + np.arange(-self.below, self.above + 1)

    def inverse(self, rows: Float[Array, "n width"]) -> Float[Array, "n n"]:
        """In the variables' own order, by elimination with row pivoting."""
        size, below, width = self.order.size, self.below, self.width

        def eliminate(waiting: list[_Row], given: tuple[Array, Array]) -> tuple[list[_Row], _Row]:
            pivot, *others = [*waiting, (given[0], 1.0 * (jnp.arange(size) == given[1]))]
            for place, row in enumerate(others):
                swap = jnp.abs(row[0][0]) > jnp.abs(pivot[0][0])
                pivot, others[place] = _either(swap, row, pivot), _either(swap, pivot, row)
            left, right = pivot[0][1:] / pivot[0][0], pivot[1] * (1 / pivot[0][0])
            others = [(jnp.pad(a[1:] - a[0] * left, (0, 1)), b - a[0] * right) for a, b in others]
            return others, (left, right)

        def substitute(later: list[Array], row: _Row) -> tuple[list[Array], Array]:
            found = row[1] - sum(row[0][j] * solved for j, solved in enumerate(later))
            return [found, *later][:-1], found

        # Rows of an identity come first and zeros last, so that all steps are alike.
        first = [(row, jnp.zeros(size)) for row in jnp.eye(below, width)]
        given = jnp.pad(rows, ((0, below), (0, 0))), jnp.array([*self.order, *below * [size]])
        left, right = jax.lax.scan(eliminate, first, given)[1]
        zeros = (width - 1) * [jnp.zeros(size)]
        found = jax.lax.scan(substitute, zeros, (left[below:], right[below:]), reverse=True)[1]
        return found if np.all(np.diff(self.order) == 1) else found[np.argsort(self.order)]


def _either(first: Array, one: _Row, other: _Row) -> _Row:
    return jnp.where(first, one[0], other[0]), jnp.where(first, one[1], other[1])


def find_band(function: Callable[[Vector], Vector], point: Vector) -> Band | None:
    """The band of the function's Jacobian and its diagonal. None where a dense matrix is faster."""
    if point.size <= LARGEST_INLINE or portable():
        return None
    if (pattern := try_scalar_kernel(lambda: _pattern(function, point))) is None:
        return None
    from scipy.sparse import csgraph, csr_array  # Slow to import, and seldom needed.

    def in_order(order: np.ndarray) -> Band:
        rows, columns = np.nonzero(pattern[np.ix_(order, order)])
        reach = rows - columns
        return Band(order, int(reach.max(initial=0)), int(-reach.min(initial=0)))

    narrow = csgraph.reverse_cuthill_mckee(csr_array(pattern | pattern.T), symmetric_mode=True)
    band = min(map(in_order, (np.arange(point.size), narrow)), key=lambda band: band.width)
    return band if 2 * band.width <= point.size else None


def _pattern(function: Callable[[Vector], Vector], point: Vector) -> Bool[np.ndarray, "n n"]:
    try:
        return dependence(function, point, fold_constants=True, expand_parameters=True)
    except UnsupportedError:
        return dependence(function, point, fold_constants=True)
