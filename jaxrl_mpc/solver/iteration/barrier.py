"""The barrier problem: the slacks, their duals, and the merit that the line search compares.

    minimize    f(w) + Σ cost · slack − μ Σ log(slack)
    subject to  r(w) + below − above = 0

A hard inequality has only the slack `below`, a soft row has both slacks, and an equality has none.
In feasibility restoration the hard rows become soft. All quantities here are scaled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.solver.precision import ByPrecision
from jaxrl_mpc.solver.program import (
    INACTIVE,
    Flag,
    PerRow,
    RowMask,
    Rows,
    Scalar,
    Variables,
    ordinary_size,
)
from jaxrl_mpc.xla.reductions import totals

# The first axis is (below, above).
PerSlack = Float[Array, "2 rows"]

_RESTORATION_PENALTY = 1e3
_PUSH = 1e-2  # how far a start is moved into the interior; IPOPT's κ_1
_DAMPING = 1e-5  # a linear cost that keeps an unbounded slack from diverging; IPOPT's κ_d
_DUAL_BAND = 1e10  # IPOPT's κ_Σ
_LEAST_SLACK, _LEAST_MARGIN = ByPrecision(1e-300, 1e-25), ByPrecision(1e-12, 1e-6)
_ZERO, _ORDINARY = 1e-9, 1e-2


class Iterate(NamedTuple):
    w: Variables
    y: PerRow
    slack: PerSlack
    dual: PerSlack

    def moved(self, direction: "Iterate", primal: Scalar, dual: Scalar) -> "Iterate":
        lengths = Iterate(primal, primal, primal, dual)
        return jax.tree.map(lambda x, length, dx: x + length * dx, self, lengths, direction)


class BarrierTerms(NamedTuple):
    """The sums over the rows at one iterate and, from `residual` on, the maxima."""

    violation: Scalar
    infeasibility: Scalar  # the violation of the hard rows, regardless of their slacks
    slack_cost: Scalar
    per_mu: Scalar  # the factor of μ in the merit
    multipliers: Scalar
    rows: Scalar
    residual: Scalar
    dual_error: Scalar
    most_complementarity: Scalar
    negated_least_complementarity: Scalar

    def off_centre(self, mu: Scalar) -> Scalar:
        """Return the largest |slack · dual − μ|."""
        return jnp.maximum(self.most_complementarity - mu, mu + self.negated_least_complementarity)


def _signed(values: PerRow) -> PerSlack:
    return jnp.array([[1.0], [-1.0]]) * values[None]


def _net(values: PerSlack) -> PerRow:
    return values[0] - values[1]


class Barrier(NamedTuple):
    """Which slacks exist and what they cost. Absent slacks and their duals stay at one."""

    present: RowMask
    has: Bool[Array, "2 rows"]
    cost: PerSlack
    damping: float
    relaxation: PerRow  # by how much each row's limit is relaxed

    @staticmethod
    def of(
        rows: Rows, penalty: PerRow, restoring: Flag, tolerance: float, scale: PerRow
    ) -> "Barrier":
        """Build the barrier problem of these rows.

        Hard inequalities are relaxed by half the `tolerance`. Without that, their multipliers would
        diverge where the feasible set has no interior. With a tolerance of zero, the central path
        is exactly that of the original problem.
        """
        present = rows.present & ~(restoring & rows.soft)
        relaxed = restoring & rows.relaxable
        has = jnp.stack([~rows.equality | relaxed, rows.soft | relaxed]) & present[None]
        above = jnp.where(relaxed, _RESTORATION_PENALTY, penalty)
        cost = jnp.stack([jnp.where(rows.equality, above, 0.0), above])
        relaxation = jnp.where(
            rows.relaxable & ~rows.equality & ~rows.soft, scale * tolerance / 2, 0.0
        )
        return Barrier(
            present, has, jnp.where(has, cost, 0.0), _DAMPING * (tolerance > 0), relaxation
        )

    def start(self, rows: Rows, w: Variables, values: PerRow, mu: Scalar) -> Iterate:
        """Return the first iterate of a phase.

        Rows with two slacks start on the central path, and the others a little inside their limits.
        """
        both = self.has[1]
        half = mu / jnp.where(both, self.cost[0] + self.cost[1], 1.0)
        reach = jnp.sqrt(values**2 / 4 + half**2) + jnp.abs(values) / 2
        centred = half[None] + jnp.where(_signed(values) < 0, reach[None], (half**2 / reach)[None])
        inside = jnp.maximum(-values, jnp.where(rows.bound, _LEAST_SLACK(), _PUSH))
        slack = jnp.where(self.has, jnp.where(both[None], centred, inside[None]), 1.0)
        dual = jnp.where(self.has & both[None], mu / slack, 1.0)
        return Iterate(w, jnp.where(self.has[0], dual[0] - self.cost[0], 0.0), slack, dual)

    def _damped_cost(self, mu: Scalar) -> PerSlack:
        return self.cost + jnp.where(self.has[1], 0.0, self.damping * mu)[None]

    def residual(self, at: Iterate, values: PerRow) -> PerRow:
        slack = _net(jnp.where(self.has, at.slack, 0.0))
        return jnp.where(self.present, values - self.relaxation + slack, 0.0)

    def terms(self, at: Iterate, residual: PerRow, infeasibility: PerRow) -> BarrierTerms:
        def each(values: PerSlack, absent: float, combine: Callable = jnp.add) -> PerRow:
            values = jnp.where(self.has, values, absent)
            return combine(values[0], values[1])

        logs = jnp.where(self.has[1], 0.0, self.damping)[None] * at.slack - jnp.log(at.slack)
        products, mismatch = at.slack * at.dual, jnp.abs(self.cost + _signed(at.y) - at.dual)
        sums = [jnp.abs(residual), infeasibility, each(self.cost * at.slack, 0.0), each(logs, 0.0)]
        maxima = [(mismatch, 0.0), (products, -jnp.inf), (-products, -jnp.inf)]
        return BarrierTerms(
            *totals(
                [*sums, jnp.abs(at.y), self.present],
                [jnp.abs(residual), *(each(*arrays, jnp.maximum) for arrays in maxima)],
            )
        )

    def merit_derivative(self, at: Iterate, direction: Iterate, mu: Scalar) -> PerRow:
        """Return what each row's slacks add to the merit's derivative along the step."""
        parts = (self._damped_cost(mu) - mu / at.slack) * direction.slack
        return parts[0] + parts[1]

    def slack_step(self, at: Iterate, mu: Scalar) -> PerSlack:
        """Return the Newton step of the slacks for dy = 0."""
        step = (mu - at.slack * (self._damped_cost(mu) + _signed(at.y))) / at.dual
        return jnp.where(self.has, step, 0.0)

    def row_equations(
        self, at: Iterate, residual: PerRow, slack_step: PerSlack
    ) -> tuple[PerRow, PerRow]:
        """Return each row's dual shift and residual, after its slacks are eliminated."""
        dual_shift = jnp.where(self.has, at.slack / at.dual, 0.0)
        return jnp.where(self.present, dual_shift[0] + dual_shift[1], INACTIVE), residual + _net(
            slack_step
        )

    def direction(
        self, at: Iterate, dw: Variables, dy: PerRow, slack_step: PerSlack, mu: Scalar
    ) -> Iterate:
        """Recover the steps of the slacks and of their duals from dw and dy."""
        slack = slack_step - at.slack / at.dual * _signed(dy)
        dual = self._damped_cost(mu) + _signed(at.y + dy) - at.dual
        return Iterate(
            dw,
            jnp.where(self.present, dy, 0.0),
            jnp.where(self.has, slack, 0.0),
            jnp.where(self.has, dual, 0.0),
        )

    def safeguarded(self, at: Iterate, mu: Scalar) -> Iterate:
        """Clip each dual to a wide band around its value on the central path, μ / slack."""
        central = mu / at.slack
        dual = jnp.clip(at.dual, central / _DUAL_BAND, central * _DUAL_BAND)
        return at._replace(dual=jnp.where(self.has, dual, 1.0))


