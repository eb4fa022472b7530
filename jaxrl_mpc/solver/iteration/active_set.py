"""The active set: which rows are on their limits. Warm steps and derivatives depend on it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxrl_mpc.solver.program import INACTIVE, Linearization, PerRow, Rows, Scalar

ActiveSet = Int[Array, " rows"]

# Only a soft row can be beyond its limit; its multiplier is then its penalty.
INSIDE, ON_LIMIT, BEYOND = np.int32(0), np.int32(1), np.int32(2)


def classify(
    rows: Rows, point: Linearization, y: PerRow, dual_unit: Scalar, tolerance: float
) -> ActiveSet:
    """Estimate the active set at a point.

    Complementarity demands that a row's value or its multiplier is zero. The smaller of the two,
    after scaling, is taken to be the zero.
    """
    schur_diagonal = jnp.minimum(point.schur_diagonal, point.row_norms**2 / dual_unit)
    estimate = y + point.rows / jnp.maximum(schur_diagonal, 1e-30)
    found = jnp.where(estimate > rows.penalty, BEYOND, jnp.where(estimate > 0, ON_LIMIT, INSIDE))
    # A weakly active row is left out, because it may depend linearly on the strongly active rows.
    weakly_active = (y * point.row_norms <= 1e-2 * tolerance * dual_unit) & (
        point.rows <= tolerance
    )
    found = jnp.where(weakly_active & (found == ON_LIMIT), INSIDE, found)
    return jnp.where(rows.present, jnp.where(rows.equality, ON_LIMIT, found), INSIDE)


def revise(rows: Rows, active: ActiveSet, values: PerRow, y: PerRow, margin: float) -> ActiveSet:
    """Revise the active set after a step that has reached the row `values` and multipliers `y`.

    A row leaves its limit if its multiplier is outside [0, penalty]. A row becomes active if the
    step has crossed its limit.
    """
    from_limit = jnp.where(y < -margin, INSIDE, jnp.where(y > rows.penalty, BEYOND, ON_LIMIT))
    crossed = jnp.where(active == INSIDE, values > margin, values < -margin)
    found = jnp.where(active == ON_LIMIT, from_limit, jnp.where(crossed, ON_LIMIT, active))
    return jnp.where(rows.present & ~rows.equality, found, active)


def known_multipliers(rows: Rows, active: ActiveSet) -> PerRow:
    """Return the multipliers of inactive rows: zero, or the penalty of a violated soft row."""
    return jnp.where(active == BEYOND, rows.penalty, 0.0)


def row_equations(
    rows: Rows, active: ActiveSet, values: PerRow, y: PerRow
) -> tuple[PerRow, PerRow]:
    """Return each row's dual shift and residual in an active-set step.

    They hold an active row on its limit, and set the multiplier of any other row to its known
    value.
    """
    held = active == ON_LIMIT
    release = INACTIVE * (known_multipliers(rows, active) - y)
    return jnp.where(held, 0.0, INACTIVE), jnp.where(held, values, release)


def clip_multipliers(rows: Rows, y: PerRow) -> PerRow:
    return jnp.where(rows.present, jnp.where(rows.equality, y, jnp.clip(y, 0, rows.penalty)), 0.0)
