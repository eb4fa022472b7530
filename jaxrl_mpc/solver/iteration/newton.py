"""One Newton step on the KKT conditions, with inertia correction."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrl_mpc.solver.iteration import active_set
from jaxrl_mpc.solver.iteration.active_set import ActiveSet
from jaxrl_mpc.solver.precision import ROUNDING, ByPrecision
from jaxrl_mpc.solver.program import (
    Flag,
    Linearization,
    PerRow,
    Program,
    Rows,
    Scalar,
    Variables,
    largest,
    least_dual_shift,
    ordinary_size,
    soft_threshold,
)
from jaxrl_mpc.xla.batching import repeat, repeat_exactly
from jaxrl_mpc.xla.reductions import totals

_FIRST_SHIFT, _LEAST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e-20, 1e30  # of δ_w
_DEPENDENT_ROW_SHIFT = ByPrecision(1e5, 1e2)

# The active set of one step is revised at most this often. After `_PATIENCE` revisions without
# progress, only one row changes at a time.
_MOST_REVISIONS, _PATIENCE = 25, 1
MOST_FULL_STEPS = 10
# Float32's tolerance says little about the solution of a flat problem. In float32, the last Newton
# step therefore has to be at most this share of each variable's size.
_SETTLED = 3e-4


class NewtonSystem(NamedTuple):
    """The right-hand side and the regularization of the linear system in `Program`.

    The inertia correction adds multiples of `shift_unit` to `shift`. Nothing is solved unless the
    system is `wanted`.
    """

    wanted: Flag
    dual: Variables
    primal: PerRow
    dual_shift: PerRow
    shift: Variables
    shift_unit: Variables
    hessian_weight: Scalar


class Step(NamedTuple):
    """The solution of a Newton system. It is valid only if it was `found`."""

    dw: Variables
    dy: PerRow
    row_change: PerRow  # J dw
    active: ActiveSet
    correction: Scalar  # the inertia correction δ_w that the step needed
    found: Flag
    factorizations: Int[Array, ""]
    factors: Any = None  # the last factors, if `known` ones were given


class _Attempt(NamedTuple):
    step: Step
    deficient: Flag
    revisions: Int[Array, ""]
    fewest: Scalar  # the smallest number of rows that any revision has had to change
    setbacks: Int[Array, ""]  # the revisions since that number last fell
    running: Flag


def full_step(point: Linearization, y: PerRow, dual_unit: Scalar, wanted: Flag) -> NewtonSystem:
    """Set up the system of an active-set step, which has no barrier.

    `newton_step` fills in the equations of the rows from the active set.
    """
    zeros = jnp.zeros_like(point.gradient)
    return NewtonSystem(wanted, point.gradient, y, y, zeros, zeros + dual_unit, jnp.ones(()))


def is_short(step: Variables, w: Variables) -> Flag:
    """Return whether the step is short enough for a solve in float32 to end."""
    return jnp.all(
        jnp.abs(step) <= jnp.maximum(_SETTLED * ordinary_size(w), ROUNDING() * largest(w))
    )


def newton_step(
    program: Program,
    rows: Rows,
    point: Linearization,
    y: PerRow,
    system: NewtonSystem,
    last_correction: Scalar,
    active: ActiveSet,
    *,
    by_active_set: Flag,
    held: Flag | bool,
    margin: float,
    max_factorizations: Int[Array, ""],
    known: Any = None,
    attempts: int | None = None,
) -> Step:
    """Factor and solve a Newton system, raising δ_w until the inertia is that of a minimum.

    Args:
        program: The back end that factors and solves.
        rows: The kinds of the program's rows.
        point: The linearization.
        y: The multipliers at that point.
        system: The right-hand side and the regularization.
        last_correction: The last nonzero δ_w, from which the first trial value is derived.
        active: The first guess of the active set.
        by_active_set: Whether the rows' equations come from `active` and not from `system`. The
            set is then revised until the step agrees with it, so that the step solves the local
            quadratic program.
        held: Whether the active rows are held on their limits, with no barrier.
        margin: How far a row or a multiplier may pass its limit before the set is revised.
        max_factorizations: After this many, the step is given up.
        known: Earlier factors, which are reused as far as possible.
        attempts: A fixed number of factorizations, for a real-time iteration. The last step then
            counts as found even if its active set still needs a revision.
    """
    floor = least_dual_shift(program, rows, point, y, held)

    def attempt(last: _Attempt) -> _Attempt:
        active, correction = last.step.active, last.step.correction
        dual_shift, primal = active_set.row_equations(rows, active, point.rows, y)
        dual_shift = jnp.where(by_active_set, dual_shift, system.dual_shift)
        primal = jnp.where(by_active_set, primal, system.primal)
        dual_shift = jnp.maximum(
            dual_shift, floor * jnp.where(last.deficient, _DEPENDENT_ROW_SHIFT(), 1.0)
        )
        shift = system.shift + correction * system.shift_unit
        factors, convex, deficient = program.factor(
            point.blocks, shift, dual_shift, system.hessian_weight, last.step.factors
        )
        dw, dy, change = program.solve(point.blocks, factors, system.dual, primal)
        reached = soft_threshold(point.rows + change, point.row_rounding)
        revised = active_set.revise(rows, active, reached, y + dy, margin)
        # A dw that is not finite shows in `change`, because the bounds are among the rows.
        priority = active.size - jnp.arange(active.size)
        total, changes, highest = totals(
            [dy + change, revised != active], [priority * (revised != active)]
        )
        solved = convex & jnp.isfinite(total)
        revise = by_active_set & solved & (changes > 0)
        # Changing all rows at once may cycle. Changing only the first cannot (Júdice and Pires,
        # 1994).
        setbacks = jnp.where(changes < last.fewest, 0, last.setbacks + revise)
        revised = jnp.where((setbacks <= _PATIENCE) | (priority == highest), revised, active)
        # This is the inertia correction of Wächter and Biegler, their Algorithm IC.
        is_first = last_correction == 0
        first = jnp.where(is_first, _FIRST_SHIFT, jnp.maximum(_LEAST_SHIFT, last_correction / 3))
        raised = jnp.where(correction == 0, first, correction * jnp.where(is_first, 100.0, 8.0))
        keep = solved | (deficient & ~last.deficient)
        step = Step(
            dw,
            dy,
            change,
            jnp.where(revise, revised, active),
            jnp.where(keep, correction, raised),
            solved if attempts else solved & ~revise,
            last.step.factorizations + 1,
            None if known is None else factors,
        )
        running = jnp.where(
            solved, revise & (last.revisions < _MOST_REVISIONS), raised < _LARGEST_SHIFT
        )
        return _Attempt(
            step,
            last.deficient | deficient,
            last.revisions + revise,
            jnp.where(revise, jnp.minimum(changes, last.fewest), last.fewest),
            setbacks,
            running,
        )

    false, zero_count, zeros = jnp.asarray(False), jnp.zeros((), int), jnp.zeros_like(y)
    nothing = Step(
        jnp.zeros_like(system.dual), zeros, zeros, active, jnp.zeros(()), false, zero_count, known
    )
    start = _Attempt(
        nothing, false, zero_count, jnp.full((), jnp.inf, float), zero_count, system.wanted
    )
    loop = functools.partial(repeat_exactly, attempts) if attempts else repeat
    return loop(
        lambda last: last.running & (last.step.factorizations < max_factorizations), attempt, start
    ).step
