"""The KKT matrix at one point, in the solver's own blocks and units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrl_mpc.solver.precision import ByPrecision
from jaxrl_mpc.solver.program import (
    Flag,
    PerRow,
    Program,
    RowMask,
    Units,
    Variables,
    largest,
)

Point = Float[Array, " variables+rows"]
Solve = Callable[[Variables, PerRow], tuple[Variables, PerRow, PerRow]]
"""As `Program.solve`, with its blocks and factors."""

_MOST_REFINEMENTS, _SETTLED = 50, ByPrecision(1e-8, 1e-4)
_SOLVED = ByPrecision(1e-10, 1e-6)  # the share of the right-hand side that may be left


class KKTMatrix(NamedTuple):
    """Vectors go in and come out in the user's units.

    A row that is not `held` has −1 on the diagonal. `softness` is that of a barrier, and
    `dual_shift` adds what only a factorization needs.
    """

    program: Program
    blocks: Any
    held: RowMask
    softness: PerRow
    dual_shift: PerRow
    units: Units | None  # with an entry for each variable and row

    def factored(self, known: Any = None) -> Solve:
        """As much as possible of the `known` factors of an earlier matrix is used again."""
        shift, program = jnp.zeros_like(self.program.box()[0]), self.program
        factors = program.factor(self.blocks, shift, self.dual_shift, jnp.ones(()), known).factors
        return lambda dual, primal: program.solve(self.blocks, factors, dual, primal)

    def product(self, vector: Point) -> Point:
        of_steps, of_forces = self._scales()
        dw, dy = self._split(vector / of_steps)
        forces = jnp.concatenate(self._forces(dw, jnp.where(self.held, dy, 0.0))) * of_forces
        return jnp.where(self._coupled, forces, -vector)

    def solve(self, target: Point, solve: Solve) -> Point:
        """Refinement removes the dual shift. Beside a heavy penalty that takes many rounds."""
        of_steps, of_forces = self._scales()
        wanted = jnp.where(self._coupled, target / of_forces, 0.0)
        # Held bounds cannot be nearly dependent, so among them a small residual is a small error.
        benign = ~jnp.any(self.held & self.program.rows().relaxable)

        def refine(carry: tuple[Array, Flag, Point, Point]) -> tuple[Array, Flag, Point, Point]:
            count, _, step, residual = carry
            dw, dy, _ = solve(*self._split(residual))
            step += jnp.concatenate([dw, jnp.where(self.held, dy, 0.0)])
            residual = jnp.concatenate(self._forces(*self._split(step))) - wanted
            moves = largest(dw) > _SETTLED() * largest(self._split(step)[0])
            solved = benign & (largest(residual) <= _SOLVED() * largest(wanted))
            return count + 1, moves & ~solved, step, residual

        start = jnp.zeros((), int), jnp.asarray(True), jnp.zeros_like(wanted), -wanted
        end = jax.lax.while_loop(lambda c: c[1] & (c[0] < _MOST_REFINEMENTS), refine, start)
        return jnp.where(self._coupled, end[2] * of_steps, -target)

    @property
    def _coupled(self) -> Array:
        return jnp.concatenate([jnp.ones(self.program.box()[0].shape, bool), self.held])

    def _split(self, vector: Point) -> tuple[Variables, PerRow]:
        return vector[: -self.held.size], vector[-self.held.size :]

    def _forces(self, dw: Variables, dy: PerRow) -> tuple[Variables, PerRow]:
        dual, primal = self.program.multiply(self.blocks, dw, dy)
        return dual, jnp.where(self.held, primal - self.softness * dy, 0.0)

    def _scales(self) -> tuple[Point | float, Point | float]:
        """The units of a step, and of the right-hand side."""
        if self.units is None:
            return 1.0, 1.0
        variables, rows, objective = self.units
        return jnp.append(variables, objective / rows), jnp.append(objective / variables, rows)
