"""The search: the interior-point method, with the handling of all rare cases.

The search solves from a cold start, and takes over when the warm loop gives up. It consists of
several attempts, which `attempts` describes. All of them run in one loop, whose every pass
linearizes the problem once and solves one Newton system. The problem's functions and the
factorization are therefore compiled only once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrl_mpc.solver.iteration import active_set, degeneracy, line_search
from jaxrl_mpc.solver.iteration.active_set import ActiveSet
from jaxrl_mpc.solver.iteration.attempts import (
    Attempt,
    Ending,
    is_search,
    next_attempt,
)
from jaxrl_mpc.solver.iteration.barrier import push_inside
from jaxrl_mpc.solver.iteration.line_search import FIRST_MU, Search, Verdict
from jaxrl_mpc.solver.iteration.newton import (
    MOST_FULL_STEPS,
    NewtonSystem,
    Step,
    full_step,
    is_short,
    newton_step,
)
from jaxrl_mpc.solver.iteration.optimality import Optimality, measure
from jaxrl_mpc.solver.iteration.result import Count, Result, Start, Termination
from jaxrl_mpc.solver.iteration.scaling import change_of_units, differs, scaled, unscaled
from jaxrl_mpc.solver.precision import in_float32
from jaxrl_mpc.solver.program import (
    Flag,
    Linearization,
    PerRow,
    Program,
    Rows,
    Scalar,
    Units,
    Variables,
)
from jaxrl_mpc.solver.status import RUNNING, Status
from jaxrl_mpc.xla.batching import branch, repeat, select
from jaxrl_mpc.xla.native import one_kernel

_MOST_RESCALINGS = 6
_MOST_ESCAPES, _MOST_FRUITLESS_ESCAPES = 30, 2
# At a flat minimum, rounding errors can look like negative curvature. An escape from a saddle point
# therefore ends after this many steps, if it is nearly converged and no lower.
_ESCAPE_PATIENCE = 15
# A rescaled solution with this residual is accepted, if rounding prevents a smaller residual.
_ROUGH_TOLERANCE = 1e-3
# A search tries a shortcut if it is within this tolerance but has not converged in this many steps,
# and again after as many more. From further away, the full steps mostly fail and only add work.
_SHORTCUT_TOLERANCE, _SHORTCUT_STEPS = 1e-5, 20


class _History(NamedTuple):
    """What earlier attempts pass to the next. Points and values are in the user's units."""

    units: Units | None
    origin: Variables  # the start of the next warm search or escape
    first_mu: Scalar  # the barrier parameter with which the next search starts
    started_cold: Flag
    failed_starts: Count  # cold starts at which a function was not finite
    rescalings: Count
    escapes: Count
    fruitless_escapes: Count  # successive escapes that found no lower objective
    saddle_value: Scalar  # the lowest objective of any saddle point so far


class _State(NamedTuple):
    """What one pass of the search passes to the next."""

    w: Variables
    y: PerRow
    attempt: Count
    steps: Count  # of this attempt
    starting: Flag  # whether the attempt still has to be set up
    active: ActiveSet
    correction: Scalar  # the last nonzero inertia correction
    corrected: Flag  # whether the last step needed an inertia correction
    settled: Flag | None  # in float32, whether the last full step was short
    search: Search
    paused: tuple[Count, Count]  # the attempt and step count at which the last shortcut began
    history: _History
    result: Result
    keep_result: Flag  # whether `result` is returned even if this attempt fails


class _Findings(NamedTuple):
    """What the last pass of an attempt found."""

    point: Linearization
    optimality: Optimality
    status: Count
    estimated_active: ActiveSet
    change: Units | None
    rescaled: Flag
    probed: Flag
    step: Step


