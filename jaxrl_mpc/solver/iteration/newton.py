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
    shrunk,
)
from jaxrl_mpc.xla.batching import repeat, repeat_exactly
from jaxrl_mpc.xla.reductions import totals

_FIRST_SHIFT, _LEAST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e-20, 1e30
_DEPENDENT_ROW_SHIFT = ByPrecision(1e5, 1e2)

_MOST_REVISIONS, _PATIENCE = 25, 1
MOST_FULL_STEPS = 10
# Float32's tolerance says little where a problem is flat, so there a solve also has to end with a
# Newton step of at most this share of each variable's size.
_SETTLED = 3e-4


class NewtonSystem(NamedTuple):
    """The linear system to solve. Inertia is corrected in multiples of `shift_unit`."""

    wanted: Flag
    dual: Variables
    primal: PerRow
    dual_shift: PerRow
    shift: Variables
    shift_unit: Variables
    hessian_weight: Scalar


class Step(NamedTuple):
    dw: Variables
    dy: PerRow
    row_change: PerRow
    active: ActiveSet
    correction: Scalar  # what the inertia needed
    found: Flag
    factorizations: Int[Array, ""]
    factors: Any = None  # the last, if earlier ones were given


class _Attempt(NamedTuple):
    step: Step
    deficient: Flag
    revisions: Int[Array, ""]
    fewest: Scalar  # rows that a step has contradicted so far
    setbacks: Int[Array, ""]  # revisions since then
    going: Flag


def full_step(point: Linearization, y: PerRow, dual_unit: Scalar, wanted: Flag) -> NewtonSystem:
    """The system of a step with no barrier. Its row equations come from the active set."""
    zeros = jnp.zeros_like(point.gradient)
    return NewtonSystem(wanted, point.gradient, y, y, zeros, zeros + dual_unit, jnp.ones(()))


def is_short(step: Variables, w: Variables) -> Flag:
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
    allowance: Int[Array, ""],
    known: Any = None,
    attempts: int | None = None,
) -> Step:
    """Factor and solve until the inertia is right.

    With `by_active_set` the row equations come from `active`, not from `system`, and the set is
    revised until the step agrees with it. The step then solves the local quadratic program.
    `held` says that active rows are held on their limits, with no barrier. It gives up
    after an `allowance` of factorizations. These use what they can of the `known` factors.

    With a fixed number of `attempts`, the last step stands even if its active set needs revising.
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
        reached = shrunk(point.rows + change, point.row_rounding)
        revised = active_set.revise(rows, active, reached, y + dy, margin)
        # A step that is not finite shows in the rows, of which bounds are some.
        priority = active.size - jnp.arange(active.size)
        total, changes, highest = totals(
            [dy + change, revised != active], [priority * (revised != active)]
        )
        solved = convex & jnp.isfinite(total)
        revise = by_active_set & solved & (changes > 0)
        # Revising all rows at once may cycle, and one at a time does not (Júdice and Pires, 1994).
        setbacks = jnp.where(changes < last.fewest, 0, last.setbacks + revise)
        revised = jnp.where((setbacks <= _PATIENCE) | (priority == highest), revised, active)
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
        going = jnp.where(
            solved, revise & (last.revisions < _MOST_REVISIONS), raised < _LARGEST_SHIFT
        )
        return _Attempt(
            step,
            last.deficient | deficient,
            last.revisions + revise,
            jnp.where(revise, jnp.minimum(changes, last.fewest), last.fewest),
            setbacks,
            going,
        )

    no, none, zeros = jnp.asarray(False), jnp.zeros((), int), jnp.zeros_like(y)
    nothing = Step(
        jnp.zeros_like(system.dual), zeros, zeros, active, jnp.zeros(()), no, none, known
    )
    start = _Attempt(nothing, no, none, jnp.full((), jnp.inf, float), none, system.wanted)
    loop = functools.partial(repeat_exactly, attempts) if attempts else repeat
    return loop(
        lambda last: last.going & (last.step.factorizations < allowance), attempt, start
    ).step
