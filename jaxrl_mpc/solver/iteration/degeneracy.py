"""Two faults that a KKT point can have, and the one linear system that shows both.

If the active rows are dependent, their multipliers are not unique, and an interior-point method
returns huge ones. Only those of an independent subset give the one-sided derivatives, so a
crossover drops rows until it has one. If the inertia is wrong, the point is a saddle or a maximum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxrl_mpc.solver.iteration.active_set import BEYOND, INSIDE, ON_LIMIT, ActiveSet
from jaxrl_mpc.solver.iteration.newton import NewtonSystem, Step
from jaxrl_mpc.solver.precision import ByPrecision
from jaxrl_mpc.solver.program import (
    INACTIVE,
    Flag,
    Linearization,
    PerRow,
    RowMask,
    Rows,
    Scalar,
    Variables,
    largest,
    ordinary_size,
)

# Negative curvature below these shares of the gradient's unit and of the Hessian is rounding.
_FLAT, _ROUNDING = ByPrecision(1e-6, 1e-4), ByPrecision(1e-11, 1e-5)
_UNMET, _NEGLIGIBLE = ByPrecision(1e-3, 3e-2), ByPrecision(1e-6, 1e-3)
_PERTURBATION, _TILT = 0.03, 1e-3
_PATIENCE = 10  # steps


class Diagnosis(NamedTuple):
    """With `dependent` rows, `y` and `active` have one of them dropped."""

    dependent: Flag
    y: PerRow
    active: ActiveSet
    negative_curvature: Scalar  # roughly, per squared size of the variables; zero if none


def _norms(point: Linearization) -> PerRow:
    return jnp.where(point.row_norms > 0, point.row_norms, 1.0)


def _probe(rows: Rows, point: Linearization, active: ActiveSet) -> PerRow:
    uneven = 1 + np.arange(active.size) * (5**0.5 - 1) / 2 % 1
    return jnp.where((active == ON_LIMIT) & ~rows.equality, uneven * _norms(point), 0.0)


def probing_system(
    rows: Rows, point: Linearization, w: Variables, active: ActiveSet, dual_unit: Scalar
) -> NewtonSystem:
    """Move each active inequality by its own amount, which dependent rows cannot all do."""
    per_size = 1 / ordinary_size(w) ** 2
    return NewtonSystem(
        wanted=jnp.asarray(True),
        dual=jnp.zeros_like(w),
        primal=_probe(rows, point, active),
        dual_shift=jnp.where(active == ON_LIMIT, 0.0, INACTIVE),
        shift=_FLAT() * dual_unit * per_size + _ROUNDING() * point.curvature,
        shift_unit=dual_unit * per_size,
        hessian_weight=jnp.ones(()),
    )


def unmet(rows: Rows, point: Linearization, active: ActiveSet, step: Step) -> RowMask:
    """The rows that the probe could not move as it asked. They are dependent."""
    missed = jnp.abs(step.row_change + _probe(rows, point, active)) / _norms(point)
    return step.found & (active == ON_LIMIT) & (missed > _UNMET())


def diagnose(
    rows: Rows, point: Linearization, y: PerRow, active: ActiveSet, step: Step
) -> Diagnosis:
    """Read the answer to the probing system. For dependent rows, `step.dy` is a null vector."""
    held, norms = active == ON_LIMIT, _norms(point)
    null = jnp.where(held, step.dy, 0.0)
    involved = ~rows.equality & (jnp.abs(null) * norms > _NEGLIGIBLE() * largest(null * norms))
    # The ratio test: go along the null vector until a multiplier reaches zero or its penalty.
    limit = jnp.where(null > 0, 0.0, rows.penalty)
    lengths = jnp.where(involved, (y - limit) / null, jnp.inf)
    length, index = jnp.min(lengths), jnp.arange(y.size)
    leaves = index == jnp.min(jnp.where(lengths == length, index, y.size))
    dependent = jnp.any(unmet(rows, point, active, step)) & (length < jnp.inf)
    return Diagnosis(
        dependent,
        jnp.where(dependent, jnp.where(leaves, limit, y - length * null), y),
        jnp.where(dependent & leaves, jnp.where(null > 0, INSIDE, BEYOND), active),
        jnp.where(step.found & ~dependent, step.correction, 0.0),
    )


def _noise(size: int, count: Int[Array, ""]) -> Variables:
    return jnp.cos(np.random.default_rng(0).uniform(0, 2 * np.pi, size) * (count + 1))


def without_symmetry(system: NewtonSystem, steps: Int[Array, ""], corrected: Flag) -> NewtonSystem:
    """Tilt the steps of a search that keeps needing inertia correction.

    On a line of symmetry it would crawl towards a saddle, at a rate that the correction sets. Once
    it has left that line, more tilt would only keep it from settling in a flat valley.
    """
    per_size = jnp.sqrt(system.shift_unit)
    tilt = _TILT * largest(system.dual / per_size) * per_size * _noise(per_size.size, 0 * steps)
    tilted = corrected & (steps >= _PATIENCE) & (steps < 2 * _PATIENCE)
    return system._replace(dual=system.dual + jnp.where(tilted, tilt, 0.0))


def perturbed(w: Variables, lower: Variables, upper: Variables, count: Int[Array, ""]) -> Variables:
    """A nearby point without any symmetry, and a new one for each `count`.

    Newton steps with corrected inertia remove its offset along positive curvature, and enlarge that
    along all directions of negative curvature at once, however many like units there are.
    """
    size = jnp.minimum(ordinary_size(w), upper - lower)
    return w + _PERTURBATION * size * _noise(w.size, count)