def search(
    program: Program,
    start: Start,
    termination: Termination,
    warm: Result | None = None,
    wanted: Flag | bool = True,
) -> Result:
    """Run attempts until one ends the solve, or the budget is spent.

    `warm` is the result of the warm loop. If that loop has not run, a valid start is first refined
    by full steps. In a batch, the search takes no step for a member where it is not `wanted`.
    """
    false, zero_count, zero = jnp.asarray(False), jnp.zeros((), int), jnp.zeros(())
    warm, (lower, upper) = warm or Result.at(start.w, start.y, start.units), program.box()
    first = jnp.where(
        start.valid,
        int(Attempt.WARM_SEARCH),
        zero_count + int(_first_cold_attempt(program, termination)),
    )
    full_steps = warm.success | (start.valid & (warm.work == 0) & (not termination.barrier))
    first = jnp.where(full_steps, int(Attempt.REFINEMENT), first)
    origin = jnp.where(warm.success, unscaled(program, warm.units, warm.w, warm.y)[0], start.w)
    state = _State(
        warm.w,
        warm.y,
        attempt=jnp.where(wanted, first, int(Attempt.DONE)),
        steps=zero_count,
        starting=~full_steps,
        active=warm.active,
        correction=zero,
        corrected=false,
        settled=false if in_float32() else None,
        search=line_search.begin(warm.w, program.rows(), zero + FIRST_MU),
        paused=(zero_count, zero_count),
        history=_History(
            units=warm.units,
            origin=origin,
            first_mu=zero + FIRST_MU,
            started_cold=~start.valid,
            failed_starts=zero_count,
            rescalings=zero_count,
            escapes=zero_count,
            fruitless_escapes=zero_count,
            saddle_value=zero + jnp.inf,
        ),
        result=warm,
        keep_result=false,
    )
    state = repeat(
        lambda state: (
            ~Attempt.DONE.of(state.attempt) & (termination.work_left(state.result.work) > 0)
        ),
        functools.partial(_one_pass, program, termination),
        state,
    )
    spent = termination.work_left(state.result.work) <= 0
    status = jnp.where(spent, int(Status.MAX_ITERATIONS), state.result.status)
    # A lower bound above its upper bound is infeasible, whatever the iteration has reported.
    crossed = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    return state.result._replace(status=jnp.where(crossed, int(Status.INFEASIBLE), status))


def check_start(original: Program, start: Start, termination: Termination) -> Result:
    """Test whether the start is a solution, with no iteration.

    No loop is compiled, so this is a cheap way to differentiate a known solution.
    """
    (w, y, _, warm), zero_count = start, jnp.zeros((), int)
    w = jnp.clip(
        jnp.where(warm, w, original.cold_start(zero_count, zero_count > 0)), *original.box()
    )
    y = active_set.clip_multipliers(original.rows(), jnp.where(warm, y, 0.0))
    units, tolerance = original.users_units(), termination.tolerance
    point = original.linearize(w, y, jnp.ones(()))
    if units is not None:
        units = change_of_units(original.magnitudes(point, w, y), units, ~warm)
        w, y = scaled(original, units, w, y)
        point = original.in_units(units).linearize(w, y, jnp.ones(()))
        # The solve that found the point may have used somewhat different units.
        tolerance = jnp.where(differs(units), 100 * tolerance, tolerance)
    rows = original.in_units(units).rows()
    optimality = measure(rows, point, y)
    status = jnp.where(optimality.finite, int(Status.MAX_ITERATIONS), int(Status.NON_FINITE))
    status = jnp.where(optimality.within(tolerance), int(Status.CONVERGED), status)
    active = active_set.classify(rows, point, y, optimality.dual_unit, termination.tolerance)
    here = w, y, point.objective, point.rows, active, units
    return Result(
        *here, zero_count + status, zero_count, zero_count + 1, zero_count > 0, optimality.residual
    )


def _adapts_units(program: Program, termination: Termination) -> bool:
    return program.adapts_units and not termination.barrier


def _first_cold_attempt(program: Program, termination: Termination) -> Attempt:
    """Return the attempt with which a cold start begins."""
    return Attempt.CALIBRATION if _adapts_units(program, termination) else Attempt.COLD_SEARCH


def _set_up(original: Program, state: _State) -> _State:
    """Choose the first point of an attempt, strictly inside the bounds."""
    history, calibrating = state.history, Attempt.CALIBRATION.of(state.attempt)
    program, y = original.in_units(history.units), jnp.zeros_like(state.y)
    origin = branch(
        calibrating | Attempt.COLD_SEARCH.of(state.attempt),
        lambda: program.cold_start(history.failed_starts, ~calibrating),
        lambda: scaled(original, history.units, history.origin, y)[0],
    )
    lower, upper = program.box()
    w = push_inside(origin, lower, upper)
    # The distance to the bounds depends on the units, which the calibration has yet to find.
    w = jnp.where(calibrating & (lower <= origin) & (origin <= upper), origin, w)
    search = line_search.begin(w, program.rows(), history.first_mu)
    paused = state.attempt, jnp.zeros_like(state.steps)
    return state._replace(w=w, y=y, search=search, paused=paused, correction=jnp.zeros(()))