def shrinkage(values: PerSlack, change: PerSlack) -> PerRow:
    """Return the largest fraction by which a full step would reduce each row's slacks or duals."""
    shares = -change / values
    return jnp.maximum(shares[0], shares[1])


def longest_step(most_shrinkage: Scalar, mu: Scalar) -> Scalar:
    """Return the longest step that the fraction-to-the-boundary rule allows."""
    fraction = jnp.clip(1 - mu, 0.99, 1 - _LEAST_MARGIN())
    return fraction / jnp.maximum(most_shrinkage, fraction)


def push_inside(w: Variables, lower: Variables, upper: Variables) -> Variables:
    """Move the variables that are on or near a bound a little into the interior."""

    def margin(bound: Variables) -> Variables:
        # If the start and the bound are both small, the variable is taken to be small.
        size = jnp.maximum(jnp.abs(w), jnp.abs(bound))
        size = jnp.where((size > _ZERO) & (size < _ORDINARY), size, ordinary_size(bound))
        return jnp.where(jnp.isfinite(bound), _PUSH * jnp.minimum(size, upper - lower), 0.0)

    return jnp.clip(w, lower + margin(lower), upper - margin(upper))


def typical_sizes(w: Variables) -> Variables:
    """Return one for each variable, or proportionally less for a variable that starts small."""
    size = jnp.abs(w)
    return jnp.where(size > _ZERO, jnp.minimum(size / _ORDINARY, 1.0), 1.0)
