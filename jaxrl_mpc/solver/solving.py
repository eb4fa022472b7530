"""Solve a program, by the warm loop and if necessary the search, and attach its derivatives."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrl_mpc.solver.derivatives.failure import nan_tangent_on_failure, zero_tangent_on_failure
from jaxrl_mpc.solver.derivatives.kkt import KKTSystem
from jaxrl_mpc.solver.derivatives.regularity import Regularity, assess
from jaxrl_mpc.solver.derivatives.sensitivity import SCOPE, Sensitivity
from jaxrl_mpc.solver.derivatives.weakly_active import with_weakly_active
from jaxrl_mpc.solver.iteration.active_set import ON_LIMIT, known_multipliers
from jaxrl_mpc.solver.iteration.optimality import reported_violations
from jaxrl_mpc.solver.iteration.result import LastFactorization, Result, Start, Termination
from jaxrl_mpc.solver.iteration.scaling import unscaled
from jaxrl_mpc.solver.iteration.search import check_start, search
from jaxrl_mpc.solver.iteration.warm import (
    empty_factorization,
    first_point,
    iterate_in_real_time,
    solve_warm,
)
from jaxrl_mpc.solver.options import SolverOptions
from jaxrl_mpc.solver.program import (
    Flag,
    PerRow,
    Program,
    Scalar,
    Units,
    Variables,
    same_kind,
)
from jaxrl_mpc.solver.status import Status
from jaxrl_mpc.xla.batching import batched, branch, select
from jaxrl_mpc.xla.native import one_kernel
from jaxrl_mpc.xla.outlining import outlined
from jaxrl_mpc.xla.reductions import totals


class Carried(NamedTuple):
    """What a warm start carries in addition to its point. Either field may be None."""

    factors: Any = None  # the last Riccati factors, which a linear model can reuse
    memory: Any = None  # what the sensitivity method remembers


class Solved(NamedTuple):
    """A solution in the user's units. `w`, `y` and `value` have derivatives, but not `start`."""

    w: Variables
    y: PerRow
    value: Scalar
    start: Start
    violations: PerRow
    result: Result
    regularity: Regularity | None
    carried: Carried


def solve_program(
    program: Program,
    start: Start | None,
    carried: Carried | None,
    options: SolverOptions,
    assess_by_default: bool,
) -> Solved:
    """Solve the program. The solve is cold if there is no `start`, or if the start is not valid.

    The result's `carried` has the same structure as the argument, so that a `scan` can carry it.
    """
    tolerance = options.tolerance_in_force
    termination = Termination(
        tolerance, options.max_iterations, options.budget, kernels=options.kernels
    )
    termination = termination._replace(newton_steps=None if start is None else options.newton_steps)
    program = program.in_parallel() if options.riccati == "associative" else program
    # The iterations are never differentiated.
    constant, start, carried = jax.lax.stop_gradient((program, start, carried))
    method, known = options.sensitivity, carried and carried.factors
    solve = batched(
        functools.partial(_solve, termination, options.warm_loop, method.needs_last_step)
    )
    was_valid = start and start.valid
    (result, violations, start, value), kept = solve(constant, start, known)
    if program.may_degenerate and options.max_iterations:
        active = batched(functools.partial(with_weakly_active, termination))(constant, result)
        result = result._replace(active=active)

    # The derivatives come from the KKT conditions at the solution.
    success, point = result.success, jnp.concatenate([start.w, start.y])
    differentiable = zero_tangent_on_failure(success, program)
    system = KKTSystem(constant, point, result.active, result.units, termination, kept=kept)
    with jax.named_scope(SCOPE):
        memory = _remembered(method, system, carried and carried.memory, was_valid)
        system = dataclasses.replace(system, program=differentiable, memory=memory)
        smooth_point, smooth_value = method.differentiate(system)
    next_carried = Carried(kept.factors if kept and program.reuses_factors else None, memory)
    if carried is not None:
        next_carried = Carried(
            *(
                new if same_kind(new, old) else old
                for new, old in zip(next_carried, carried, strict=True)
            )
        )
    wanted = assess_by_default if options.check_regularity is None else options.check_regularity
    regularity = None
    if wanted:
        regularity = assess(constant.without_fixed_rows(start.w, tolerance)[0], result, tolerance)
    return Solved(
        *system.split(nan_tangent_on_failure(success, program, point, smooth_point)),
        nan_tangent_on_failure(success, program, value, smooth_value),
        start,
        violations,
        result,
        regularity,
        next_carried,
    )


def _remembered(method: Sensitivity, system: KKTSystem, earlier: Any, valid: Any) -> Any:
    """Update the method's memory. A memory of another structure is ignored.

    Such a memory comes from another method, or from another problem.
    """
    if earlier is None or not same_kind(earlier, jax.eval_shape(method.remember, system)):
        return method.remember(system)
    earlier = jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.zeros_like(leaf)), earlier)
    return method.remember(dataclasses.replace(system, memory=earlier))


