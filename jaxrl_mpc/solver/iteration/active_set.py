"""Which rows hold with equality: the state of a warm start and the basis of derivatives."""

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
    """Of a row's value and its multiplier, the smaller is taken to be zero."""
    schur_diagonal = jnp.minimum(point.schur_diagonal, point.row_norms**2 / dual_unit)
    push = y + point.rows / jnp.maximum(schur_diagonal, 1e-30)
    found = jnp.where(push > rows.penalty, BEYOND, jnp.where(push > 0, ON_LIMIT, INSIDE))
    # A row that touches without pressing may depend on those that press, so it is left out.
    idle = (y * point.row_norms <= 1e-2 * tolerance * dual_unit) & (point.rows <= tolerance)
    found = jnp.where(idle & (found == ON_LIMIT), INSIDE, found)
    return jnp.where(rows.present, jnp.where(rows.equality, ON_LIMIT, found), INSIDE)


def revise(rows: Rows, active: ActiveSet, values: PerRow, y: PerRow, margin: float) -> ActiveSet:
    """Move each row that a step under `active` contradicts to the neighbouring state."""
    from_limit = jnp.where(y < -margin, INSIDE, jnp.where(y > rows.penalty, BEYOND, ON_LIMIT))
    crossed = jnp.where(active == INSIDE, values > margin, values < -margin)
    found = jnp.where(active == ON_LIMIT, from_limit, jnp.where(crossed, ON_LIMIT, active))
    return jnp.where(rows.present & ~rows.equality, found, active)


def known_multipliers(rows: Rows, active: ActiveSet) -> PerRow:
    """The multipliers of the rows that are off their limits."""
    return jnp.where(active == BEYOND, rows.penalty, 0.0)


def row_equations(
    rows: Rows, active: ActiveSet, values: PerRow, y: PerRow
) -> tuple[PerRow, PerRow]:
    """The dual shift and residual that hold a row on its limit, or fix its multiplier."""
    held = active == ON_LIMIT
    release = INACTIVE * (known_multipliers(rows, active) - y)
    return jnp.where(held, 0.0, INACTIVE), jnp.where(held, values, release)


def clip_multipliers(rows: Rows, y: PerRow) -> PerRow:
    return jnp.where(rows.present, jnp.where(rows.equality, y, jnp.clip(y, 0, rows.penalty)), 0.0)
