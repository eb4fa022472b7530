"""The optimality conditions at a solution, from which every sensitivity method starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrl_mpc.solver.iteration.active_set import ON_LIMIT, ActiveSet, known_multipliers
from jaxrl_mpc.solver.iteration.result import Start, Termination
from jaxrl_mpc.solver.iteration.scaling import scaled, unscaled
from jaxrl_mpc.solver.iteration.search import search
from jaxrl_mpc.solver.precision import ByPrecision, full_products
from jaxrl_mpc.solver.program import (
    INACTIVE,
    Flag,
    PerRow,
    Program,
    RowMask,
    Scalar,
    Units,
    Variables,
    largest,
    least_dual_shift,
    select,
)
from jaxrl_mpc.xla.kernels import using
from jaxrl_mpc.xla.native import one_kernel

Point = Float[Array, " variables+rows"]

_MOST_REFINEMENTS, _SETTLED = 50, ByPrecision(1e-8, 1e-4)


class KKTSystem(eqx.Module):
    """A pytree of all that the solution depends on: parameters, bounds and closed-over values.

    A point is one vector, the variables and then the multipliers.

    Attributes:
        point: The solution, which carries no derivative yet.
        program: The problem, in the solver's own form.
        active: The solver's record of which constraints bind.
        units: Those in which the solver found the problem well scaled.
        termination: The solver's own settings.
        central: In a smoothed system, whether the point is on the central path. Where the limits
            leave no room for one, it is the exact solution.
    """

    program: Program
    point: Point
    active: ActiveSet
    units: Units | None
    termination: Termination = eqx.field(static=True)
    central: Flag | None = None

    def lagrangian(self, point: Point) -> Scalar:
        """Stationary in variables and multipliers alike at the solution."""
        (w, y), rows, mu = self.split(point), self.program.rows(), self.termination.barrier
        (objective, values), held = self.program.evaluate(w), self._held()
        known = jnp.where(held, 0.0, known_multipliers(rows, self.active))
        terms = jnp.where(held, y, known) * values - jnp.where(held, 0.0, (y - known) ** 2 / 2)
        if mu:
            terms += mu * sum(jnp.log(jnp.where(has, dual, 1.0)) for has, dual in self._duals(y))
        return objective + jnp.sum(terms)

    def residual(self, point: Point) -> Point:
        """The KKT conditions: the Lagrangian's gradient. Their Jacobian is the KKT matrix."""
        return jax.grad(self.lagrangian)(point)

    def solve(self, point: Point, target: Point) -> Point:
        """Solve for the right-hand side `target` at `point`, by the solver's own factorization."""
        with using(self.termination.kernels), full_products():
            return self._solve(point, target)

    def scales(self) -> Point:
        """Multiplied into its rows and columns, these equilibrate the KKT matrix."""
        if self.units is None:
            return jnp.ones_like(self.point)
        each = self.program.expanded(self.units)
        root = jnp.sqrt(each.objective)
        of_rows = jnp.where(self._held(), root / each.rows, 1.0)
        return jnp.concatenate([each.variables / root, of_rows])

    def smoothed(self, barrier: float) -> "KKTSystem":
        """The same problem with logarithmic barriers of weight `barrier` for its inequalities."""
        termination, w = self.termination._replace(barrier=barrier), self.split(self.point)[0]
        usable = self.program.without_fixed_rows(w, termination.tolerance)[0]
        program, y = jax.lax.stop_gradient(usable), jnp.zeros(self.active.shape)
        found = search(program, Start(w, y, self.units, jnp.asarray(True)), termination)
        centre = jnp.concatenate(unscaled(program, found.units, found.w, found.y))
        rows = program.rows()
        cramped = (
            rows.present & ~rows.equality & ~rows.soft & (found.rows > -10 * termination.tolerance)
        )
        central = found.success & ~jnp.any(cramped)
        smoothed, point = select(central, (usable, centre), (self.program, self.point))
        return KKTSystem(smoothed, point, self.active, self.units, termination, central)

    def split(self, point: Point) -> tuple[Variables, PerRow]:
        """The variables and the multipliers of a point."""
        size = point.size - self.active.size
        return point[:size], point[size:]

    def _held(self) -> RowMask:
        held = self.active == ON_LIMIT
        return (
            held
            if self.central is None
            else jnp.where(self.central, self.program.rows().present, held)
        )

    def _duals(self, y: PerRow) -> list[tuple[RowMask, PerRow]]:
        """What the barriers keep positive, and on which rows."""
        rows = self.program.rows()
        assert self.central is not None
        limited = rows.present & ~rows.equality & self.central
        return [(limited, y), (limited & rows.soft, rows.penalty - y)]

    def _solve(self, point: Point, target: Point) -> Point:
        program, (w, y) = self.program.in_units(self.units), self.split(point)
        dual_target, primal_target = self.split(target)
        held, one, mu = self._held(), jnp.ones(()), self.termination.barrier
        dual_shift, released = jnp.zeros_like(y), -primal_target
        for has, dual in self._duals(y) if mu else ():
            dual_shift += jnp.where(has, mu / dual**2, 0.0)
        if self.units is not None:
            each = self.program.expanded(self.units)
            dual_shift *= each.objective / each.rows**2
            dual_target *= each.variables / each.objective
            primal_target /= each.rows
        w, y = scaled(self.program, self.units, w, y)
        local = one_kernel(program.linearize)(w, y, one)
        floor = least_dual_shift(program, program.rows(), local, y, held=True)
        factored = jnp.where(held, jnp.maximum(dual_shift, floor), INACTIVE)
        factors = program.factor(local.blocks, jnp.zeros_like(w), factored, one).factors

        # Refinement removes the dual shift that only the factorization needed. Beside a heavy
        # penalty that takes many rounds.
        def refine(carry: tuple) -> tuple:
            count, _, *step = carry
            dual, primal = program.multiply(local.blocks, *step)
            primal = jnp.where(held, primal - dual_shift * step[1] - primal_target, 0.0)
            dw, dy, _ = program.solve(local.blocks, factors, dual - dual_target, primal)
            moves = largest(dw) > _SETTLED() * largest(step[0] + dw)
            return count + 1, moves, step[0] + dw, jnp.where(held, step[1] + dy, 0.0)

        start = jnp.zeros((), int), jnp.asarray(True), jnp.zeros_like(w), jnp.zeros_like(y)
        *_, dw, dy = jax.lax.while_loop(lambda c: c[1] & (c[0] < _MOST_REFINEMENTS), refine, start)
        dw, dy = unscaled(self.program, self.units, dw, dy)
        return jnp.concatenate([dw, jnp.where(held, dy, released)])