def _one_pass(original: Program, termination: Termination, state: _State) -> _State:
    """Linearize, test the point, solve one linear system, and take the step or end the attempt."""
    state = branch(state.starting, functools.partial(_set_up, original), lambda x: x, state)
    w, y, attempt, units = state.w, state.y, state.attempt, state.history.units
    program, searching = original.in_units(units), is_search(attempt)
    if units is not None:
        termination = termination._replace(objective_unit=units.objective)
    rows, restoring = program.rows(), state.search.restoring & searching
    point = one_kernel(program.linearize)(w, y, jnp.where(restoring, jnp.zeros(()), 1.0))
    optimality = measure(rows, point, y)
    out_of_iterations = state.steps >= termination.max_iterations
    out_of_iterations |= (
        Attempt.ESCAPE.of(attempt)
        & (state.steps >= _ESCAPE_PATIENCE)
        & optimality.within(_ROUGH_TOLERANCE)
        & ~_descended(state.history, point, optimality, termination.tolerance)
    )

    # Test the point, and set up the linear system of an interior-point step or of a full step.
    def judge_trial(search: Search) -> tuple[Search, NewtonSystem, Verdict]:
        search, system, verdict = line_search.judge(
            rows, search, point, optimality, out_of_iterations, termination
        )
        return search, degeneracy.break_symmetry(system, state.steps, state.corrected), verdict

    search, system, verdict = branch(
        searching,
        judge_trial,
        lambda search: (
            search,
            *_judge_full_step(state, point, optimality, out_of_iterations, termination),
        ),
        state.search,
    )
    # A member of a batch that is done still goes through the passes, but must request no work.
    running = ~Attempt.DONE.of(attempt)
    converged = running & (verdict.status == int(Status.CONVERGED))
    estimated_active = active_set.classify(
        rows, point, y, optimality.dual_unit, termination.tolerance
    )
    first_full_step = (state.steps == 0) & (
        Attempt.REFINEMENT.of(attempt) | Attempt.SHORTCUT.of(attempt)
    )
    crossing = Attempt.CROSSOVER.of(attempt)
    active = jnp.where(first_full_step | (converged & ~crossing), estimated_active, state.active)

    # At a solution, check the scaling, and then probe for a saddle point or dependent rows.
    change, rescaled = None, jnp.asarray(False)
    if _adapts_units(original, termination):
        change = _change_of_units(program, state, point, converged & ~crossing)
        rescaled = differs(change)
    probed = converged & ~rescaled & (not termination.barrier) & ~Attempt.POLISH.of(attempt)
    system = branch(
        probed,
        lambda: degeneracy.probing_system(rows, point, w, active, optimality.dual_unit),
        lambda: system._replace(wanted=system.wanted & running & ~rescaled),
    )
    step = newton_step(
        program,
        rows,
        point,
        y,
        system,
        jnp.where(probed, 0.0, state.correction),
        active,
        by_active_set=~searching & ~probed,
        held=~searching | probed,
        margin=termination.tolerance / 10,
        max_factorizations=termination.work_left(state.result.work + 1),
    )

    def take_full_step(search: Search) -> tuple[Search, Variables, PerRow]:
        moved = jnp.clip(w + step.dw, *program.box())
        return search, moved, active_set.clip_multipliers(rows, y + step.dy)

    def take_trial(search: Search) -> tuple[Search, Variables, PerRow]:
        search = line_search.advance(program, rows, search, verdict, step, termination)
        return search, search.trial.w, search.multipliers()

    ended = running & ((verdict.status != RUNNING) | (~searching & ~step.found))
    resumes = Attempt.SHORTCUT.of(attempt) & ended & ~converged

    def continue_attempt(state: _State) -> _State:
        search, w, y = branch(searching, take_trial, take_full_step, state.search)
        counted = verdict.accepted & ~Attempt.POLISH.of(attempt)
        moved = state._replace(
            w=w,
            y=y,
            steps=state.steps + verdict.accepted,
            starting=jnp.asarray(False),
            active=step.active,
            correction=jnp.where(
                step.found & (step.correction > 0), step.correction, state.correction
            ),
            corrected=jnp.where(step.found, step.correction > 0, state.corrected),
            settled=None if state.settled is None else is_short(w - state.w, w),
            search=search,
            result=state.result._replace(iterations=state.result.iterations + counted),
        )
        if not _adapts_units(original, termination):
            return moved
        near = searching & ~restoring & verdict.accepted & optimality.within(_SHORTCUT_TOLERANCE)
        return _with_shortcut(state, moved, near, resumes)

    def end(state: _State) -> _State:
        found = _Findings(
            point, optimality, verdict.status, estimated_active, change, rescaled, probed, step
        )
        return _end_attempt(original, rows, termination, state, found)

    keeps_result = jnp.where(
        first_full_step & Attempt.REFINEMENT.of(attempt),
        optimality.within(_ROUGH_TOLERANCE),
        state.keep_result,
    )
    result = state.result._replace(work=state.result.work + 1 + step.factorizations)
    state = state._replace(search=search, result=result, keep_result=keeps_result)
    return branch(ended & ~resumes, end, continue_attempt, state)


