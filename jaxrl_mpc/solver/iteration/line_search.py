"""The filter line-search interior-point method of Wächter and Biegler (2006), as a state machine.

The loop in `search` linearizes at `Search.trial`. `judge` then accepts or rejects that point, and
sets up the next linear system. `advance` turns the system's solution into the next trial point.
Backtracking, second-order corrections and feasibility restoration are thus further passes of the
same loop, and the problem's functions are compiled only once.

The *merit* is the barrier objective φ, and the *violation* is the constraint violation θ. A *phase*
is a run of ordinary iterations, or a run of feasibility restoration.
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
    soft_threshold,
)
from jaxrl_mpc.solver.status import RUNNING, Status
from jaxrl_mpc.xla.batching import branch, select
from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.reductions import shared, totals

# The kinds of trial point: the first of a phase, which has no multipliers yet; a point that is
# accepted without a test; and an ordinary step, which the filter has to accept.
_INITIAL, _TRUSTED, _STEP = 0, 1, 2

FIRST_MU = 1.0
_MOST_CORRECTIONS = 4  # second-order corrections of one step
_MOST_FAILED_SEARCHES = 4
_ACCEPTABLE_STEPS = 15
_DIVERGED = ByPrecision(1e20, 1e12)
# In float32 the tolerance is too loose to show which rows are active, which the polish has to know.
# The search therefore continues until μ is this small.
_LAST_MU = ByPrecision(np.inf, 1e-6)
_FAR = ByPrecision(1e40, 1e9)  # The barrier terms of a larger slack would overflow.
_LENGTHS_AT_ONCE = 4


class Search(NamedTuple):
    """The state of the interior-point method."""

    trial: Iterate
    kind: Count  # of the trial point
    base: Iterate  # the last accepted iterate
    direction: Iterate  # the Newton step from `base`
    origin: Origin
    length: Scalar  # the primal step length α
    dual_length: Scalar  # the step length of the slacks' duals
    corrections: Count  # second-order corrections of this step; negative after backtracking
    corrected_violation: Scalar  # the violation at the last trial point
    filter: Filter
    blocked: Count  # successive steps that only the filter has rejected
    mu: Scalar  # the barrier parameter μ
    objective_scale: Scalar
    row_scale: PerRow
    far: RowMask  # rows so far from their limits at the start that the barrier omits them
    sizes: Variables  # the typical sizes of the variables, estimated from their start
    violation_unit: Scalar  # max(1, θ) at the start of the phase
    phases: Count
    restoring: Flag
    reference: Variables  # the point at which restoration began
    restored_below: Scalar  # the violation at which restoration ends
    failed_searches: Count  # line searches that failed where restoration cannot help
    undefined: Flag  # whether the last failed line search ended at a point that is not finite
    acceptable_steps: Count  # successive iterates that are optimal in the scaling of the start
    was_feasible: Flag

    def multipliers(self) -> PerRow:
        """Return the trial point's multipliers, without the search's own scaling."""
        return self.trial.y * self.row_scale / self.objective_scale


class Verdict(NamedTuple):
    """What `judge` has found, and passes to `advance`."""

    status: Count
    accepted: Flag
    corrects: Flag  # whether the next step is a second-order correction
    ends_restoration: Flag  # whether restoration ends
    finite: Flag
    slack_step: PerSlack
    gradient: Variables


def begin(w: Variables, rows: Rows, mu: Scalar) -> Search:
    """Return the state of a search that starts at `w`, which is strictly inside the bounds."""
    y, slack = jnp.zeros(rows.present.shape), jnp.ones((2, *rows.present.shape))
    at, zero, one = Iterate(w, y, slack, slack), jnp.zeros(()), jnp.ones(())
    zero_count, false = jnp.zeros((), int), jnp.asarray(False)
    return Search(
        trial=at,
        kind=zero_count + _INITIAL,
        base=at,
        direction=at,
        origin=Origin(zero, zero, zero),
        length=one,
        dual_length=one,
        corrections=zero_count,
        corrected_violation=zero,
        filter=Filter.empty(),
        blocked=zero_count,
        mu=mu,
        objective_scale=one,
        row_scale=y + 1,
        far=y > 0,
        sizes=typical_sizes(w),
        violation_unit=one,
        phases=zero_count,
        restoring=false,
        reference=w,
        restored_below=one * jnp.inf,
        failed_searches=zero_count,
        undefined=false,
        acceptable_steps=zero_count,
        was_feasible=false,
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
    """Scale down the objective and the rows that are steep at the start, as IPOPT does.

    The multipliers are still zero there, so the Lagrangian's gradient is the objective's.
    """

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
    """Lower μ for as long as the point solves the barrier problem to within 10 μ.

    Each update is μ ← max(least, min(0.2 μ, μ^1.5)), the monotone rule of Fiacco and McCormick.
    """

    def lower(_: Count, mu: Scalar) -> Scalar:
        solved = jnp.maximum(error, terms.off_centre(mu) / unit) <= 10 * mu
        return jnp.where(solved, jnp.maximum(least, mu * jnp.minimum(0.2, jnp.sqrt(mu))), mu)

    return jax.lax.fori_loop(0, 4, lower, mu)


def _proximity(search: Search) -> Variables:
    """Return the weights D of restoration's objective μ/2 · Σ D (w − reference)², or else zeros."""
    return (
        search.restoring
        / jnp.maximum(
            search.sizes, jnp.minimum(jnp.abs(search.reference), ordinary_size(search.reference))
        )
        ** 2
    )


