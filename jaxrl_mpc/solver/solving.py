"""Solve a program and give the answer its derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrl_mpc.solver.derivatives.failure import nan_tangent_on_failure, zero_tangent_on_failure
from jaxrl_mpc.solver.derivatives.kkt import KKTSystem
from jaxrl_mpc.solver.derivatives.regularity import Regularity, assess
from jaxrl_mpc.solver.iteration.active_set import ON_LIMIT, known_multipliers
from jaxrl_mpc.solver.iteration.line_search import Termination
from jaxrl_mpc.solver.iteration.loop import Result, iterate
from jaxrl_mpc.solver.iteration.optimality import reported_violations
from jaxrl_mpc.solver.iteration.scaling import unscaled
from jaxrl_mpc.solver.options import SolverOptions
from jaxrl_mpc.solver.program import Flag, PerRow, Program, Scalar, Variables
from jaxrl_mpc.xla.batching import batched


class Solved(NamedTuple):
    """In the user's units. `w`, `y` and `value` carry derivatives; `start` is without."""

    w: Variables
    y: PerRow
    value: Scalar
    start: tuple[Variables, PerRow]
    violations: PerRow
    result: Result
    regularity: Regularity | None


def solve_program(
    program: Program,
    warm: tuple[Variables, PerRow, Flag],
    options: SolverOptions,
    assess_by_default: bool,
    infeasible: Flag | bool = False,
) -> Solved:
    tolerance = options.tolerance_in_force
    termination = Termination(tolerance, options.max_iterations, kernels=options.kernels)
    program = program.in_parallel() if options.riccati == "associative" else program
    constant, warm = jax.lax.stop_gradient((program, warm))

    @batched
    def solve(
        constant: Program, warm: tuple[Variables, PerRow, Flag], infeasible: Flag
    ) -> tuple[Result, tuple[Variables, PerRow], Scalar]:
        result = iterate(constant, *warm, termination, infeasible=infeasible)
        rows = constant.in_units(result.units).rows()
        # The Lagrangian's error is of second order in the residuals; the objective's is of first.
        held = jnp.where(result.success, result.y, 0.0)
        y = jnp.where(result.active == ON_LIMIT, held, known_multipliers(rows, result.active))
        value = result.objective + jnp.sum(jnp.where(y != 0, y * result.rows, 0.0))
        value *= 1.0 if result.units is None else result.units.objective
        return result, unscaled(constant, result.units, result.w, result.y), value

    result, start, value = solve(constant, warm, jnp.asarray(infeasible))
    success, point = result.success, jnp.concatenate(start)
    data = zero_tangent_on_failure(success, program)
    system = KKTSystem(data, point, result.active, result.units, termination)
    smooth_point, smooth_value = options.sensitivity.differentiate(system)
    violations = reported_violations(constant.rows(), result.rows, tolerance)
    if result.units is not None:
        violations *= constant.expanded(result.units).rows
    wanted = assess_by_default if options.check_regularity is None else options.check_regularity
    return Solved(
        *system.split(nan_tangent_on_failure(success, program, point, smooth_point)),
        nan_tangent_on_failure(success, program, value, smooth_value),
        start,
        violations,
        result,
        assess(constant, result, tolerance) if wanted else None,
    )
