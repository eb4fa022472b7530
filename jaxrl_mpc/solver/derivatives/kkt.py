"""The optimality conditions at a solution, from which every sensitivity method starts."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from jaxrl_mpc.solver.backends.shooting import ShootingProgram
from jaxrl_mpc.solver.derivatives.matrix import KKTMatrix, Point
from jaxrl_mpc.solver.derivatives.stages import Stages, stages_of
from jaxrl_mpc.solver.iteration.active_set import ON_LIMIT, ActiveSet, known_multipliers
from jaxrl_mpc.solver.iteration.result import LastFactorization, Start, Termination
from jaxrl_mpc.solver.iteration.scaling import scaled, unscaled
from jaxrl_mpc.solver.iteration.search import search
from jaxrl_mpc.solver.precision import full_products
from jaxrl_mpc.solver.program import (
    INACTIVE,
    Flag,
    PerRow,
    Program,
    RowMask,
    Scalar,
    Units,
    Variables,
    least_dual_shift,
)
from jaxrl_mpc.xla.batching import select
from jaxrl_mpc.xla.kernels import using
from jaxrl_mpc.xla.native import one_kernel

_BARRIER_ITERATIONS = 500  # the limit for the barrier problem, if `max_iterations` is zero


class KKTSystem(eqx.Module):
    """The KKT conditions at a solution, for a fixed active set.

    The system is a pytree of everything that the solution depends on: the parameters, the bounds
    and the values that the functions close over. A *point* is one vector, which holds the variables
    and then the multipliers.

    Attributes:
        point: The solution, which carries no derivative yet.
        program: The problem, in the solver's own form.
        active: The active set, in the solver's own form.
        units: The scaling factors with which the solver found the solution.
        termination: The solver's settings.
        central: In a `smoothed` system, whether the point is on the central path. If the feasible
            set has no interior there is no such path, and the point is the exact solution.
        kept: The solver's last factorization, if it can be reused.
        memory: What the method's `remember` returned. Inside `remember`, it is the memory that came
            with the warm start, or None if there was none.
    """

    program: Program
    point: Point
    active: ActiveSet
    units: Units | None
    termination: Termination = eqx.field(static=True)
    central: Flag | None = None
    kept: LastFactorization | None = None
    memory: PyTree = None

    def lagrangian(self, point: Point) -> Scalar:
        """Return the Lagrangian, whose gradient in the whole point is zero at the solution.

        An inactive row adds the term −(y − ȳ)²/2, which fixes its multiplier at the known value ȳ.
        """
        (w, y), rows, mu = self.split(point), self.program.rows(), self.termination.barrier
        (objective, values), held = self.program.evaluate(w), self._held()
        known = jnp.where(held, 0.0, known_multipliers(rows, self.active))
        terms = jnp.where(held, y, known) * values - jnp.where(held, 0.0, (y - known) ** 2 / 2)
        if mu:
            terms += mu * sum(jnp.log(jnp.where(has, dual, 1.0)) for has, dual in self._duals(y))
        return objective + jnp.sum(terms)

    def residual(self, point: Point) -> Point:
        """Return the Lagrangian's gradient. Its Jacobian is the KKT matrix."""
        return jax.grad(self.lagrangian)(point)

    def solve(self, point: Point, target: Point) -> Point:
        """Solve the KKT system at `point` for `target`, by the solver's own factorization.

        Where a stage's matrices have not changed, the solver's last factors are reused.
        """
        with using(self.termination.kernels), full_products():
            matrix = self._matrix(point)
            return matrix.solve(target, matrix.factored(self.kept and self.kept.factors))

    def solve_last_step(self, point: Point, target: Point) -> Point:
        """Solve for `target` with the matrix and the factors of the solver's last Newton step.

        The sensitivity method must set `needs_last_step`. If the solver has left no such factors,
        this is the same as `solve`.
        """
        if (kept := self.kept) is None or kept.blocks is None:
            return self.solve(point, target)
        program, zeros = self.program.in_units(self.units), jnp.zeros(self.active.shape)
        matrix = KKTMatrix(program, kept.blocks, self._held(), zeros, zeros, self._units())

        def by_last_step() -> Point:
            return matrix.solve(target, functools.partial(program.solve, kept.blocks, kept.factors))

        usable = kept.fresh & jnp.all(kept.active == self.active)
        with using(self.termination.kernels), full_products():
            return jax.lax.cond(usable, by_last_step, lambda: self.solve(point, target))

    def product(self, point: Point) -> Callable[[Point], Point]:
        """Return a function that multiplies a vector by the sparse KKT matrix at `point`."""
        with using(self.termination.kernels):
            return self._matrix(point).product

    @property
    def has_stages(self) -> bool:
        """Whether this is an optimal-control problem, for which `stages` can be called."""
        return isinstance(self.program, ShootingProgram)

    def stages(self, point: Point | None = None) -> Stages:
        """Return the stage-wise blocks and the active set at `point`, by default the solution."""
        with using(self.termination.kernels):
            return stages_of(self._matrix(self.point if point is None else point))

    @property
    def decisions(self) -> Int[np.ndarray, " decisions"]:
        """The indices of u_0 in a point, or of all variables if the problem has no stages."""
        if not isinstance(program := self.program, ShootingProgram):
            return np.arange(self.point.size - self.active.size)
        return program.horizon * (program.states + np.arange(program.inputs))

    def scales(self) -> Point:
        """Return the vector d for which diag(d) K diag(d) is well scaled. K is the KKT matrix."""
        if self.units is None:
            return jnp.ones_like(self.point)
        each = self.program.expanded(self.units)
        root = jnp.sqrt(each.objective)
        of_rows = jnp.where(self._held(), root / each.rows, 1.0)
        return jnp.concatenate([each.variables / root, of_rows])

    def smoothed(self, barrier: float) -> "KKTSystem":
        """Solve the barrier problem with μ = `barrier`, and return its KKT system."""
        max_iterations, w = (
            self.termination.max_iterations or _BARRIER_ITERATIONS,
            self.split(self.point)[0],
        )
        termination = self.termination._replace(barrier=barrier, max_iterations=max_iterations)
        usable = self.program.without_fixed_rows(w, termination.tolerance)[0]
        program, y = jax.lax.stop_gradient(usable), jnp.zeros(self.active.shape)
        found = search(program, Start(w, y, self.units, jnp.asarray(True)), termination)
        centre = jnp.concatenate(unscaled(program, found.units, found.w, found.y))
        rows = program.rows()
        no_interior = (
            rows.present & ~rows.equality & ~rows.soft & (found.rows > -10 * termination.tolerance)
        )
        central = found.success & ~jnp.any(no_interior)
        smoothed, point = select(central, (usable, centre), (self.program, self.point))
        return KKTSystem(smoothed, point, self.active, self.units, termination, central)

    def split(self, point: Point) -> tuple[Variables, PerRow]:
        """Split a point into its variables and its multipliers."""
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
        """Return the duals that the barrier keeps positive, each with the rows that have it."""
        rows = self.program.rows()
        assert self.central is not None
        limited = rows.present & ~rows.equality & self.central
        return [(limited, y), (limited & rows.soft, rows.penalty - y)]

    def _units(self) -> Units | None:
        return self.units and self.program.expanded(self.units)

    def _matrix(self, point: Point) -> KKTMatrix:
        program, (w, y) = self.program.in_units(self.units), self.split(point)
        held, units, mu = self._held(), self._units(), self.termination.barrier
        softness = jnp.zeros_like(y)
        for has, dual in self._duals(y) if mu else ():
            softness += jnp.where(has, mu / dual**2, 0.0)
        if mu and units is not None:
            softness *= units.objective / units.rows**2
        w, y = scaled(self.program, self.units, w, y)
        local = one_kernel(program.linearize)(w, y, jnp.ones(()))
        floor = least_dual_shift(program, program.rows(), local, y, held=True)
        dual_shift = jnp.where(held, jnp.maximum(softness, floor), INACTIVE)
        return KKTMatrix(program, local.blocks, held, softness, dual_shift, units)
