"""The interior-point search with all its rare cases, for cold starts and where warm steps give up.

Each pass linearizes once and solves one Newton system, and `attempts` tells how the passes follow
each other. Sharing the loop compiles the problem's functions and its factorization only once.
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
    following,
    is_search,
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
# On a flat minimum, rounding passes for a saddle. An escape that settles no lower ends by then.
_ESCAPE_PATIENCE = 15
# A solution this good in new units stands if rounding keeps it from becoming better.
_ROUGH_TOLERANCE = 1e-3
# A search that is this good after so many steps, and again after as many more, tries a shortcut.
# From further off, the full steps mostly fail and only add to the count.
_CRAWL_TOLERANCE, _CRAWL_STEPS = 1e-5, 20


class _History(NamedTuple):
    """What the earlier attempts leave to the next. Points and values are in the user's units."""

    units: Units | None
    origin: Variables  # of a search that is not cold
    first_mu: Scalar
    started_cold: Flag
    failed_starts: Count
    rescalings: Count
    escapes: Count
    fruitless_escapes: Count
    saddle_value: Scalar


class _State(NamedTuple):
    w: Variables
    y: PerRow
    attempt: Count
    steps: Count  # of this attempt
    starting: Flag  # the attempt has yet to be set up
    active: ActiveSet
    correction: Scalar  # the last that the inertia needed
    corrected: Flag  # whether the last step needed one
    settled: Flag | None  # in float32, whether the last full step was short
    search: Search
    paused: tuple[Count, Count]  # the search's attempt and its steps, at its last shortcut
    history: _History
    result: Result
    result_stands: Flag  # even if this attempt fails


class _Findings(NamedTuple):
    """What the last pass of an attempt found."""

    point: Linearization
    optimality: Optimality
    status: Count
    seen: ActiveSet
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
    """`warm` is where the warm steps have ended. If none were tried, full steps come first.

    Unless it is `wanted`, the search takes no step.
    """
    no, none, zero = jnp.asarray(False), jnp.zeros((), int), jnp.zeros(())
    warm, (lower, upper) = warm or Result.at(start.w, start.y, start.units), program.box()
    first = jnp.where(
        start.valid, int(Attempt.WARM_SEARCH), none + int(_cold(program, termination))
    )
    full_steps = warm.success | (start.valid & (warm.work == 0) & (not termination.barrier))
    first = jnp.where(full_steps, int(Attempt.REFINEMENT), first)
    origin = jnp.where(warm.success, unscaled(program, warm.units, warm.w, warm.y)[0], start.w)
    state = _State(
        warm.w,
        warm.y,
        attempt=jnp.where(wanted, first, int(Attempt.DONE)),
        steps=none,
        starting=~full_steps,
        active=warm.active,
        correction=zero,
        corrected=no,
        settled=no if in_float32() else None,
        search=line_search.begin(warm.w, program.rows(), zero + FIRST_MU),
        paused=(none, none),
        history=_History(
            warm.units,
            origin,
            zero + FIRST_MU,
            ~start.valid,
            none,
            none,
            none,
            none,
            zero + jnp.inf,
        ),
        result=warm,
        result_stands=no,
    )
    state = repeat(
        lambda state: (
            ~Attempt.DONE.of(state.attempt) & (termination.allowance(state.result.work) > 0)
        ),
        functools.partial(_one_pass, program, termination),
        state,
    )
    spent = termination.allowance(state.result.work) <= 0
    status = jnp.where(spent, int(Status.MAX_ITERATIONS), state.result.status)
    # Crossed bounds leave no point to evaluate, whatever the iteration made of them.
    crossed = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    return state.result._replace(status=jnp.where(crossed, int(Status.INFEASIBLE), status))


