"""Solve a program and give the answer its derivatives."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrl_mpc.solver.derivatives.contacts import with_contacts
from jaxrl_mpc.solver.derivatives.failure import nan_tangent_on_failure, zero_tangent_on_failure
from jaxrl_mpc.solver.derivatives.kkt import KKTSystem
from jaxrl_mpc.solver.derivatives.regularity import Regularity, assess
from jaxrl_mpc.solver.derivatives.sensitivity import SCOPE, Sensitivity
from jaxrl_mpc.solver.iteration.active_set import ON_LIMIT, known_multipliers
from jaxrl_mpc.solver.iteration.optimality import reported_violations
from jaxrl_mpc.solver.iteration.result import Kept, Result, Start, Termination
from jaxrl_mpc.solver.iteration.scaling import unscaled
from jaxrl_mpc.solver.iteration.search import judge_start, search
from jaxrl_mpc.solver.iteration.warm import (
    first_point,
    iterate_in_real_time,
    nothing_kept,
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
from jaxrl_mpc.xla.batching import batched, seldom, select
from jaxrl_mpc.xla.native import one_kernel
from jaxrl_mpc.xla.outlining import outlined
from jaxrl_mpc.xla.reductions import totals


class Carried(NamedTuple):
    """What a warm start carries beside its point. Either may be None."""

    factors: Any = None
    memory: Any = None  # of the sensitivity method


class Solved(NamedTuple):
    """In the user's units. `w`, `y` and `value` carry derivatives; `start` is without."""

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
    """With no `start`, or one that is not valid, the solve is cold.

    What is `carried` on has the structure of what came with the start, so that a loop can carry it.
    """
    tolerance = options.tolerance_in_force
    until = Termination(tolerance, options.max_iterations, options.budget, kernels=options.kernels)
    until = until._replace(newton_steps=None if start is None else options.newton_steps)
    program = program.in_parallel() if options.riccati == "associative" else program
    constant, start, carried = jax.lax.stop_gradient((program, start, carried))
    method, known = options.sensitivity, carried and carried.factors
    solve = batched(functools.partial(_solve, until, options.warm_loop, method.needs_last_step))
    was_valid = start and start.valid
    (result, violations, start, value), kept = solve(constant, start, known)
    if program.may_degenerate and options.max_iterations:
        active = batched(functools.partial(with_contacts, until))(constant, result)
        result = result._replace(active=active)

    success, point = result.success, jnp.concatenate([start.w, start.y])
    data = zero_tangent_on_failure(success, program)
    system = KKTSystem(constant, point, result.active, result.units, until, kept=kept)
    with jax.named_scope(SCOPE):
        memory = _remembered(method, system, carried and carried.memory, was_valid)
        system = dataclasses.replace(system, program=data, memory=memory)
        smooth_point, smooth_value = method.differentiate(system)
    onward = Carried(kept.factors if kept and program.reuses_factors else None, memory)
    if carried is not None:
        onward = Carried(
            *(new if same_kind(new, old) else old for new, old in zip(onward, carried, strict=True))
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
        onward,
    )


def _remembered(method: Sensitivity, system: KKTSystem, earlier: Any, valid: Any) -> Any:
    """The method's memory. Another method's, or another problem's, is not shown to it."""
    if earlier is None or not same_kind(earlier, jax.eval_shape(method.remember, system)):
        return method.remember(system)
    earlier = jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.zeros_like(leaf)), earlier)
    return method.remember(dataclasses.replace(system, memory=earlier))


class _Outcome(NamedTuple):
    result: Result
    violations: PerRow  # of the hard rows, in the user's units like the next two
    start: Start  # for the next solve
    value: Scalar


def _solve(
    until: Termination,
    warm_loop: bool,
    last_step: bool,
    program: Program,
    start: Start | None,
    known: Any,
) -> tuple[_Outcome, Kept | None]:
    searched = functools.partial(_search, until)
    if cold := start is None:
        w, y = jnp.zeros_like(program.box()[0]), jnp.zeros(program.rows().present.shape)
        start = Start(w, y, None, jnp.asarray(False))
    start = start._replace(units=_usable(start, program.users_units()))
    untried = program, start, first_point(program, start), jnp.asarray(True)
    kept = None
    if last_step or program.reuses_factors:
        kept = nothing_kept(program, start, last_step)
        kept = kept._replace(factors=known) if same_kind(known, kept.factors) else kept
    if until.newton_steps is not None:
        return one_kernel(_in_real_time)(program, start, until, kept)
    if until.max_iterations == 0 or (cold and program.searches_in_line):
        return searched(*untried), kept
    if not warm_loop or (cold and program.linear_start() is None):
        return outlined(searched, *untried), kept

    @one_kernel
    def warm() -> tuple[tuple[_Outcome, Flag], Kept | None]:
        result, done, last = solve_warm(program, start, until, kept)
        last = last and last._replace(fresh=last.fresh & done)
        return (_outcome(program, result, jnp.zeros_like(result.y)), ~done), last

    def go_on(wanted: Flag, ended: _Outcome) -> _Outcome:
        return outlined(searched, program, start, ended.result, wanted)

    (ended, unfinished), last = warm()
    return seldom(unfinished, go_on, ended), last


def _in_real_time(
    program: Program, start: Start, until: Termination, kept: Kept | None
) -> tuple[_Outcome, Kept | None]:
    """The next solve goes on from this one's point, converged or not."""
    result, kept = iterate_in_real_time(program, start, until, kept)
    outcome = _outcome(program, result, _violations(program, result, until))
    status = outcome.result.status
    usable = (status == int(Status.CONVERGED)) | (status == int(Status.MAX_ITERATIONS))
    return outcome._replace(start=outcome.start._replace(valid=usable)), kept


def _violations(program: Program, result: Result, until: Termination) -> PerRow:
    violations = reported_violations(program.rows(), result.rows, until.tolerance)
    return violations if result.units is None else violations * program.expanded(result.units).rows


def _outcome(program: Program, result: Result, violations: PerRow) -> _Outcome:
    # The Lagrangian's error is of second order in the residuals; the objective's is of first.
    rows, held = program.in_units(result.units).rows(), jnp.where(result.success, result.y, 0.0)
    y = jnp.where(result.active == ON_LIMIT, held, known_multipliers(rows, result.active))
    value = result.objective + totals([jnp.where(y != 0, y * result.rows, 0.0)])[0]
    value *= 1.0 if result.units is None else result.units.objective
    w, y = unscaled(program, result.units, result.w, result.y)
    stable = program.integrates_stably(w, result.success)
    result = result._replace(status=jnp.where(stable, result.status, int(Status.UNSTABLE_STEP)))
    return _Outcome(result, violations, Start(w, y, result.units, result.success), value)


def _usable(start: Start, users: Units | None) -> Units | None:
    if users is None or start.units is None:
        return users
    each = jnp.concatenate(start.units, axis=None)
    return select(start.valid & jnp.all((each > 0) & (each < jnp.inf)), start.units, users)


def _search(
    until: Termination, given: Program, start: Start, warm: Result, wanted: Flag
) -> _Outcome:
    """It goes on from where the `warm` steps ended. In a batch, only some members may want it."""
    program, hopeless = given.without_fixed_rows(start.w, until.tolerance, start.valid)
    infeasible = jnp.any(hopeless > 0)
    if until.max_iterations == 0:
        result = judge_start(program, start, until)
    else:
        result = search(program, start, until, warm, wanted & ~infeasible)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), result.status)
    violations = jnp.where(infeasible, hopeless, _violations(program, result, until))
    return _outcome(program, result._replace(status=status), violations)
