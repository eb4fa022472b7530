"""Solve a program and give the answer its derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrl_mpc.solver.active_set import ON_LIMIT, known_multipliers
from jaxrl_mpc.solver.fusion import fuse, kept_apart
from jaxrl_mpc.solver.iteration import Result, iterate
from jaxrl_mpc.solver.kkt import KKTSystem
from jaxrl_mpc.solver.line_search import Goal
from jaxrl_mpc.solver.options import SolverOptions
from jaxrl_mpc.solver.poison import screened, signalled
from jaxrl_mpc.solver.program import Flag, PerRow, Program, Scalar, Variables
from jaxrl_mpc.solver.regularity import Regularity, assess


class Solved(NamedTuple):
    """`w`, `y` and `value` carry derivatives; `result` is the same point without."""

    w: Variables
    y: PerRow
    value: Scalar
    result: Result
    regularity: Regularity | None


def solve_program(
    program: Program,
    warm: tuple[Variables, PerRow, Flag],
    options: SolverOptions,
    assess_by_default: bool,
) -> Solved:
    goal = Goal(options.tolerance, options.max_iterations)
    constant, warm = jax.lax.stop_gradient((program, warm))

    def solve() -> tuple[Result, Scalar]:
        result = iterate(constant, *warm, goal)
        # The Lagrangian's error is of second order in the residuals; the objective's is of first.
        held = jnp.where(result.success, result.y, 0.0)
        y = jnp.where(
            result.active == ON_LIMIT, held, known_multipliers(constant.rows(), result.active)
        )
        return result, result.objective + jnp.sum(jnp.where(y != 0, y * result.rows, 0.0))

    result, value = fuse(solve)()
    result = result._replace(status=kept_apart(result.status))
    success, point = result.success, jnp.concatenate([result.w, result.y])
    system = KKTSystem(screened(success, program), point, result.active, goal)
    smooth_point, smooth_value = options.sensitivity.differentiate(system)
    wanted = assess_by_default if options.check_regularity is None else options.check_regularity
    return Solved(
        *system.split(signalled(success, program, point, smooth_point)),
        signalled(success, program, value, smooth_value),
        result,
        assess(constant, result, options.tolerance) if wanted else None,
    )
