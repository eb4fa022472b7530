"""The globalized interior-point method, as a state machine.

The outer loop linearizes at `Search.trial`; `judge` says what that point is worth and which linear
system to solve; `advance` turns the answer into the next trial. Backtracking, second-order
corrections and feasibility restoration are thus further passes of one loop, and the problem's
functions are compiled once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrl_mpc.solver.iteration.barrier import (
    Barrier,
    BarrierTerms,
    Iterate,
    PerSlack,
    longest_step,
    push_inside,
    shrinkage,
    typical_sizes,
)
from jaxrl_mpc.solver.iteration.filter import Filter, Origin
from jaxrl_mpc.solver.iteration.newton import NewtonSystem, Step
from jaxrl_mpc.solver.iteration.optimality import WELL_SCALED, Optimality, violations
from jaxrl_mpc.solver.iteration.result import Count, Termination
from jaxrl_mpc.solver.precision import ROUNDING, ByPrecision
from jaxrl_mpc.solver.program import (
    INACTIVE,
    Flag,
    Linearization,
    PerRow,
    Program,
    RowMask,
    Rows,
    Scalar,
    Variables,
    largest,
    ordinary_size,
    shrunk,
)
from jaxrl_mpc.solver.status import RUNNING, Status
from jaxrl_mpc.xla.batching import branch, select
from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.reductions import shared, totals

# What the trial point is: the first of a phase, without multipliers yet; one to accept unseen;
# or a step to judge.
_INITIAL, _TRUSTED, _STEP = 0, 1, 2

FIRST_MU = 1.0
_MOST_CORRECTIONS = 4
_MOST_FAILED_SEARCHES = 4
_ACCEPTABLE_STEPS = 15
_DIVERGED = ByPrecision(1e20, 1e12)
# Float32's tolerance leaves open which rows are active, and the full steps have to know that.
_LAST_MU = ByPrecision(np.inf, 1e-6)
_FAR = ByPrecision(1e40, 1e9)  # The barrier's terms of a larger slack would overflow.
_LENGTHS_AT_ONCE = 4


class Search(NamedTuple):
    trial: Iterate
    kind: Count
    base: Iterate
    direction: Iterate
    origin: Origin
    length: Scalar
    dual_length: Scalar
    corrections: Count  # second-order ones on this step; negative once it has been shortened
    corrected_violation: Scalar
    filter: Filter
    blocked: Count  # successive steps that the filter alone cut short
    mu: Scalar
    objective_scale: Scalar
    row_scale: PerRow
    far: RowMask  # from its limit at the start, so that the barrier leaves the row out
    sizes: Variables  # of the variables, as their start suggests
    violation_unit: Scalar
    phases: Count
    restoring: Flag
    reference: Variables  # where restoration began
    restored_below: Scalar  # the violation at which it ends
    failed_searches: Count  # line searches that failed where restoration cannot help
    undefined: Flag  # the last failed line search ended on a point that is not finite
    acceptable_steps: Count
    was_feasible: Flag

    def multipliers(self) -> PerRow:
        """The trial's, unscaled."""
        return self.trial.y * self.row_scale / self.objective_scale


class Verdict(NamedTuple):
    """What `judge` found, for `advance`."""

    status: Count
    accepted: Flag
    corrects: Flag
    switches: Flag  # out of restoration
    finite: Flag
    slack_step: PerSlack
    gradient: Variables


def begin(w: Variables, rows: Rows, mu: Scalar) -> Search:
    """A search from `w`, which is strictly inside the bounds."""
    y, slack = jnp.zeros(rows.present.shape), jnp.ones((2, *rows.present.shape))
    at, zero, one = Iterate(w, y, slack, slack), jnp.zeros(()), jnp.ones(())
    none, no = jnp.zeros((), int), jnp.asarray(False)
    return Search(
        trial=at,
        kind=none + _INITIAL,
        base=at,
        direction=at,
        origin=Origin(zero, zero, zero),
        length=one,
        dual_length=one,
        corrections=none,
        corrected_violation=zero,
        filter=Filter.empty(),
        blocked=none,
        mu=mu,
        objective_scale=one,
        row_scale=y + 1,
        far=y > 0,
        sizes=typical_sizes(w),
        violation_unit=one,
        phases=none,
        restoring=no,
        reference=w,
        restored_below=one * jnp.inf,
        failed_searches=none,
        undefined=no,
        acceptable_steps=none,
        was_feasible=no,
    )