class _Outcome(NamedTuple):
    result: Result
    violations: PerRow  # of the hard rows; this and the next two are in the user's units
    start: Start  # for the next solve
    value: Scalar


def _solve(
    termination: Termination,
    warm_loop: bool,
    last_step: bool,
    program: Program,
    start: Start | None,
    known: Any,
) -> tuple[_Outcome, LastFactorization | None]:
    """Solve one member of a batch, with no derivatives."""
    searched = functools.partial(_search, termination)
    if cold := start is None:
        w, y = jnp.zeros_like(program.box()[0]), jnp.zeros(program.rows().present.shape)
        start = Start(w, y, None, jnp.asarray(False))
    start = start._replace(units=_start_units(start, program.users_units()))
    untried = program, start, first_point(program, start), jnp.asarray(True)
    kept = None
    if last_step or program.reuses_factors:
        kept = empty_factorization(program, start, last_step)
        kept = kept._replace(factors=known) if same_kind(known, kept.factors) else kept
    if termination.newton_steps is not None:
        return one_kernel(_in_real_time)(program, start, termination, kept)
    if termination.max_iterations == 0 or (cold and program.searches_in_line):
        return searched(*untried), kept
    if not warm_loop or (cold and program.linear_start() is None):
        return outlined(searched, *untried), kept

    @one_kernel
    def warm() -> tuple[tuple[_Outcome, Flag], LastFactorization | None]:
        result, done, last = solve_warm(program, start, termination, kept)
        last = last and last._replace(fresh=last.fresh & done)
        return (_outcome(program, result, jnp.zeros_like(result.y)), ~done), last

    def continue_by_search(ended: _Outcome) -> _Outcome:
        return outlined(searched, program, start, ended.result, unfinished)

    # This is the usual path: the warm loop, and the search only if the loop has not finished.
    (ended, unfinished), last = warm()
    return branch(unfinished, continue_by_search, lambda same: same, ended), last


def _in_real_time(
    program: Program, start: Start, termination: Termination, kept: LastFactorization | None
) -> tuple[_Outcome, LastFactorization | None]:
    """Run a real-time iteration. Its point is a valid warm start even if it has not converged."""
    result, kept = iterate_in_real_time(program, start, termination, kept)
    outcome = _outcome(program, result, _violations(program, result, termination))
    status = outcome.result.status
    usable = (status == int(Status.CONVERGED)) | (status == int(Status.MAX_ITERATIONS))
    return outcome._replace(start=outcome.start._replace(valid=usable)), kept


def _violations(program: Program, result: Result, termination: Termination) -> PerRow:
    violations = reported_violations(program.rows(), result.rows, termination.tolerance)
    return violations if result.units is None else violations * program.expanded(result.units).rows


def _outcome(program: Program, result: Result, violations: PerRow) -> _Outcome:
    """Convert a result to the user's units, and check that its integration steps were stable."""
    # The optimal value is taken from the Lagrangian, whose error is of second order in the
    # residuals. The objective's error is of first order.
    rows, held = program.in_units(result.units).rows(), jnp.where(result.success, result.y, 0.0)
    y = jnp.where(result.active == ON_LIMIT, held, known_multipliers(rows, result.active))
    value = result.objective + totals([jnp.where(y != 0, y * result.rows, 0.0)])[0]
    value *= 1.0 if result.units is None else result.units.objective
    w, y = unscaled(program, result.units, result.w, result.y)
    stable = program.integrates_stably(w, result.success)
    result = result._replace(status=jnp.where(stable, result.status, int(Status.UNSTABLE_STEP)))
    return _Outcome(result, violations, Start(w, y, result.units, result.success), value)


def _start_units(start: Start, users: Units | None) -> Units | None:
    """Return the start's units if they are valid and positive, and otherwise the user's."""
    if users is None or start.units is None:
        return users
    each = jnp.concatenate(start.units, axis=None)
    return select(start.valid & jnp.all((each > 0) & (each < jnp.inf)), start.units, users)


def _search(
    termination: Termination, given: Program, start: Start, warm: Result, wanted: Flag
) -> _Outcome:
    """Continue from the `warm` result by the search, in the batch members where it is `wanted`."""
    program, fixed_violations = given.without_fixed_rows(
        start.w, termination.tolerance, start.valid
    )
    infeasible = jnp.any(fixed_violations > 0)
    if termination.max_iterations == 0:
        result = check_start(program, start, termination)
    else:
        result = search(program, start, termination, warm, wanted & ~infeasible)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), result.status)
    violations = jnp.where(infeasible, fixed_violations, _violations(program, result, termination))
    return _outcome(program, result._replace(status=status), violations)
