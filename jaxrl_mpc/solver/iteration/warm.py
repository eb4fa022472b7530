"""The warm loop: full Newton steps on the KKT conditions, from the solution of a nearby problem.

This is sequential quadratic programming with no line search. Each iteration linearizes the problem
at (w, y), tests for optimality, and solves the local quadratic program by an active-set method:

    H dw + Jᵀ dy = −∇L
    r + J dw = 0             in the active rows
    y + dy = 0               in the inactive rows (the penalty, in a violated soft row)

Nearly every solve of a closed loop ends here, within three steps. A solve that needs more, such as
a line search or the escape from a saddle point, is handed to `search`. `solver/program.py` defines
the symbols, and the terms *row*, *held* and *units*.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrl_mpc.solver.iteration import active_set, degeneracy
from jaxrl_mpc.solver.iteration.active_set import ON_LIMIT, ActiveSet
from jaxrl_mpc.solver.iteration.newton import MOST_FULL_STEPS, full_step, is_short, newton_step
from jaxrl_mpc.solver.iteration.optimality import measure
from jaxrl_mpc.solver.iteration.result import Count, LastFactorization, Result, Start, Termination
from jaxrl_mpc.solver.iteration.scaling import change_of_units, differs, scaled
from jaxrl_mpc.solver.precision import in_float32
from jaxrl_mpc.solver.program import Flag, Linearization, Program, Rows, Scalar, Units
from jaxrl_mpc.solver.status import Status
from jaxrl_mpc.xla.batching import either, repeat, repeat_exactly, select
from jaxrl_mpc.xla.deferring import deferred

# A round is a run of Newton steps. Between two rounds, the problem is rescaled or a row is dropped.
_MOST_ROUNDS = 4
# A real-time step has two factorizations. The second revises the active set or the inertia
# correction.
_REAL_TIME_ATTEMPTS = 2
# One step solves a quadratic program from a cold start, and two more remove the rounding errors.
_COLD_STEPS = 3


class _State(NamedTuple):
    """What one iteration of the warm loop passes to the next."""

    result: Result
    steps: Count
    running: Flag
    last_error: Scalar  # the KKT residual before the last step
    second_order: Any  # the last Hessian, and the quantities that are computed from it
    correction: Scalar  # the last nonzero inertia correction
    settled: Flag  # whether the last step was short enough to stop; always true in float64
    unit_change: Units | None  # the factors by which the solution should be rescaled
    dependent: Flag  # whether the active rows were linearly dependent, so that one was dropped
    may_be_saddle: Flag
    kept: LastFactorization | None  # the last factorization, if it is kept for reuse


def first_point(program: Program, start: Start) -> Result:
    """Clip the start to the bounds, and convert it to the units that came with it."""
    w, y = jnp.clip(start.w, *program.box()), active_set.clip_multipliers(program.rows(), start.y)
    return Result.at(*scaled(program, start.units, w, y), start.units)


def empty_factorization(program: Program, start: Start, with_blocks: bool) -> LastFactorization:
    """Return zeros in the shape of a factorization, for the loop to start with."""

    def factored() -> LastFactorization:
        blocks = program.linearize(start.w, start.y, jnp.ones(())).blocks
        factors = program.factor(blocks, start.w, start.y, jnp.ones(())).factors
        return LastFactorization(
            factors, blocks if with_blocks else None, start.y.astype(jnp.int32), start.valid
        )

    return jax.tree.map(jnp.zeros_like, jax.eval_shape(factored))


def solve_warm(
    program: Program, start: Start, termination: Termination, kept: LastFactorization | None
) -> tuple[Result, Flag, LastFactorization | None]:
    """Return the last point, whether the search can be skipped, and the last factorization."""
    max_steps = min(MOST_FULL_STEPS, termination.max_iterations)
    if (guess := program.linear_start()) is None:
        return _in_rounds(program, start, termination, jnp.where(start.valid, max_steps, 0), kept)
    # All constraints are linear. With a quadratic cost, full steps then converge even from a cold
    # start. With another cost these few steps fail, and the search starts from the beginning.
    trial = start._replace(
        w=jnp.where(start.valid, start.w, guess), y=jnp.where(start.valid, start.y, 0)
    )
    steps = jnp.where(start.valid, max_steps, min(max_steps, _COLD_STEPS))
    result, done, kept = _in_rounds(program, trial, termination, steps, kept)
    untried = Result.at(start.w, start.y, start.units)._replace(work=result.work)
    return select(done | start.valid, result, untried), done, kept


def iterate_in_real_time(
    program: Program, start: Start, termination: Termination, kept: LastFactorization | None
) -> tuple[Result, LastFactorization | None]:
    """Take a fixed number of Newton steps, and test the last point for optimality.

    This is the real-time iteration. Each of its loops has a fixed length.
    """
    w, y = select(start.valid, (start.w, start.y), (program.plain_start(), jnp.zeros_like(start.y)))
    first = first_point(program, start._replace(w=w, y=y))
    steps = jnp.asarray(termination.newton_steps)
    last = _newton_steps(program.in_units(first.units), first, termination, steps, kept)
    result, unproven = last.result, last.dependent | last.may_be_saddle | differs(last.unit_change)
    status = jnp.where(unproven, int(Status.MAX_ITERATIONS), result.status)
    status = jnp.where(jnp.isfinite(result.residual), status, int(Status.NON_FINITE))
    if last.unit_change is not None:
        result = _rescaled(program, result, last.unit_change)
    return result._replace(status=status), last.kept


def _rescaled(program: Program, result: Result, change: Units) -> Result:
    w, y = scaled(program, change, result.w, result.y)
    return result._replace(w=w, y=y, units=jax.tree.map(jnp.multiply, result.units, change))


def _in_rounds(
    program: Program,
    start: Start,
    termination: Termination,
    max_steps: Count,
    kept: LastFactorization | None,
) -> tuple[Result, Flag, LastFactorization | None]:
    """Take up to `max_steps` Newton steps, in further rounds if the solution requires it.

    A user's problem may turn out to be badly scaled at its solution, or to have a redundant active
    constraint. Another round then starts from that solution, in new units or without that
    constraint. A cold start that turns out to be badly scaled is left to the search instead.
    """
    first = first_point(program, start)
    if not program.adapts_units:
        last = _newton_steps(program, first, termination, max_steps, kept)
        return last.result, last.result.success & ~last.dependent & ~last.may_be_saddle, last.kept

    def one_round(carry: tuple) -> tuple[Result, Count, Flag, Flag, LastFactorization | None]:
        result, rounds, running, _, kept = carry
        in_units = program.in_units(result.units)
        last = _newton_steps(in_units, result, termination, max_steps * running, kept)
        again = last.result.success & (differs(last.unit_change) | last.dependent)
        status = jnp.where(again, int(Status.MAX_ITERATIONS), last.result.status)
        assert last.unit_change is not None
        result = _rescaled(program, last.result, last.unit_change)._replace(status=status)
        again &= start.valid | ~differs(last.unit_change)
        again &= (rounds < _MOST_ROUNDS) & (termination.work_left(result.work) > 0)
        return result, rounds + 1, again, last.may_be_saddle, last.kept

    carry = first, jnp.ones((), int), max_steps > 0, jnp.asarray(False), kept
    result, _, _, may_be_saddle, kept = repeat(lambda carry: carry[2], one_round, carry)
    return result, result.success & ~may_be_saddle, kept


def _newton_steps(
    program: Program,
    first: Result,
    termination: Termination,
    max_steps: Count,
    kept: LastFactorization | None,
) -> _State:
    """Iterate from `first` until a point is optimal, a step fails, or `max_steps` are taken."""
    rows, box, tolerance = program.rows(), program.box(), termination.tolerance
    same_units = jax.tree.map(jnp.ones_like, first.units)
    false, no_steps = jnp.asarray(False), jnp.zeros((), int)

    def linearized(at: Result) -> tuple[Linearization, Any]:
        point = program.linearize(at.w, at.y, jnp.ones(()))
        return point.with_second_order(None, None, None, None), point.second_order

    def iterate(state: _State, attempts: int | None = None) -> _State:
        """Do one iteration. A real-time iteration fixes its factorizations at `attempts`."""
        # 1. Compute the first derivatives, and test for optimality.
        last = state.result
        point, new_second_order = deferred(functools.partial(linearized, last))
        optimality = measure(rows, point.with_second_order(*state.second_order), last.y)
        converged = state.running & optimality.within(tolerance) & state.settled
        # A step that needed no inertia correction has already shown that this is no saddle point.
        suspect = (state.steps == 0) | (state.correction > 0)

        # 2. Compute the Hessian, unless the last one is likely to reach the tolerance. A step with
        # the last Hessian leaves an error of about 2 · error · (error / last_error).
        error = optimality.residual
        outdated = state.running & (
            suspect | (~converged & (2 * error**2 > tolerance * state.last_error))
        )
        second_order = either(outdated, new_second_order, lambda: state.second_order)
        point = point.with_second_order(*second_order)
        estimated = active_set.classify(rows, point, last.y, optimality.dual_unit, tolerance)
        active = jnp.where(converged | (state.steps == 0), estimated, last.active)

        # 3. At a solution, check the scaling. Then probe for a saddle point or for dependent active
        # rows, if either is possible. The probe is a linear solve that replaces the Newton step.
        def check_scaling() -> Units:
            assert first.units is not None
            magnitudes = program.magnitudes(point, last.w, last.y)
            return change_of_units(magnitudes, first.units, cold=false)

        unit_change = either(converged, check_scaling, lambda: same_units) if same_units else None
        if program.may_degenerate:
            suspect |= _may_be_dependent(rows, active)
        probing = converged & suspect & ~differs(unit_change)
        stepping = state.running & ~converged & optimality.finite & jnp.isfinite(point.curvature)
        stepping &= state.steps < max_steps
        system = select(
            probing,
            degeneracy.probing_system(rows, point, last.w, active, optimality.dual_unit),
            full_step(point, last.y, optimality.dual_unit, stepping),
        )

        # 4. Solve the linear system. A real-time iteration has no time to try several inertia
        # corrections, so its first correction has to outweigh the Hessian.
        correction = 3 * point.curvature / optimality.dual_unit if attempts else state.correction
        step = newton_step(
            program,
            rows,
            point,
            last.y,
            system,
            jnp.where(probing, 0.0, correction),
            active,
            by_active_set=~probing,
            held=True,
            margin=tolerance / 10,
            max_factorizations=termination.work_left(last.work + 2),  # leaves enough for the test
            known=state.kept and state.kept.factors,
            attempts=attempts,
        )
        if (kept := state.kept) is not None and kept.blocks is None:
            kept = kept._replace(factors=step.factors)
        elif kept is not None:
            new = point.blocks, step.active, step.found & (step.correction == 0)
            kept = LastFactorization(
                step.factors, *select(step.factorizations > 0, new, tuple(kept[1:]))
            )
        diagnosis = either(
            probing,
            lambda: degeneracy.diagnose(rows, point, last.y, active, step),
            lambda: degeneracy.Diagnosis(false, last.y, active, jnp.zeros(())),
        )
        may_be_saddle = (diagnosis.negative_curvature > 0) | (probing & ~step.found)

        # 5. Take the full step.
        moves = stepping & step.found
        w = jnp.where(moves, jnp.clip(last.w + step.dw, *box), last.w)
        y = last.y + step.dy
        if attempts:
            # A bound that has clipped the step gets a positive multiplier, so that the next solve
            # takes the bound to be active.
            overshoot = jnp.where(rows.bound & ~rows.equality, point.rows + step.row_change, 0.0)
            y = jnp.where(overshoot > 0, jnp.maximum(y, overshoot / point.schur_diagonal), y)
        result = last._replace(
            w=w,
            y=active_set.clip_multipliers(rows, jnp.where(moves, y, diagnosis.y)),
            residual=error,
            objective=point.objective,
            rows=point.rows,
            active=step.active,
            status=jnp.where(converged, int(Status.CONVERGED), last.status),
            iterations=last.iterations + moves,
            work=last.work + 1 + step.factorizations,
        )
        return _State(
            result=result,
            correction=jnp.where(step.correction > 0, step.correction, state.correction),
            settled=is_short(w - last.w, w) if in_float32() else ~false,
            steps=state.steps + 1,
            running=moves,
            last_error=error,
            second_order=second_order,
            unit_change=unit_change,
            dependent=diagnosis.dependent,
            may_be_saddle=may_be_saddle,
            kept=kept,
        )

    no_second_order = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearized, first)[1])
    zero = jnp.zeros(())
    start = _State(
        result=first,
        steps=no_steps,
        settled=jnp.asarray(not in_float32()),
        running=max_steps > 0,
        last_error=zero,
        second_order=no_second_order,
        correction=zero,
        unit_change=same_units,
        dependent=false,
        may_be_saddle=false,
        kept=kept,
    )
    if termination.newton_steps is None:
        return repeat(lambda state: state.running, iterate, start)
    real_time = functools.partial(iterate, attempts=_REAL_TIME_ATTEMPTS)
    last = repeat_exactly(termination.newton_steps, lambda state: state.running, real_time, start)
    # The last iteration takes no step. It only tests the point that the others have reached.
    return select(last.running, iterate(last, attempts=1), last)


def _may_be_dependent(rows: Rows, active: ActiveSet) -> Flag:
    """Return whether the active rows could be linearly dependent.

    That takes an active general constraint, as opposed to a bound, and an active inequality.
    """
    held = active == ON_LIMIT
    return jnp.any(held & rows.relaxable) & jnp.any(held & ~rows.equality)
