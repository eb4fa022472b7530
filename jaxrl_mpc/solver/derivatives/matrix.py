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
"""`Program.solve`, bound to its blocks and factors."""

_MOST_REFINEMENTS, _SETTLED = 50, ByPrecision(1e-8, 1e-4)
_SOLVED = ByPrecision(1e-10, 1e-6)  # the residual, relative to the right-hand side


class KKTMatrix(NamedTuple):
    """The KKT matrix of a scaled program. Its methods take and return vectors in the user's units.

    A row that is not `held` has −1 on the diagonal and no other entry. A held row has −`softness`
    there, which is nonzero only under a barrier. `dual_shift` also includes the regularization that
    the factorization needs.
    """

    program: Program
    blocks: Any
    held: RowMask
    softness: PerRow
    dual_shift: PerRow
    units: Units | None  # with an entry for each variable and row

    def factored(self, known: Any = None) -> Solve:
        """Factor the matrix, and reuse what still holds of the `known` factors."""
        shift, program = jnp.zeros_like(self.program.box()[0]), self.program
        factors = program.factor(self.blocks, shift, self.dual_shift, jnp.ones(()), known).factors
        return lambda dual, primal: program.solve(self.blocks, factors, dual, primal)

    def product(self, vector: Point) -> Point:
        of_steps, of_targets = self._scales()
        dw, dy = self._split(vector / of_steps)
        image = jnp.concatenate(self._multiply(dw, jnp.where(self.held, dy, 0.0))) * of_targets
        return jnp.where(self._coupled, image, -vector)

    def solve(self, target: Point, solve: Solve) -> Point:
        """Solve for `target` by iterative refinement, which removes the error of the dual shift.

        Next to a heavy penalty, the refinement takes many rounds.
        """
        of_steps, of_targets = self._scales()
        wanted = jnp.where(self._coupled, target / of_targets, 0.0)
        # Active bounds cannot be nearly dependent. If no general constraint is active, a small
        # residual therefore means a small error.
        well_conditioned = ~jnp.any(self.held & self.program.rows().relaxable)

        def refine(carry: tuple[Array, Flag, Point, Point]) -> tuple[Array, Flag, Point, Point]:
            count, _, step, residual = carry
            dw, dy, _ = solve(*self._split(residual))
            step += jnp.concatenate([dw, jnp.where(self.held, dy, 0.0)])
            residual = jnp.concatenate(self._multiply(*self._split(step))) - wanted
            moves = largest(dw) > _SETTLED() * largest(self._split(step)[0])
            solved = well_conditioned & (largest(residual) <= _SOLVED() * largest(wanted))
            return count + 1, moves & ~solved, step, residual

        start = jnp.zeros((), int), jnp.asarray(True), jnp.zeros_like(wanted), -wanted
        end = jax.lax.while_loop(lambda c: c[1] & (c[0] < _MOST_REFINEMENTS), refine, start)
        return jnp.where(self._coupled, end[2] * of_steps, -target)

    @property
    def _coupled(self) -> Array:
        return jnp.concatenate([jnp.ones(self.program.box()[0].shape, bool), self.held])

    def _split(self, vector: Point) -> tuple[Variables, PerRow]:
        return vector[: -self.held.size], vector[-self.held.size :]

    def _multiply(self, dw: Variables, dy: PerRow) -> tuple[Variables, PerRow]:
        dual, primal = self.program.multiply(self.blocks, dw, dy)
        return dual, jnp.where(self.held, primal - self.softness * dy, 0.0)

    def _scales(self) -> tuple[Point | float, Point | float]:
        """Return the units of a solution vector, and the units of a right-hand side."""
        if self.units is None:
            return 1.0, 1.0
        variables, rows, objective = self.units
        return jnp.append(variables, objective / rows), jnp.append(objective / variables, rows)