def judge_start(given: Program, start: Start, termination: Termination) -> Result:
    """With no iteration to compile, a known solution gets its derivatives cheaply."""
    (w, y, _, warm), none = start, jnp.zeros((), int)
    w = jnp.clip(jnp.where(warm, w, given.cold_start(none, none > 0)), *given.box())
    y = active_set.clip_multipliers(given.rows(), jnp.where(warm, y, 0.0))
    units, tolerance = given.users_units(), termination.tolerance
    point = given.linearize(w, y, jnp.ones(()))
    if units is not None:
        units = change_of_units(given.magnitudes(point, w, y), units, ~warm)
        w, y = scaled(given, units, w, y)
        point = given.in_units(units).linearize(w, y, jnp.ones(()))
        # The solve that found the point may have kept units that are somewhat off.
        tolerance = jnp.where(differs(units), 100 * tolerance, tolerance)
    rows = given.in_units(units).rows()
    optimality = measure(rows, point, y)
    status = jnp.where(optimality.finite, int(Status.MAX_ITERATIONS), int(Status.NON_FINITE))
    status = jnp.where(optimality.within(tolerance), int(Status.CONVERGED), status)
    active = active_set.classify(rows, point, y, optimality.dual_unit, termination.tolerance)
    here = w, y, point.objective, point.rows, active, units
    return Result(*here, none + status, none, none + 1, none > 0, optimality.residual)


def _adapts_units(program: Program, termination: Termination) -> bool:
    return program.adapts_units and not termination.barrier


def _cold(program: Program, termination: Termination) -> Attempt:
    return Attempt.CALIBRATION if _adapts_units(program, termination) else Attempt.COLD_SEARCH


def _set_up(given: Program, state: _State) -> _State:
    history, calibrating = state.history, Attempt.CALIBRATION.of(state.attempt)
    program, y = given.in_units(history.units), jnp.zeros_like(state.y)
    origin = branch(
        calibrating | Attempt.COLD_SEARCH.of(state.attempt),
        lambda: program.cold_start(history.failed_starts, ~calibrating),
        lambda: scaled(given, history.units, history.origin, y)[0],
    )
    lower, upper = program.box()
    w = push_inside(origin, lower, upper)
    # How far to push depends on the units, which the calibration has yet to find.
    w = jnp.where(calibrating & (lower <= origin) & (origin <= upper), origin, w)
    search = line_search.begin(w, program.rows(), history.first_mu)
    paused = state.attempt, jnp.zeros_like(state.steps)
    return state._replace(w=w, y=y, search=search, paused=paused, correction=jnp.zeros(()))