def _barrier(rows: Rows, search: Search, termination: Termination) -> Barrier:
    penalty = rows.penalty * search.objective_scale / search.row_scale
    rows = rows._replace(present=rows.present & ~search.far)
    return Barrier.of(
        rows,
        penalty,
        search.restoring,
        0.0 if termination.barrier else termination.tolerance,
        search.row_scale,
    )


def _rescaled(rows: Rows, search: Search, point: Linearization) -> Search:
    """Scale down what is steep at the start. There the Lagrangian is the objective."""

    def scale(steepness: Array) -> Array:
        return jnp.clip(WELL_SCALED / steepness, 1e-12, 1.0)

    initial = search.kind == _INITIAL
    scales = search._replace(
        objective_scale=scale(largest(point.gradient * search.sizes)),
        row_scale=scale(point.row_norms),
        far=~rows.equality & (point.rows < -_FAR() * jnp.maximum(point.row_norms, 1.0)),
    )
    return select(initial & (search.phases == 0), scales, search)


def _lowered(mu: Scalar, error: Scalar, terms: BarrierTerms, unit: Scalar, least: Scalar) -> Scalar:
    """Lower μ for as long as the point solves its barrier problem."""

    def lower(_: Count, mu: Scalar) -> Scalar:
        solved = jnp.maximum(error, terms.off_centre(mu) / unit) <= 10 * mu
        return jnp.where(solved, jnp.maximum(least, mu * jnp.minimum(0.2, jnp.sqrt(mu))), mu)

    return jax.lax.fori_loop(0, 4, lower, mu)


def _proximity(search: Search) -> Variables:
    """Restoration trades the objective for a pull to its reference that fades with μ."""
    return (
        search.restoring
        / jnp.maximum(
            search.sizes, jnp.minimum(jnp.abs(search.reference), ordinary_size(search.reference))
        )
        ** 2
    )


def _backtracked(program: Program, barrier: Barrier, search: Search, longest: Scalar) -> Scalar:
    """The first of several halvings that the filter would take, or else the last.

    They are tried at once and without derivatives, so a batch waits for one pass and not for many.
    """

    def ends_search(length: Scalar) -> Flag:
        at = search.base.moved(search.direction, length, search.dual_length)
        objective, values = program.evaluate(jnp.clip(at.w, *program.box()))
        residual = barrier.residual(at, values * search.row_scale)
        terms = barrier.terms(at, residual, residual)
        distance = jnp.sum(_proximity(search) * (at.w - search.reference) ** 2)
        merit = jnp.where(search.restoring, 0.0, search.objective_scale * objective)
        merit += terms.slack_cost + search.mu * (terms.per_mu + distance / 2)
        improves, _ = search.origin.judge(terms.violation, merit, length, search.violation_unit)
        too_short = length < search.origin.shortest_step(search.violation_unit)
        return too_short | (improves & search.filter.admits(terms.violation, merit))

    lengths = longest * 0.5 ** np.arange(_LENGTHS_AT_ONCE)
    return jnp.max(jnp.where(jax.vmap(ends_search)(lengths), lengths, lengths[-1]))


