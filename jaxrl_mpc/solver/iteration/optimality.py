"""The optimality test, which the warm loop and the search share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrl_mpc.solver.precision import ByPrecision
from jaxrl_mpc.solver.program import Flag, Linearization, PerRow, Rows, Scalar, largest

# Derivatives up to this size count as well scaled, as in IPOPT.
WELL_SCALED = 100.0
# Large multipliers loosen the test of the dual residuals by at most `_LOOSEST`, unless their
# rounding errors demand more. Otherwise one heavy penalty would loosen the test of all other terms.
_LOOSEST, _ROUNDING = 100.0, ByPrecision(1e-6, 1e-2)


class Optimality(NamedTuple):
    """The residuals of the KKT conditions.

    `violation` is the primal residual. `dual_error` is the larger of the stationarity and the
    complementarity residuals, divided by `dual_unit`, which plays the part of IPOPT's s_d.
    """

    violation: Scalar
    dual_error: Scalar
    dual_unit: Scalar
    finite: Flag

    @property
    def residual(self) -> Scalar:
        return jnp.where(self.finite, jnp.maximum(self.violation, self.dual_error), jnp.inf)

    def within(self, tolerance: float | Scalar) -> Flag:
        return self.residual <= tolerance


def violations(rows: Rows, values: PerRow) -> PerRow:
    """Return the violation of each hard row."""
    broken = jnp.where(rows.equality, jnp.abs(values), jnp.maximum(values, 0.0))
    return jnp.where(rows.present & ~rows.soft, broken, 0.0)


def reported_violations(rows: Rows, values: PerRow, tolerance: float) -> PerRow:
    """Return the violations, with zero where a converged solve could leave as much."""
    broken = violations(rows, jax.lax.stop_gradient(values))
    return jnp.where(broken > WELL_SCALED * tolerance, broken, 0.0)


def measure(rows: Rows, point: Linearization, y: PerRow) -> Optimality:
    """Compute the KKT residuals at a point.

    They are scaled by the derivatives at this point, so a distant start cannot loosen the test.
    """
    point = point.beyond_rounding()
    r = point.rows
    row_unit = jnp.maximum(1.0, point.row_norms / WELL_SCALED)
    force, violation = largest(y * point.row_norms), largest(violations(rows, r) / row_unit)
    dual_unit = jnp.maximum(jnp.clip(force / WELL_SCALED, 1.0, _LOOSEST), _ROUNDING() * force)
    # A row on its limit may have any multiplier in [0, penalty]. Complementarity demands zero of a
    # row inside its limit, and the penalty of a soft row beyond its limit.
    excess = jnp.where(r > 0, jnp.where(rows.soft, rows.penalty - y, 0.0), y)
    gap = jnp.abs(r * excess) / jnp.maximum(1.0, jnp.abs(excess) * row_unit / dual_unit)
    wrong_sign = jnp.maximum(-y, y - rows.penalty) * point.row_norms
    limited = rows.present & ~rows.equality
    complementarity = largest(jnp.where(limited, jnp.maximum(gap, wrong_sign), 0.0))
    stationarity = largest(point.gradient)
    return Optimality(
        violation=violation,
        dual_error=jnp.maximum(stationarity, complementarity) / dual_unit,
        dual_unit=dual_unit,
        finite=jnp.isfinite(point.objective + point.curvature + stationarity + largest(r)),
    )