def _one_pass(given: Program, termination: Termination, state: _State) -> _State:
    state = branch(state.starting, functools.partial(_set_up, given), lambda x: x, state)
    w, y, attempt, units = state.w, state.y, state.attempt, state.history.units
    program, searching = given.in_units(units), is_search(attempt)
    if units is not None:
        termination = termination._replace(objective_unit=units.objective)
    rows, restoring = program.rows(), state.search.restoring & searching
    point = one_kernel(program.linearize)(w, y, jnp.where(restoring, jnp.zeros(()), 1.0))
    optimality = measure(rows, point, y)
    spent = state.steps >= termination.max_iterations
    spent |= (
        Attempt.ESCAPE.of(attempt)
        & (state.steps >= _ESCAPE_PATIENCE)
        & optimality.within(_ROUGH_TOLERANCE)
        & ~_descended(state.history, point, optimality, termination.tolerance)
    )

    def judge_trial(search: Search) -> tuple[Search, NewtonSystem, Verdict]:
        search, system, verdict = line_search.judge(
            rows, search, point, optimality, spent, termination
        )
        return search, degeneracy.without_symmetry(system, state.steps, state.corrected), verdict

    search, system, verdict = branch(
        searching,
        judge_trial,
        lambda search: (search, *_judge_full_step(state, point, optimality, spent, termination)),
        state.search,
    )
    # In a batch, a member that is done goes through the passes too, and must ask for no work.
    running = ~Attempt.DONE.of(attempt)
    converged = running & (verdict.status == int(Status.CONVERGED))
    seen = active_set.classify(rows, point, y, optimality.dual_unit, termination.tolerance)
    fresh = (state.steps == 0) & (Attempt.REFINEMENT.of(attempt) | Attempt.SHORTCUT.of(attempt))
    crossing = Attempt.CROSSOVER.of(attempt)
    active = jnp.where(fresh | (converged & ~crossing), seen, state.active)

    change, rescaled = None, jnp.asarray(False)
    if _adapts_units(given, termination):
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
        allowance=termination.allowance(state.result.work + 1),
    )

    def take_full_step(search: Search) -> tuple[Search, Variables, PerRow]:
        moved = jnp.clip(w + step.dw, *program.box())
        return search, moved, active_set.clip_multipliers(rows, y + step.dy)

    def take_trial(search: Search) -> tuple[Search, Variables, PerRow]:
        search = line_search.advance(program, rows, search, verdict, step, termination)
        return search, search.trial.w, search.multipliers()

    ended = running & ((verdict.status != RUNNING) | (~searching & ~step.found))
    resumes = Attempt.SHORTCUT.of(attempt) & ended & ~converged

    def go_on(state: _State) -> _State:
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
        if not _adapts_units(given, termination):
            return moved
        near = searching & ~restoring & verdict.accepted & optimality.within(_CRAWL_TOLERANCE)
        return _with_shortcut(state, moved, near, resumes)

    def end(state: _State) -> _State:
        found = _Findings(point, optimality, verdict.status, seen, change, rescaled, probed, step)
        return _end_attempt(given, rows, termination, state, found)

    stands = jnp.where(
        fresh & Attempt.REFINEMENT.of(attempt),
        optimality.within(_ROUGH_TOLERANCE),
        state.result_stands,
    )
    result = state.result._replace(work=state.result.work + 1 + step.factorizations)
    state = state._replace(search=search, result=result, result_stands=stands)
    return branch(ended & ~resumes, end, go_on, state)


def _with_shortcut(state: _State, moved: _State, near: Flag, resumes: Flag) -> _State:
    """Only the barrier pushes along a flat valley of minima. Full steps need not follow it."""
    (attempt, steps), search = state.paused, moved.search
    pauses = near & ~Attempt.ESCAPE.of(state.attempt) & (state.steps >= steps + _CRAWL_STEPS)
    pauses &= state.correction > 0
    aside = state.w, state.y, jnp.full_like(attempt, int(Attempt.SHORTCUT)), jnp.zeros_like(steps)
    back = search.trial.w, search.multipliers(), attempt, steps
    onward = moved.w, moved.y, moved.attempt, moved.steps
    w, y, attempt, steps = select(pauses, aside, select(resumes, back, onward))
    paused = select(pauses, (moved.attempt, moved.steps), state.paused)
    return moved._replace(w=w, y=y, attempt=attempt, steps=steps, paused=paused)


def _judge_full_step(
    state: _State, point: Linearization, optimality: Optimality, spent: Flag, until: Termination
) -> tuple[NewtonSystem, Verdict]:
    w, y, polishing, no = state.w, state.y, Attempt.POLISH.of(state.attempt), jnp.asarray(False)
    failed = spent | (state.steps >= MOST_FULL_STEPS) | ~optimality.finite
    converged = optimality.within(until.tolerance) & ~(polishing & (state.steps == 0))
    if state.settled is not None:
        converged &= state.settled & (state.steps > 0)
    status = jnp.where(failed, int(Status.MAX_ITERATIONS), jnp.full((), RUNNING, int))
    status = jnp.where(
        converged | Attempt.CROSSOVER.of(state.attempt), int(Status.CONVERGED), status
    )
    status = jnp.where(Attempt.CALIBRATION.of(state.attempt), int(Status.MAX_ITERATIONS), status)
    system = full_step(point, y, optimality.dual_unit, status == RUNNING)
    return system, Verdict(status, ~no, no, no, ~no, state.search.trial.slack, w)