def _with_shortcut(state: _State, moved: _State, near: Flag, resumes: Flag) -> _State:
    """Switch from a slow interior-point search to full steps, and back if those fail.

    In a flat valley of minima, only the barrier drives the iterates, and it does so slowly. Full
    steps have no barrier, so they can stop at any point of the valley.
    """
    (attempt, steps), search = state.paused, moved.search
    pauses = near & ~Attempt.ESCAPE.of(state.attempt) & (state.steps >= steps + _SHORTCUT_STEPS)
    pauses &= state.correction > 0
    shortcut = (
        state.w,
        state.y,
        jnp.full_like(attempt, int(Attempt.SHORTCUT)),
        jnp.zeros_like(steps),
    )
    resumed = search.trial.w, search.multipliers(), attempt, steps
    continued = moved.w, moved.y, moved.attempt, moved.steps
    w, y, attempt, steps = select(pauses, shortcut, select(resumes, resumed, continued))
    paused = select(pauses, (moved.attempt, moved.steps), state.paused)
    return moved._replace(w=w, y=y, attempt=attempt, steps=steps, paused=paused)


def _judge_full_step(
    state: _State,
    point: Linearization,
    optimality: Optimality,
    out_of_iterations: Flag,
    termination: Termination,
) -> tuple[NewtonSystem, Verdict]:
    """Test the point of an attempt that takes full steps, and set up its next Newton system."""
    w, y, polishing, false = state.w, state.y, Attempt.POLISH.of(state.attempt), jnp.asarray(False)
    failed = out_of_iterations | (state.steps >= MOST_FULL_STEPS) | ~optimality.finite
    converged = optimality.within(termination.tolerance) & ~(polishing & (state.steps == 0))
    if state.settled is not None:
        converged &= state.settled & (state.steps > 0)
    status = jnp.where(failed, int(Status.MAX_ITERATIONS), jnp.full((), RUNNING, int))
    status = jnp.where(
        converged | Attempt.CROSSOVER.of(state.attempt), int(Status.CONVERGED), status
    )
    status = jnp.where(Attempt.CALIBRATION.of(state.attempt), int(Status.MAX_ITERATIONS), status)
    system = full_step(point, y, optimality.dual_unit, status == RUNNING)
    return system, Verdict(status, ~false, false, false, ~false, state.search.trial.slack, w)


def _change_of_units(
    program: Program, state: _State, point: Linearization, converged: Flag
) -> Units:
    """Return the factors by which to rescale. They are one except at a cold start or a solution."""
    history, calibrating = state.history, Attempt.CALIBRATION.of(state.attempt)
    units = history.units
    assert units is not None
    change = branch(
        calibrating | (converged & (history.rescalings < _MOST_RESCALINGS)),
        lambda: change_of_units(program.magnitudes(point, state.w, state.y), units, calibrating),
        lambda: jax.tree.map(jnp.ones_like, units),
    )
    # Units that keep changing may be cycling. The last changes may therefore only make the units
    # smaller, which makes the optimality test stricter.
    late = history.rescalings >= _MOST_RESCALINGS - 2
    return jax.tree.map(lambda factor: jnp.where(late, jnp.minimum(factor, 1.0), factor), change)


def _descended(history: _History, point: Linearization, at: Optimality, tolerance: float) -> Flag:
    """Return whether the objective is clearly lower than at every saddle point so far."""
    unit = 1.0 if history.units is None else history.units.objective
    return unit * (point.objective + 100 * tolerance * at.dual_unit) < history.saddle_value