def judge(
    rows: Rows,
    search: Search,
    point: Linearization,
    optimality: Optimality,
    out_of_iterations: Flag,
    termination: Termination,
) -> tuple[Search, NewtonSystem, Verdict]:
    tolerance, restoring, initial = termination.tolerance, search.restoring, search.kind == _INITIAL
    search = _rescaled(rows, search, point)
    barrier, scale = _barrier(rows, search, termination), search.objective_scale
    values = point.rows * search.row_scale
    infeasibility = violations(rows, point.beyond_rounding().rows * search.row_scale)
    mu = jnp.where(initial & restoring, jnp.maximum(search.mu, largest(infeasibility)), search.mu)
    if termination.barrier:
        mu = jnp.where(restoring, mu, jnp.maximum(mu, scale * termination.final_mu))
    at = shared(select(initial, barrier.start(rows, search.trial.w, values, mu), search.trial))

    proximity, away = _proximity(search), at.w - search.reference
    residual, rounding = barrier.residual(at, values), point.row_rounding * search.row_scale
    terms = barrier.terms(at, shrunk(residual, rounding), infeasibility)
    pull = (scale * point.beyond_rounding().gradient + mu * proximity * away) * search.sizes
    distance, stationarity, size = totals([proximity * away**2], [jnp.abs(pull), jnp.abs(at.w)])
    cost = jnp.where(restoring, 0.0, scale * point.objective) + terms.slack_cost
    per_mu = terms.per_mu + distance / 2
    violation, merit = terms.violation, cost + mu * per_mu

    finite = optimality.finite & jnp.isfinite(merit)
    least = (
        merit
        if point.rounding is None
        else merit - jnp.sum(jnp.minimum(jnp.abs(at.y), WELL_SCALED) * rounding)
    )
    improves, by_merit = search.origin.judge(violation, least, search.length, search.violation_unit)
    admitted = search.filter.admits(violation, least)
    judged = search.kind == _STEP
    optimal = ~restoring & ~initial & optimality.within(tolerance) & (not termination.barrier)
    optimal &= mu <= _LAST_MU() * scale * optimality.dual_unit
    accepted = finite & ~initial & (~judged | (improves & admitted) | optimal)
    shrinking = jnp.where(
        search.corrections == 0,
        (violation >= search.origin.violation) & (violation > ROUNDING()),
        (search.corrections > 0) & (violation < 0.99 * search.corrected_violation),
    )
    corrects = judged & finite & ~accepted & shrinking & (search.corrections < _MOST_CORRECTIONS)
    accepted, corrects = shared((accepted, corrects))

    unit = jnp.maximum(1.0, terms.multipliers / jnp.maximum(1.0, terms.rows) / WELL_SCALED)
    error = jnp.maximum(jnp.maximum(stationarity, terms.dual_error) / unit, terms.residual)
    near = accepted & (jnp.maximum(error, terms.most_complementarity / unit) <= tolerance)
    least_mu = min(tolerance / 11, _LAST_MU() / 2) * jnp.where(
        restoring, 1.0, jnp.minimum(1, scale * optimality.dual_unit)
    )
    if termination.barrier:
        least_mu = jnp.where(restoring, least_mu, scale * termination.final_mu)
        off_centre = terms.off_centre(mu) / jnp.minimum(mu, 1.0)
        optimal = accepted & (mu == least_mu) & (jnp.maximum(error, off_centre) <= tolerance)
        optimal &= ~restoring
    # After a step too small to matter, this barrier problem is as solved as it can be.
    settled = (search.kind == _TRUSTED) & (search.length == 0)
    lowered = _lowered(mu, jnp.where(settled, jnp.minimum(error, mu), error), terms, unit, least_mu)
    lowered = shared(jnp.where(accepted, jnp.minimum(lowered, mu), mu))

    blocked = jnp.where(judged & finite & improves & ~admitted, search.blocked + 1, search.blocked)
    blocked = jnp.where(accepted & (search.corrections >= 0), 0, blocked)
    forget = initial | (lowered < mu) | (accepted & (blocked >= 10))
    kept = select(accepted & judged & ~by_merit, search.filter.adding(search.origin), search.filter)

    # Rounding can keep a steep problem from the strict test. It then has to pass the test in the
    # scaling of its start, and show that more steps do not help.
    acceptable_steps = jnp.where(
        near, search.acceptable_steps + 1, jnp.where(accepted, 0, search.acceptable_steps)
    )
    feasible = optimality.violation <= WELL_SCALED * tolerance
    rounded = near & feasible & ~restoring & (settled | (acceptable_steps >= _ACCEPTABLE_STEPS))
    restored = restoring & accepted & (terms.infeasibility <= search.restored_below)
    stuck = restoring & near & ~restored
    diverged = (size > _DIVERGED()) | (point.objective < -_DIVERGED() / scale)
    diverged &= accepted & ~restoring
    was_feasible = search.was_feasible | (accepted & feasible)
    # So far out, rounding hides whether the constraints can be met. That has to be known already.
    unbounded = (
        diverged & was_feasible & (optimality.violation <= tolerance * jnp.maximum(1.0, size))
    )
    # If it is not, the search takes no step, and so restoration begins from where it set out.
    strayed = diverged & ~was_feasible
    gave_up = initial & (search.failed_searches >= _MOST_FAILED_SEARCHES)
    gave_up |= initial & (search.phases > termination.max_iterations)
    outcomes = [
        (optimal | rounded, Status.CONVERGED),
        ((~judged & ~finite) | (gave_up & search.undefined), Status.NON_FINITE),
        (stuck & ~feasible, Status.INFEASIBLE),
        (unbounded, Status.UNBOUNDED),
        (gave_up, Status.STALLED),
        (accepted & out_of_iterations, Status.MAX_ITERATIONS),
    ]
    status = jnp.full((), RUNNING, int)
    for holds, outcome in reversed(outcomes):
        status = jnp.where(holds, int(outcome), status)

    # A line search that fails at a feasible point has nothing to restore.
    needless = initial & restoring & (optimality.violation <= tolerance)
    switches = restored | stuck | needless
    entering = initial & restoring & ~needless
    target = 0.1 * jnp.minimum(terms.infeasibility, 5 * search.restored_below)

    slack_step = jnp.where(accepted, barrier.slack_step(at, lowered), 0.0)
    gradient = scale * point.gradient + lowered * proximity * away
    dual_shift, primal = barrier.row_equations(at, residual, slack_step)
    # The initial step estimates the equalities' multipliers by least squares.
    dual_shift = jnp.where(
        initial, jnp.where(barrier.present, 1.0 * barrier.has[0], INACTIVE), dual_shift
    )
    primal = jnp.where(initial, dual_shift * at.y, primal)
    system = NewtonSystem(
        wanted=(status == RUNNING)
        & ~switches
        & ~strayed
        & (accepted | corrects | (initial & ~restoring)),
        dual=jnp.where(corrects, 0.0, gradient) / scale,
        primal=primal / search.row_scale,
        dual_shift=dual_shift * scale / search.row_scale**2,
        shift=jnp.where(initial, 1.0, lowered * proximity) / scale,
        shift_unit=1 / (scale * jnp.maximum(search.sizes, jnp.minimum(1.0, jnp.abs(at.w))) ** 2),
        hessian_weight=jnp.where(initial, 0.0, jnp.ones(())),
    )
    here = Origin(violation, cost + lowered * per_mu, jnp.zeros(()))
    search = search._replace(
        trial=at,
        base=select(
            accepted | initial,
            at._replace(w=jnp.where(strayed, search.reference, at.w)),
            search.base,
        ),
        origin=select(accepted, here, search.origin),
        corrected_violation=violation,
        filter=select(forget, Filter.empty(), kept),
        blocked=jnp.where(forget, 0, blocked),
        mu=lowered,
        violation_unit=jnp.where(initial, jnp.maximum(1.0, violation), search.violation_unit),
        restored_below=jnp.where(
            entering, jnp.maximum(target, tolerance), jnp.where(strayed, 0.0, search.restored_below)
        ),
        failed_searches=search.failed_searches + (needless | stuck),
        acceptable_steps=acceptable_steps,
        was_feasible=was_feasible,
    )
    return (
        search,
        system,
        Verdict(status, accepted, corrects, switches, finite, slack_step, gradient),
    )