def _change_of_units(
    program: Program, state: _State, point: Linearization, converged: Flag
) -> Units:
    history, calibrating = state.history, Attempt.CALIBRATION.of(state.attempt)
    units = history.units
    assert units is not None
    change = branch(
        calibrating | (converged & (history.rescalings < _MOST_RESCALINGS)),
        lambda: change_of_units(program.magnitudes(point, state.w, state.y), units, calibrating),
        lambda: jax.tree.map(jnp.ones_like, units),
    )
    # Units that keep changing may be going back and forth, and have to end on the strict side.
    late = history.rescalings >= _MOST_RESCALINGS - 2
    return jax.tree.map(lambda factor: jnp.where(late, jnp.minimum(factor, 1.0), factor), change)


def _descended(history: _History, point: Linearization, at: Optimality, tolerance: float) -> Flag:
    """Whether the point is clearly lower than every saddle so far."""
    unit = 1.0 if history.units is None else history.units.objective
    return unit * (point.objective + 100 * tolerance * at.dual_unit) < history.saddle_value


def _end_attempt(
    given: Program, rows: Rows, termination: Termination, state: _State, found: _Findings
) -> _State:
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
    # Curvature that leads nowhere lower is blocked by rows that touch without pressing.
    saddle = (diagnosis.negative_curvature > 0) & (fruitless < _MOST_FRUITLESS_ESCAPES)
    saddle &= history.escapes < _MOST_ESCAPES
    restarts = Attempt.COLD_SEARCH.of(attempt) & (found.status == int(Status.NON_FINITE))
    restarts &= (state.steps == 0) & (history.failed_starts + 1 < given.cold_starts)
    ending = Ending(
        converged, found.rescaled, diagnosis.dependent, saddle, ~history.started_cold, restarts
    )
    then = following(attempt, ending, _cold(given, termination))
    if termination.barrier:
        then = jnp.where(converged, int(Attempt.DONE), then)
    retries = Attempt.WARM_SEARCH.of(attempt) & ~converged & ~Attempt.DONE.of(then)

    decisive = (found.status == int(Status.INFEASIBLE)) | (found.status == int(Status.UNBOUNDED))
    stands = (
        Attempt.POLISH.of(attempt) | (escaping & ~descended) | (state.result_stands & ~decisive)
    )
    last = state.result
    here = Result(
        *(state.w, state.y, point.objective, point.rows, found.seen, units, found.status),
        last.iterations,
        last.work,
        last.retried,
        found.optimality.residual,
    )
    # A crossover keeps the point, and its multipliers stand even if no full step follows them.
    crossed = Attempt.CROSSOVER.of(attempt) & found.optimality.within(_ROUGH_TOLERANCE)
    last = select(crossed, last._replace(y=state.y, active=state.active), last)
    keeps = (stands & ~converged) | Attempt.CROSSOVER.of(attempt)
    result = select(keeps, last, here)._replace(retried=last.retried | retries)
    if state.settled is not None:
        unsettled = keeps & ~converged & ~escaping & result.success
        result = result._replace(status=jnp.where(unsettled, int(Status.STALLED), result.status))

    w, y = scaled(given, found.change, state.w, diagnosis.y)
    returns = escaping & keeps
    w, y = select(returns, (result.w, result.y), (w, y))
    then = jnp.where(returns, int(Attempt.POLISH), then)
    beside = branch(
        saddle,
        lambda: degeneracy.perturbed(w, *given.in_units(units).box(), history.escapes),
        lambda: state.w,
    )
    moves_origin = saddle | Attempt.REFINEMENT.of(then)
    origin = jnp.where(moves_origin, unscaled(given, units, beside, y)[0], history.origin)
    if found.change is not None:
        units = select(
            retries | restarts, given.users_units(), jax.tree.map(jnp.multiply, units, found.change)
        )
    # A barrier that outweighs the curvature would lead back to the saddle.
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
        y=active_set.clip_multipliers(given.in_units(units).rows(), y),
        attempt=then,
        steps=jnp.zeros_like(state.steps),
        starting=is_search(then) | Attempt.CALIBRATION.of(then),
        active=diagnosis.active,
        history=history,
        result=result,
        result_stands=state.result_stands & ~converged,
    )
