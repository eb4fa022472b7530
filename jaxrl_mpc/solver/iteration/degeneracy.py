"""Detect dependent active rows and saddle points at a KKT point, with one linear solve.

If the active rows are linearly dependent (LICQ fails), their multipliers are not unique, and an
interior-point method returns huge ones. Only the multipliers of an independent subset give the
one-sided derivatives, so a crossover drops rows until the rest are independent. If the KKT matrix
has the wrong inertia, the point is a saddle point or a maximum.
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

# Negative curvature is taken for a rounding error if it is below these shares of the gradient's
# unit and of the Hessian's largest entry.
_FLAT, _ROUNDING = ByPrecision(1e-6, 1e-4), ByPrecision(1e-11, 1e-5)
_UNMET, _NEGLIGIBLE = ByPrecision(1e-3, 3e-2), ByPrecision(1e-6, 1e-3)
_PERTURBATION, _GRADIENT_PERTURBATION = 0.03, 1e-3
_PATIENCE = 10  # the steps after which a search is suspected of lying on a line of symmetry


class Diagnosis(NamedTuple):
    """What the probe has found. If rows are `dependent`, `y` and `active` omit one of them."""

    dependent: Flag
    y: PerRow
    active: ActiveSet
    negative_curvature: Scalar  # a rough estimate, relative to the variables' sizes; zero if none


def _norms(point: Linearization) -> PerRow:
    return jnp.where(point.row_norms > 0, point.row_norms, 1.0)


def _probe(rows: Rows, point: Linearization, active: ActiveSet) -> PerRow:
    uneven = 1 + np.arange(active.size) * (5**0.5 - 1) / 2 % 1
    return jnp.where((active == ON_LIMIT) & ~rows.equality, uneven * _norms(point), 0.0)


def probing_system(
    rows: Rows, point: Linearization, w: Variables, active: ActiveSet, dual_unit: Scalar
) -> NewtonSystem:
    """Set up the probe: a step that moves each active inequality by a different amount.

    Linearly dependent rows cannot all move as asked. If the step needs an inertia correction, the
    point has negative curvature.
    """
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


def dependent_rows(rows: Rows, point: Linearization, active: ActiveSet, step: Step) -> RowMask:
    """Return the rows that did not move as the probe asked, and so are linearly dependent."""
    missed = jnp.abs(step.row_change + _probe(rows, point, active)) / _norms(point)
    return step.found & (active == ON_LIMIT) & (missed > _UNMET())


def diagnose(
    rows: Rows, point: Linearization, y: PerRow, active: ActiveSet, step: Step
) -> Diagnosis:
    """Interpret the probe's `step`. If rows are dependent, `step.dy` is a null vector of Jᵀ."""
    held, norms = active == ON_LIMIT, _norms(point)
    null = jnp.where(held, step.dy, 0.0)
    involved = ~rows.equality & (jnp.abs(null) * norms > _NEGLIGIBLE() * largest(null * norms))
    # The ratio test: move y along the null vector until a multiplier reaches zero or its penalty.
    limit = jnp.where(null > 0, 0.0, rows.penalty)
    lengths = jnp.where(involved, (y - limit) / null, jnp.inf)
    length, index = jnp.min(lengths), jnp.arange(y.size)
    leaves = index == jnp.min(jnp.where(lengths == length, index, y.size))
    dependent = jnp.any(dependent_rows(rows, point, active, step)) & (length < jnp.inf)
    return Diagnosis(
        dependent,
        jnp.where(dependent, jnp.where(leaves, limit, y - length * null), y),
        jnp.where(dependent & leaves, jnp.where(null > 0, INSIDE, BEYOND), active),
        jnp.where(step.found & ~dependent, step.correction, 0.0),
    )


def _noise(size: int, count: Int[Array, ""]) -> Variables:
    return jnp.cos(np.random.default_rng(0).uniform(0, 2 * np.pi, size) * (count + 1))


def break_symmetry(system: NewtonSystem, steps: Int[Array, ""], corrected: Flag) -> NewtonSystem:
    """Perturb the gradient of a search that keeps needing inertia correction.

    On a line of symmetry, such a search creeps towards a saddle point at a rate that the correction
    sets. The perturbation lasts only a few steps, since it would later keep the search from
    converging in a flat valley.
    """
    per_size = jnp.sqrt(system.shift_unit)
    perturbation = (
        _GRADIENT_PERTURBATION
        * largest(system.dual / per_size)
        * per_size
        * _noise(per_size.size, 0 * steps)
    )
    applies = corrected & (steps >= _PATIENCE) & (steps < 2 * _PATIENCE)
    return system._replace(dual=system.dual + jnp.where(applies, perturbation, 0.0))


def perturbed(w: Variables, lower: Variables, upper: Variables, count: Int[Array, ""]) -> Variables:
    """Return a point near `w` that has no symmetry. Each `count` gives a different point.

    Newton steps with inertia correction shrink the offset along directions of positive curvature,
    and enlarge it along all directions of negative curvature at once. One escape therefore suffices
    for any number of identical subsystems.
    """
    size = jnp.minimum(ordinary_size(w), upper - lower)
    return w + _PERTURBATION * size * _noise(w.size, count)