def _backtracked(program: Program, barrier: Barrier, search: Search, longest: Scalar) -> Scalar:
    """Halve the step length until the line search would end, but at most a few times.

    All lengths are tried at once and without derivatives, so that a batch waits for one pass of the
    loop and not for several.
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
    """Accept or reject the trial point, update μ and the filter, and set up the next system."""
    tolerance, restoring, initial = termination.tolerance, search.restoring, search.kind == _INITIAL
    search = _rescaled(rows, search, point)
    barrier, scale = _barrier(rows, search, termination), search.objective_scale
    values = point.rows * search.row_scale
    infeasibility = violations(rows, point.beyond_rounding().rows * search.row_scale)
    mu = jnp.where(initial & restoring, jnp.maximum(search.mu, largest(infeasibility)), search.mu)
    if termination.barrier:
        mu = jnp.where(restoring, mu, jnp.maximum(mu, scale * termination.final_mu))
    at = shared(select(initial, barrier.start(rows, search.trial.w, values, mu), search.trial))

    # Evaluate the barrier problem at the trial point.
    proximity, offset = _proximity(search), at.w - search.reference
    residual, rounding = barrier.residual(at, values), point.row_rounding * search.row_scale
    terms = barrier.terms(at, soft_threshold(residual, rounding), infeasibility)
    scaled_gradient = (
        scale * point.beyond_rounding().gradient + mu * proximity * offset
    ) * search.sizes
    distance, stationarity, size = totals(
        [proximity * offset**2], [jnp.abs(scaled_gradient), jnp.abs(at.w)]
    )
    cost = jnp.where(restoring, 0.0, scale * point.objective) + terms.slack_cost
    per_mu = terms.per_mu + distance / 2
    violation, merit = terms.violation, cost + mu * per_mu

    # Accept the point, or else try a second-order correction. The point gets the benefit of the
    # rounding errors in its merit.
    finite = optimality.finite & jnp.isfinite(merit)
    least_merit = (
        merit
        if point.rounding is None
        else merit - jnp.sum(jnp.minimum(jnp.abs(at.y), WELL_SCALED) * rounding)
    )
    improves, by_merit = search.origin.judge(
        violation, least_merit, search.length, search.violation_unit
    )
    admitted = search.filter.admits(violation, least_merit)
    is_step = search.kind == _STEP
    optimal = ~restoring & ~initial & optimality.within(tolerance) & (not termination.barrier)
    optimal &= mu <= _LAST_MU() * scale * optimality.dual_unit
    accepted = finite & ~initial & (~is_step | (improves & admitted) | optimal)
    shrinking = jnp.where(
        search.corrections == 0,
        (violation >= search.origin.violation) & (violation > ROUNDING()),
        (search.corrections > 0) & (violation < 0.99 * search.corrected_violation),
    )
    corrects = is_step & finite & ~accepted & shrinking & (search.corrections < _MOST_CORRECTIONS)
    accepted, corrects = shared((accepted, corrects))

    # Lower μ if the barrier problem is solved.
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
    # After a negligible step, this barrier problem is solved as well as rounding allows.
    settled = (search.kind == _TRUSTED) & (search.length == 0)
    lowered = _lowered(mu, jnp.where(settled, jnp.minimum(error, mu), error), terms, unit, least_mu)
    lowered = shared(jnp.where(accepted, jnp.minimum(lowered, mu), mu))

    # Update the filter. It is reset when μ changes, or when it keeps rejecting steps.
    blocked = jnp.where(is_step & finite & improves & ~admitted, search.blocked + 1, search.blocked)
    blocked = jnp.where(accepted & (search.corrections >= 0), 0, blocked)
    resets_filter = initial | (lowered < mu) | (accepted & (blocked >= 10))
    next_filter = select(
        accepted & is_step & ~by_merit, search.filter.adding(search.origin), search.filter
    )

    # Decide whether the search ends. Rounding can keep a steep problem from passing the strict
    # test. Such a problem has to pass the test in the scaling of its start, and show that more
    # steps do not help.
    acceptable_steps = jnp.where(
        near, search.acceptable_steps + 1, jnp.where(accepted, 0, search.acceptable_steps)
    )
    feasible = optimality.violation <= WELL_SCALED * tolerance
    acceptable = near & feasible & ~restoring & (settled | (acceptable_steps >= _ACCEPTABLE_STEPS))
    restored = restoring & accepted & (terms.infeasibility <= search.restored_below)
    stuck = restoring & near & ~restored
    diverged = (size > _DIVERGED()) | (point.objective < -_DIVERGED() / scale)
    diverged &= accepted & ~restoring
    was_feasible = search.was_feasible | (accepted & feasible)
    # At a diverged point, rounding hides whether the constraints can be met. A problem therefore
    # counts as unbounded only if an earlier iterate was feasible.
    unbounded = (
        diverged & was_feasible & (optimality.violation <= tolerance * jnp.maximum(1.0, size))
    )
    # Otherwise the search takes no step, so that restoration begins from the start of this phase.
    diverged_infeasible = diverged & ~was_feasible
    gave_up = initial & (search.failed_searches >= _MOST_FAILED_SEARCHES)
    gave_up |= initial & (search.phases > termination.max_iterations)
    outcomes = [
        (optimal | acceptable, Status.CONVERGED),
        ((~is_step & ~finite) | (gave_up & search.undefined), Status.NON_FINITE),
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
    ends_restoration = restored | stuck | needless
    entering = initial & restoring & ~needless
    target = 0.1 * jnp.minimum(terms.infeasibility, 5 * search.restored_below)

    # Set up the Newton system, from which the slacks and their duals are eliminated.
    slack_step = jnp.where(accepted, barrier.slack_step(at, lowered), 0.0)
    gradient = scale * point.gradient + lowered * proximity * offset
    dual_shift, primal = barrier.row_equations(at, residual, slack_step)
    # The first step of a phase estimates the equalities' multipliers by least squares.
    dual_shift = jnp.where(
        initial, jnp.where(barrier.present, 1.0 * barrier.has[0], INACTIVE), dual_shift
    )
    primal = jnp.where(initial, dual_shift * at.y, primal)
    system = NewtonSystem(
        wanted=(status == RUNNING)
        & ~ends_restoration
        & ~diverged_infeasible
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
            at._replace(w=jnp.where(diverged_infeasible, search.reference, at.w)),
            search.base,
        ),
        origin=select(accepted, here, search.origin),
        corrected_violation=violation,
        filter=select(resets_filter, Filter.empty(), next_filter),
        blocked=jnp.where(resets_filter, 0, blocked),
        mu=lowered,
        violation_unit=jnp.where(initial, jnp.maximum(1.0, violation), search.violation_unit),
        restored_below=jnp.where(
            entering,
            jnp.maximum(target, tolerance),
            jnp.where(diverged_infeasible, 0.0, search.restored_below),
        ),
        failed_searches=search.failed_searches + (needless | stuck),
        acceptable_steps=acceptable_steps,
        was_feasible=was_feasible,
    )
    return (
        search,
        system,
        Verdict(status, accepted, corrects, ends_restoration, finite, slack_step, gradient),
    )


def advance(
    program: Program,
    rows: Rows,
    search: Search,
    verdict: Verdict,
    step: Step,
    termination: Termination,
) -> Search:
    """Compute the next trial point from the Newton `step`, or start a new phase."""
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

    # Choose the step length. A new direction starts with the longest step that the
    # fraction-to-the-boundary rule allows, and a rejected step is halved.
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

    # A line search that fails starts feasibility restoration.
    origin = search.origin._replace(slope=jnp.where(accepted, slope, search.origin.slope))
    negligible = accepted & (stride < ROUNDING())
    negligible &= search.origin.violation < 1e-4
    too_short = ~corrects & (length < origin.shortest_step(search.violation_unit))
    failed = ~initial & ~verdict.ends_restoration & jnp.where(accepted, ~step.found, too_short)
    repeated = negligible & (search.length == 0) & (search.acceptable_steps == 0)
    failed |= repeated & (search.blocked >= 5)
    failed, restarts = shared((failed, failed | verdict.ends_restoration))

    # A failure within restoration restarts the restoration, with new slacks and an empty filter.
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
        mu=jnp.where(verdict.ends_restoration, jnp.clip(mu, 1e-4, FIRST_MU), mu),
        phases=search.phases + initial,
        restoring=failed | (search.restoring & ~verdict.ends_restoration),
        reference=jnp.where(restarts, w, search.reference),
        failed_searches=search.failed_searches + (failed & search.restoring),
        undefined=jnp.where(failed, ~verdict.finite, search.undefined),
    )
