"""Find the weakly active constraints that together leave the feasible set no interior.

Two inequalities that stand for an equality are an example. Their multipliers may be zero, so the
solution does not need them in its active set, but its derivative has to respect them. The search
for them is therefore compiled only into a program that is differentiated.
"""

import functools

import jax.numpy as jnp

from jaxrl_mpc.solver.iteration import degeneracy
from jaxrl_mpc.solver.iteration.active_set import INSIDE, ON_LIMIT, ActiveSet
from jaxrl_mpc.solver.iteration.newton import newton_step
from jaxrl_mpc.solver.iteration.optimality import measure
from jaxrl_mpc.solver.iteration.result import Result, Termination
from jaxrl_mpc.solver.iteration.scaling import unscaled
from jaxrl_mpc.solver.program import Flag, Program, RowMask, Rows
from jaxrl_mpc.xla.batching import branch, repeat
from jaxrl_mpc.xla.outlining import outlined


def with_weakly_active(termination: Termination, program: Program, result: Result) -> ActiveSet:
    """Return the solution's active set, extended by an independent subset of such constraints."""
    rows = program.rows()
    weak = _weakly_active(rows, result, termination)
    # Bounds alone always leave an interior.
    general = (weak | (rows.equality & rows.present)) & rows.relaxable
    wanted = result.success & jnp.any(general) & (jnp.sum(weak) > 1)

    def find() -> ActiveSet:
        return outlined(
            functools.partial(_independent_subset, termination), program, result, wanted
        )

    return branch(wanted, find, lambda: result.active)


def _weakly_active(rows: Rows, result: Result, termination: Termination) -> RowMask:
    """Return the hard inequalities that are on their limits but not in the active set."""
    return (
        rows.present
        & ~rows.soft
        & (result.active == INSIDE)
        & (result.rows >= -termination.tolerance)
    )


def _independent_subset(
    termination: Termination, given: Program, result: Result, wanted: Flag
) -> ActiveSet:
    """Find the subset by a series of probes.

    The first probe tries to move every weakly active row, and keeps the rows that it cannot move.
    Each later probe drops one of those rows, until the rest are independent.
    """
    w = unscaled(given, result.units, result.w, result.y)[0]
    program = given.without_fixed_rows(w, termination.tolerance)[0].in_units(result.units)
    rows, point = program.rows(), program.linearize(result.w, result.y, jnp.ones(()))
    unit, index = measure(rows, point, result.y).dual_unit, jnp.arange(result.y.size)

    def probe(carry: tuple[ActiveSet, Flag, Flag]) -> tuple[ActiveSet, Flag, Flag]:
        held, first, _ = carry
        system = degeneracy.probing_system(rows, point, result.w, held, unit)
        step = newton_step(
            *(program, rows, point, result.y, system, jnp.zeros(()), held),
            by_active_set=jnp.asarray(False),
            held=True,
            margin=0.0,
            max_factorizations=termination.work_left(jnp.zeros((), int)),
        )
        stuck = degeneracy.dependent_rows(rows, point, held, step) & (result.active != ON_LIMIT)
        leaves = index == jnp.min(jnp.where(stuck, index, index.size))
        stays = jnp.where(first, stuck, (held == ON_LIMIT) & ~leaves)
        return jnp.where(stays, ON_LIMIT, result.active), jnp.asarray(False), jnp.any(stuck)

    # Skip strongly active constraints, so that a weakly active duplicate needs no extra pass.
    held = _weakly_active(rows, result, termination) | (rows.equality & rows.present)
    start = jnp.where(held, ON_LIMIT, INSIDE), jnp.asarray(True), wanted
    return repeat(lambda carry: carry[2], probe, start)[0]