def advance(
    program: Program,
    rows: Rows,
    search: Search,
    verdict: Verdict,
    step: Step,
    termination: Termination,
) -> Search:
    barrier, at, mu = _barrier(rows, search, termination), search.trial, search.mu
    initial, accepted = search.kind == _INITIAL, verdict.accepted
    dy = step.dy * search.objective_scale / search.row_scale
    new = shared(barrier.direction(at, step.dw, dy, verdict.slack_step, mu))
    by_rows, of_slacks, of_duals, estimate = totals(
        [barrier.merit_derivative(at, new, mu) - at.y * search.row_scale * step.row_change],
        [
            shrinkage(at.slack, new.slack),
            shrinkage(at.dual, new.dual),
            jnp.abs(new.y) * ~barrier.has[0],
        ],
    )
    by_variables, stride = totals(
        [verdict.gradient * new.w], [jnp.abs(new.w) / (1 + jnp.abs(at.w))]
    )
    longest, slope = longest_step(of_slacks, mu), by_rows + by_variables

    corrects = verdict.corrects & step.found
    direction = select(accepted, new, search.direction)
    length = jnp.where(accepted, longest, jnp.where(corrects, search.length, search.length / 2))
    shortened = ~accepted & ~corrects
    if portable():
        backtracks = shortened & (search.kind == _STEP) & (verdict.status == RUNNING)
        shorter = functools.partial(_backtracked, program, barrier, search)
        length = branch(backtracks, shorter, lambda same: same, length)
    dual_length = jnp.where(accepted, longest_step(of_duals, mu), search.dual_length)
    length, dual_length = shared((length, dual_length))
    trial = search.base.moved(direction, length, dual_length)
    corrected = at._replace(w=at.w + longest * new.w, slack=at.slack + longest * new.slack)
    trial = barrier.safeguarded(select(corrects, corrected, trial), mu)

    estimated = step.found & (estimate <= 1e3)
    initialized = at._replace(y=jnp.where(~barrier.has[0] & estimated, new.y, at.y))
    trial = select(initial, initialized, trial)

    origin = search.origin._replace(slope=jnp.where(accepted, slope, search.origin.slope))
    negligible = accepted & (stride < ROUNDING())
    negligible &= search.origin.violation < 1e-4
    too_short = ~corrects & (length < origin.shortest_step(search.violation_unit))
    failed = ~initial & ~verdict.switches & jnp.where(accepted, ~step.found, too_short)
    repeated = negligible & (search.length == 0) & (search.acceptable_steps == 0)
    failed |= repeated & (search.blocked >= 5)
    failed, restarts = shared((failed, failed | verdict.switches))

    # A failure within restoration starts it afresh, with new slacks and an empty filter.
    lower, upper = program.box()
    inside = push_inside(search.base.w, lower, upper)
    push = jnp.where(failed & search.restoring, 1.0, 1e-6)
    w = jnp.where(restarts, search.base.w + push * (inside - search.base.w), trial.w)
    return search._replace(
        trial=trial._replace(w=jnp.clip(w, lower, upper), y=jnp.where(restarts, 0.0, trial.y)),
        kind=jnp.where(restarts, _INITIAL, jnp.where(initial | negligible, _TRUSTED, _STEP)).astype(
            int
        ),
        direction=direction,
        origin=origin,
        length=jnp.where(initial, 1.0, jnp.where(negligible, 0.0, length)),
        dual_length=dual_length,
        corrections=jnp.where(shortened, -1, jnp.where(accepted, 0, search.corrections + 1)),
        blocked=search.blocked + repeated,
        mu=jnp.where(verdict.switches, jnp.clip(mu, 1e-4, FIRST_MU), mu),
        phases=search.phases + initial,
        restoring=failed | (search.restoring & ~verdict.switches),
        reference=jnp.where(restarts, w, search.reference),
        failed_searches=search.failed_searches + (failed & search.restoring),
        undefined=jnp.where(failed, ~verdict.finite, search.undefined),
    )
