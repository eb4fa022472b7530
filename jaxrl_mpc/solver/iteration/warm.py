"""The warm solve: linearize, test, and take a full Newton step that revises the active set.

Nearly every solve of a closed loop ends here, within three steps. Whatever needs more, such as a
line search or the escape from a saddle, is left to `search`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrl_mpc.solver.iteration import active_set, degeneracy
from jaxrl_mpc.solver.iteration.active_set import ON_LIMIT, ActiveSet
from jaxrl_mpc.solver.iteration.newton import MOST_FULL_STEPS, full_step, is_short, newton_step
from jaxrl_mpc.solver.iteration.optimality import measure
from jaxrl_mpc.solver.iteration.result import Count, Kept, Result, Start, Termination
from jaxrl_mpc.solver.iteration.scaling import change_of_units, differs, scaled
from jaxrl_mpc.solver.precision import in_float32
from jaxrl_mpc.solver.program import Flag, Linearization, Program, Rows, Scalar, Units
from jaxrl_mpc.solver.status import Status
from jaxrl_mpc.xla.batching import either, repeat, repeat_exactly, select
from jaxrl_mpc.xla.deferring import deferred

_MOST_ROUNDS = 4
_REAL_TIME_ATTEMPTS = 2  # The second revises the active set, or corrects the inertia.
_COLD_STEPS = 3  # One solves a quadratic program, and the others remove its rounding.


class _State(NamedTuple):
    result: Result
    steps: Count
    going: Flag
    error: Scalar  # before the last step
    second_order: Any
    correction: Scalar  # the last that the inertia needed
    settled: Flag  # whether the last step was short enough for the solve to end
    change: Units | None  # that the units need at the solution
    dependent: Flag  # If the solution's active rows were, its multipliers now have one less.
    doubtful: Flag  # whether it may be a saddle
    kept: Kept | None


def first_point(program: Program, start: Start) -> Result:
    """The start within the bounds, and in its units."""
    w, y = jnp.clip(start.w, *program.box()), active_set.clip_multipliers(program.rows(), start.y)
    return Result.at(*scaled(program, start.units, w, y), start.units)


def nothing_kept(program: Program, start: Start, with_blocks: bool) -> Kept:
    def factored() -> Kept:
        blocks = program.linearize(start.w, start.y, jnp.ones(())).blocks
        factors = program.factor(blocks, start.w, start.y, jnp.ones(())).factors
        return Kept(
            factors, blocks if with_blocks else None, start.y.astype(jnp.int32), start.valid
        )

    return jax.tree.map(jnp.zeros_like, jax.eval_shape(factored))


def solve_warm(
    program: Program, start: Start, until: Termination, kept: Kept | None
) -> tuple[Result, Flag, Kept | None]:
    """Returns the last point, whether the search can be skipped, and the last factorization."""
    most = min(MOST_FULL_STEPS, until.max_iterations)
    if (guess := program.linear_start()) is None:
        return _rounds(program, start, until, jnp.where(start.valid, most, 0), kept)
    # A quadratic program needs no line search, even from a cold start. If the cost is not
    # quadratic, these few steps do not converge, and the search begins anew.
    trial = start._replace(
        w=jnp.where(start.valid, start.w, guess), y=jnp.where(start.valid, start.y, 0)
    )
    result, done, kept = _rounds(
        program, trial, until, jnp.where(start.valid, most, min(most, _COLD_STEPS)), kept
    )
    untried = Result.at(start.w, start.y, start.units)._replace(work=result.work)
    return select(done | start.valid, result, untried), done, kept


def iterate_in_real_time(
    program: Program, start: Start, until: Termination, kept: Kept | None
) -> tuple[Result, Kept | None]:
    """A fixed number of steps and a last test, with no loop whose length depends on the numbers."""
    w, y = select(start.valid, (start.w, start.y), (program.plain_start(), jnp.zeros_like(start.y)))
    first = first_point(program, start._replace(w=w, y=y))
    steps = jnp.asarray(until.newton_steps)
    last = _newton_steps(program.in_units(first.units), first, until, steps, kept)
    result, unproven = last.result, last.dependent | last.doubtful | differs(last.change)
    status = jnp.where(unproven, int(Status.MAX_ITERATIONS), result.status)
    status = jnp.where(jnp.isfinite(result.residual), status, int(Status.NON_FINITE))
    if last.change is not None:
        result = _in_other_units(program, result, last.change)
    return result._replace(status=status), last.kept


def _in_other_units(program: Program, result: Result, change: Units) -> Result:
    w, y = scaled(program, change, result.w, result.y)
    return result._replace(w=w, y=y, units=jax.tree.map(jnp.multiply, result.units, change))


def _rounds(
    program: Program, start: Start, until: Termination, most: Count, kept: Kept | None
) -> tuple[Result, Flag, Kept | None]:
    """Take at `most` so many Newton steps, and repeat that if the solution needs other units.

    A cold start whose units turn out to be unsuitable is left to the search.
    """
    first = first_point(program, start)
    if not program.adapts_units:
        last = _newton_steps(program, first, until, most, kept)
        return last.result, last.result.success & ~last.dependent & ~last.doubtful, last.kept

    # A user's problem may turn out to need other units, or to have a redundant limit.
    def another_round(carry: tuple) -> tuple[Result, Count, Flag, Flag, Kept | None]:
        result, rounds, going, _, kept = carry
        last = _newton_steps(program.in_units(result.units), result, until, most * going, kept)
        again = last.result.success & (differs(last.change) | last.dependent)
        status = jnp.where(again, int(Status.MAX_ITERATIONS), last.result.status)
        assert last.change is not None
        result = _in_other_units(program, last.result, last.change)._replace(status=status)
        again &= start.valid | ~differs(last.change)
        again &= (rounds < _MOST_ROUNDS) & (until.allowance(result.work) > 0)
        return result, rounds + 1, again, last.doubtful, last.kept

    carry = first, jnp.ones((), int), most > 0, jnp.asarray(False), kept
    result, _, _, doubtful, kept = repeat(lambda carry: carry[2], another_round, carry)
    return result, result.success & ~doubtful, kept


def _newton_steps(
    program: Program, first: Result, until: Termination, most: Count, kept: Kept | None
) -> _State:
    rows, box, tolerance = program.rows(), program.box(), until.tolerance
    unchanged = jax.tree.map(jnp.ones_like, first.units)

    def linearized(at: Result) -> tuple[Linearization, Any]:
        point = program.linearize(at.w, at.y, jnp.ones(()))
        return point.with_second_order(None, None, None, None), point.second_order

    def advance(state: _State, attempts: int | None = None) -> _State:
        last = state.result
        point, differentiate_again = deferred(functools.partial(linearized, last))
        optimality = measure(rows, point.with_second_order(*state.second_order), last.y)
        converged = state.going & optimality.within(tolerance) & state.settled
        # A step that needed no inertia correction has already shown that this is no saddle.
        suspect = (state.steps == 0) | (state.correction > 0)
        # The last Hessian is reused if it is likely to reach the tolerance. With it, a step shrinks
        # the error about half as well as the last step did.
        error = optimality.residual
        outdated = state.going & (suspect | (~converged & (2 * error**2 > tolerance * state.error)))
        second_order = either(outdated, differentiate_again, lambda: state.second_order)
        point = point.with_second_order(*second_order)
        seen = active_set.classify(rows, point, last.y, optimality.dual_unit, tolerance)
        active = jnp.where(converged | (state.steps == 0), seen, last.active)

        def refitted() -> Units:
            assert first.units is not None
            return change_of_units(program.magnitudes(point, last.w, last.y), first.units, no)

        change = either(converged, refitted, lambda: unchanged) if unchanged else None
        if program.may_degenerate:
            suspect |= _may_be_dependent(rows, active)
        probes = converged & suspect & ~differs(change)
        steps = state.going & ~converged & optimality.finite & jnp.isfinite(point.curvature)
        steps &= state.steps < most
        system = select(
            probes,
            degeneracy.probing_system(rows, point, last.w, active, optimality.dual_unit),
            full_step(point, last.y, optimality.dual_unit, steps),
        )
        # With no time to try several corrections, the first has to outweigh the Hessian.
        tried = 3 * point.curvature / optimality.dual_unit if attempts else state.correction
        step = newton_step(
            *(program, rows, point, last.y, system, jnp.where(probes, 0.0, tried)),
            active,
            by_active_set=~probes,
            held=True,
            margin=tolerance / 10,
            allowance=until.allowance(last.work + 2),  # Leave enough to test the step.
            known=state.kept and state.kept.factors,
            attempts=attempts,
        )
        if (kept := state.kept) is not None and kept.blocks is None:
            kept = kept._replace(factors=step.factors)
        elif kept is not None:
            new = point.blocks, step.active, step.found & (step.correction == 0)
            kept = Kept(step.factors, *select(step.factorizations > 0, new, tuple(kept[1:])))
        found = either(
            probes,
            lambda: degeneracy.diagnose(rows, point, last.y, active, step),
            lambda: degeneracy.Diagnosis(no, last.y, active, jnp.zeros(())),
        )
        doubtful = (found.negative_curvature > 0) | (probes & ~step.found)

        moves = steps & step.found
        w = jnp.where(moves, jnp.clip(last.w + step.dw, *box), last.w)
        y = last.y + step.dy
        if attempts:
            # The next solve knows a bound that has cut this step short by its multiplier.
            overshoot = jnp.where(rows.bound & ~rows.equality, point.rows + step.row_change, 0.0)
            y = jnp.where(overshoot > 0, jnp.maximum(y, overshoot / point.schur_diagonal), y)
        result = last._replace(
            w=w,
            y=active_set.clip_multipliers(rows, jnp.where(moves, y, found.y)),
            residual=error,
            objective=point.objective,
            rows=point.rows,
            active=step.active,
            status=jnp.where(converged, int(Status.CONVERGED), last.status),
            iterations=last.iterations + moves,
            work=last.work + 1 + step.factorizations,
        )
        correction = jnp.where(step.correction > 0, step.correction, state.correction)
        settled = is_short(w - last.w, w) if in_float32() else ~no
        return _State(
            result,
            state.steps + 1,
            moves,
            error,
            second_order,
            correction,
            settled,
            change,
            found.dependent,
            doubtful,
            kept,
        )

    no, none = jnp.asarray(False), jnp.zeros((), int)
    unknown = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearized, first)[1])
    zero, settled = jnp.zeros(()), jnp.asarray(not in_float32())
    start = _State(first, none, most > 0, zero, unknown, zero, settled, unchanged, no, no, kept)
    if until.newton_steps is None:
        return repeat(lambda state: state.going, advance, start)
    stepping = functools.partial(advance, attempts=_REAL_TIME_ATTEMPTS)
    last = repeat_exactly(until.newton_steps, lambda state: state.going, stepping, start)
    return select(last.going, advance(last, attempts=1), last)


def _may_be_dependent(rows: Rows, active: ActiveSet) -> Flag:
    held = active == ON_LIMIT
    return jnp.any(held & rows.relaxable) & jnp.any(held & ~rows.equality)
