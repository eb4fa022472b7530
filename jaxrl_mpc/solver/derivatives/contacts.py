"""Limits that touch without pressing, but together leave no room.

Two inequalities that stand for an equality are such. The derivative has to hold them, though the
solution does not, so only a program that is differentiated looks for them.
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
from jaxrl_mpc.xla.batching import repeat, seldom
from jaxrl_mpc.xla.outlining import outlined


def with_contacts(until: Termination, program: Program, result: Result) -> ActiveSet:
    """The solution's active set, and an independent subset of such limits."""
    rows = program.rows()
    touching = _touching(rows, result, until)
    # Bounds alone always leave room.
    general = (touching | (rows.equality & rows.present)) & rows.relaxable
    wanted = result.success & jnp.any(general) & (jnp.sum(touching) > 1)

    def look(wanted: Flag, _: ActiveSet) -> ActiveSet:
        return outlined(functools.partial(_sifted, until), program, result, wanted)

    return seldom(wanted, look, result.active)


def _touching(rows: Rows, result: Result, until: Termination) -> RowMask:
    """The hard inequalities that are on their limits without pressing."""
    return rows.present & ~rows.soft & (result.active == INSIDE) & (result.rows >= -until.tolerance)


def _sifted(until: Termination, given: Program, result: Result, wanted: Flag) -> ActiveSet:
    """The first probe holds every touching row, and those that it cannot move stay.

    Each later one drops one of them, until the rest are independent.
    """
    w = unscaled(given, result.units, result.w, result.y)[0]
    program = given.without_fixed_rows(w, until.tolerance)[0].in_units(result.units)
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
            allowance=until.allowance(jnp.zeros((), int)),
        )
        stuck = degeneracy.unmet(rows, point, held, step) & (result.active != ON_LIMIT)
        leaves = index == jnp.min(jnp.where(stuck, index, index.size))
        stays = jnp.where(first, stuck, (held == ON_LIMIT) & ~leaves)
        return jnp.where(stays, ON_LIMIT, result.active), jnp.asarray(False), jnp.any(stuck)

    # Skip strongly active constraints, so that a weakly active duplicate needs no extra pass.
    held = _touching(rows, result, until) | (rows.equality & rows.present)
    start = jnp.where(held, ON_LIMIT, INSIDE), jnp.asarray(True), wanted
    return repeat(lambda carry: carry[2], probe, start)[0]