def _end_attempt(
    original: Program, rows: Rows, termination: Termination, state: _State, found: _Findings
) -> _State:
    """Record the result of an attempt, and choose the next attempt and its start."""
    attempt, history, point, units = state.attempt, state.history, found.point, state.history.units
    converged, escaping = found.status == int(Status.CONVERGED), Attempt.ESCAPE.of(attempt)
    step, zero = found.step, jnp.zeros(())
    diagnosis = branch(
        found.probed,
        lambda: degeneracy.diagnose(rows, point, state.y, step.active, step),
        lambda: degeneracy.Diagnosis(jnp.asarray(False), state.y, step.active, zero),
    )

    unit = 1.0 if units is None else units.objective
    descended = _descended(history, point, found.optimality, termination.tolerance)
    fruitless = jnp.where(descended, 0, history.fruitless_escapes + escaping)
    # If escapes find nothing lower, weakly active rows block the directions of negative curvature.
    saddle = (diagnosis.negative_curvature > 0) & (fruitless < _MOST_FRUITLESS_ESCAPES)
    saddle &= history.escapes < _MOST_ESCAPES
    restarts = Attempt.COLD_SEARCH.of(attempt) & (found.status == int(Status.NON_FINITE))
    restarts &= (state.steps == 0) & (history.failed_starts + 1 < original.cold_starts)
    ending = Ending(
        converged, found.rescaled, diagnosis.dependent, saddle, ~history.started_cold, restarts
    )
    upcoming = next_attempt(attempt, ending, _first_cold_attempt(original, termination))
    if termination.barrier:
        upcoming = jnp.where(converged, int(Attempt.DONE), upcoming)
    retries = Attempt.WARM_SEARCH.of(attempt) & ~converged & ~Attempt.DONE.of(upcoming)

    # Decide whether this attempt's point replaces the result so far.
    decisive = (found.status == int(Status.INFEASIBLE)) | (found.status == int(Status.UNBOUNDED))
    has_fallback = (
        Attempt.POLISH.of(attempt) | (escaping & ~descended) | (state.keep_result & ~decisive)
    )
    last = state.result
    here = last._replace(
        w=state.w,
        y=state.y,
        objective=point.objective,
        rows=point.rows,
        active=found.estimated_active,
        units=units,
        status=found.status,
        residual=found.optimality.residual,
    )
    # A crossover changes only the multipliers. They are kept even if the polish then fails.
    crossed = Attempt.CROSSOVER.of(attempt) & found.optimality.within(_ROUGH_TOLERANCE)
    last = select(crossed, last._replace(y=state.y, active=state.active), last)
    keeps = (has_fallback & ~converged) | Attempt.CROSSOVER.of(attempt)
    result = select(keeps, last, here)._replace(retried=last.retried | retries)
    if state.settled is not None:
        unsettled = keeps & ~converged & ~escaping & result.success
        result = result._replace(status=jnp.where(unsettled, int(Status.STALLED), result.status))

    # Prepare the start of the next attempt.
    w, y = scaled(original, found.change, state.w, diagnosis.y)
    returns = escaping & keeps
    w, y = select(returns, (result.w, result.y), (w, y))
    upcoming = jnp.where(returns, int(Attempt.POLISH), upcoming)
    perturbed_w = branch(
        saddle,
        lambda: degeneracy.perturbed(w, *original.in_units(units).box(), history.escapes),
        lambda: state.w,
    )
    moves_origin = saddle | Attempt.REFINEMENT.of(upcoming)
    origin = jnp.where(moves_origin, unscaled(original, units, perturbed_w, y)[0], history.origin)
    if found.change is not None:
        units = select(
            retries | restarts,
            original.users_units(),
            jax.tree.map(jnp.multiply, units, found.change),
        )
    # An escape starts with a small μ, since a barrier that outweighs the negative curvature would
    # lead back to the saddle point.
    mu = jnp.clip(1e-4 * diagnosis.negative_curvature * 1e-2**fruitless, 1e-9, 1e-2)
    history = _History(
        units=units,
        origin=origin,
        first_mu=jnp.where(saddle, mu, FIRST_MU),
        started_cold=history.started_cold | retries,
        failed_starts=history.failed_starts + restarts,
        rescalings=jnp.where(retries | restarts, 0, history.rescalings + found.rescaled),
        escapes=history.escapes + saddle,
        fruitless_escapes=fruitless,
        saddle_value=jnp.where(
            saddle,
            jnp.minimum(unit * point.objective, history.saddle_value),
            history.saddle_value,
        ),
    )
    return state._replace(
        w=w,
        y=active_set.clip_multipliers(original.in_units(units).rows(), y),
        attempt=upcoming,
        steps=jnp.zeros_like(state.steps),
        starting=is_search(upcoming) | Attempt.CALIBRATION.of(upcoming),
        active=diagnosis.active,
        history=history,
        result=result,
        keep_result=state.keep_result & ~converged,
    )
