"""Wächter and Biegler's filter, which decides whether a trial point makes progress.

In their notation the violation is θ, the merit is φ, and the step length is α.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrl_mpc.solver.precision import ROUNDING
from jaxrl_mpc.solver.program import Flag, Scalar

_SIZE = 32
_VIOLATION_MARGIN, _MERIT_MARGIN, _ARMIJO = 1e-5, 1e-8, 1e-8  # γ_θ, γ_φ and η_φ
_SLOPE_POWER, _VIOLATION_POWER = 2.3, 1.1  # s_φ and s_θ


class Filter(NamedTuple):
    """The pairs (θ, φ) on which a trial point must improve, in one of the two.

    A full filter drops its oldest pair.
    """

    violations: Float[Array, " size"]
    merits: Float[Array, " size"]
    added: Int[Array, ""]

    @staticmethod
    def empty() -> "Filter":
        return Filter(jnp.full(_SIZE, jnp.inf, float), jnp.zeros(_SIZE), jnp.zeros((), int))

    def admits(self, violation: Scalar, merit: Scalar) -> Flag:
        lenient = merit - ROUNDING() * jnp.abs(merit)
        return jnp.all((violation <= self.violations) | (lenient <= self.merits))

    def adding(self, origin: "Origin") -> "Filter":
        slot = jnp.arange(_SIZE) == self.added % _SIZE
        return Filter(
            jnp.where(slot, (1 - _VIOLATION_MARGIN) * origin.violation, self.violations),
            jnp.where(slot, origin.merit - _MERIT_MARGIN * origin.violation, self.merits),
            self.added + 1,
        )


class Origin(NamedTuple):
    """The point at which a line search began. `slope` is the merit's derivative along the step."""

    violation: Scalar
    merit: Scalar
    slope: Scalar

    def _switching_length(self, violation_unit: Scalar) -> Scalar:
        """Return the α above which the switching condition α·|slope|^s_φ > θ^s_θ holds.

        A longer step has to satisfy the Armijo condition on the merit.
        """
        descends = (self.slope < 0) & (self.violation <= 1e-4 * violation_unit)
        length = self.violation**_VIOLATION_POWER / jnp.abs(self.slope) ** _SLOPE_POWER
        return jnp.where(descends, length, jnp.inf)

    def judge(
        self, violation: Scalar, merit: Scalar, length: Scalar, violation_unit: Scalar
    ) -> tuple[Flag, Flag]:
        """Return whether the trial improves on the origin, and whether by the Armijo condition."""
        rise = merit - self.merit - ROUNDING() * jnp.abs(self.merit)
        by_merit = length > self._switching_length(violation_unit)
        armijo = rise <= _ARMIJO * length * self.slope
        either = (violation <= (1 - _VIOLATION_MARGIN) * self.violation) | (
            rise <= -_MERIT_MARGIN * self.violation
        )
        bounded = (violation <= 1e4 * violation_unit) & (rise <= 1e5 * (10 + jnp.abs(self.merit)))
        return bounded & jnp.where(by_merit, armijo, either), by_merit & armijo

    def shortest_step(self, violation_unit: Scalar) -> Scalar:
        """Return the step length α_min below which the line search fails."""
        by_merit = jnp.where(self.slope < 0, _MERIT_MARGIN * self.violation / -self.slope, jnp.inf)
        shortest = jnp.minimum(by_merit, self._switching_length(violation_unit))
        return jnp.maximum(0.05 * jnp.minimum(_VIOLATION_MARGIN, shortest), 1e-16)
