"""The standard form in which the solver sees every problem, and the interface of a KKT back end.

    minimize    f(w) + Σ penalty · max(0, r(w))    (the sum is over the soft rows)
    subject to  r(w) = 0 in the equality rows, and r(w) ≤ 0 in the other hard rows

These terms are used throughout the solver:

  - A *row* is one scalar constraint, an entry of r. The bounds on w are rows too.
  - w holds the variables, and y the multipliers. The Lagrangian is L = f + y·r. H is its Hessian,
    and J is the Jacobian of r.
  - The *shift* and the *dual shift* are the diagonal regularizations of the KKT matrix, δ_w and δ_c
    in Wächter and Biegler (2006). A row with a large dual shift is free to move in a step.
  - A row is *held* if it is in the active set, so that a step keeps it on its limit.
  - *Units* are the scaling factors of the variables, the rows and the objective.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.solver.precision import ROUNDING, ByPrecision
from jaxrl_mpc.xla.reductions import largest_along

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Variables = Float[Array, " variables"]
PerRow = Float[Array, " rows"]
RowMask = Bool[Array, " rows"]

# A row with this dual shift has no effect on a step.
INACTIVE = 1e30
# As in IPOPT, a limit of 1e19 stands for infinity. The threshold is a little lower, because a row
# holds the difference between a variable and its limit.
NO_LIMIT = 0.999e19
ORDINARY = 100.0  # a quantity within this factor of its unit counts as well scaled
# A variable's unit is at least this share of its value, so that its changes have enough digits.
LEAST_UNIT = ByPrecision(1e-8, 1e-3)
_LARGE_MULTIPLIER = 10.0
_EPSILON = ByPrecision(2.0**-52, 2.0**-23)
_RESOLUTION = ByPrecision(2.0**-50, 2.0**-21)  # four times the machine precision
_HELD_BOUND_SHIFT, _BARRIER_BOUND_SHIFT = ByPrecision(1e-11, 1e-4), ByPrecision(1e-24, 1e-12)


class Rows(NamedTuple):
    """The kind of each row."""

    present: RowMask  # false for an infinite bound, or a constraint that skips this stage
    equality: RowMask
    penalty: PerRow  # the L1 weight of a soft row; infinite on a hard row
    bound: Bool[np.ndarray, " rows"]  # the simple bounds, which every iterate satisfies
    relaxable: Bool[np.ndarray, " rows"]  # general constraints: neither bounds nor dynamics

    @property
    def soft(self) -> RowMask:
        return self.penalty < jnp.inf


class Rounding(NamedTuple):
    """The residuals that rounding alone causes. They matter far from the origin."""

    gradient: Variables
    variables: Scalar  # the rounding error of the largest variable

    @staticmethod
    def at(w: Variables, load: Variables) -> "Rounding":
        """Estimate the rounding errors at `w`, where `load` is |H|·|w|.

        The estimate stops growing once `w` is larger than suitable units allow. Otherwise a
        diverging point would pass the optimality test.
        """
        extent = largest(w)
        resolution = _RESOLUTION() / jnp.maximum(1.0, extent * LEAST_UNIT() / ORDINARY)
        return Rounding(resolution * load, resolution * extent)


class Linearization(NamedTuple):
    """The values and derivatives of a program at one point.

    `blocks` holds the Jacobian and the Hessian in the back end's own form. The `second_order` parts
    cost the most to compute, so they may be reused from a nearby point.
    """

    objective: Scalar
    rows: PerRow
    gradient: Variables  # of the Lagrangian
    row_norms: PerRow  # each row's largest derivative
    schur_diagonal: PerRow  # of J H⁻¹ Jᵀ, estimated from H's diagonal
    curvature: Scalar  # the Hessian's largest entry
    blocks: Any  # a named tuple with a field `hessian`
    rounding: Rounding | None  # None in a program that is well scaled

    @property
    def second_order(self) -> tuple[PerRow, Scalar, Any, Rounding | None]:
        return self.schur_diagonal, self.curvature, self.blocks.hessian, self.rounding

    def with_second_order(
        self, schur_diagonal: Any, curvature: Any, hessian: Any, rounding: Any
    ) -> "Linearization":
        return self._replace(
            schur_diagonal=schur_diagonal,
            curvature=curvature,
            blocks=self.blocks._replace(hessian=hessian),
            rounding=rounding,
        )

    @property
    def row_rounding(self) -> PerRow | float:
        if self.rounding is None:
            return 0.0
        return self.rounding.variables * self.row_norms + _RESOLUTION() * jnp.abs(self.rows)

    def beyond_rounding(self) -> "Linearization":
        """Return the linearization with the rounding errors subtracted from its residuals."""
        if self.rounding is None:
            return self
        return self._replace(
            rows=soft_threshold(self.rows, self.row_rounding),
            gradient=soft_threshold(self.gradient, self.rounding.gradient),
        )


class Factorization(NamedTuple):
    """A factored KKT matrix, with what its inertia shows."""

    factors: Any
    convex: Flag  # whether the Hessian is positive definite on the constraints' null space
    deficient: Flag  # whether the Jacobian seems to be rank deficient


class Units(NamedTuple):
    """The scaling factors: the solver divides each quantity by its unit.

    In an optimal-control problem, one entry serves all stages.
    """

    variables: Float[Array, " n"]
    rows: Float[Array, " m"]
    objective: Scalar


class Magnitudes(NamedTuple):
    """The absolute values at one point from which `Units` are estimated.

    The rows here do not include the bounds.
    """

    point: Float[Array, " n"]
    travel: Float[Array, " n"]  # how far a variable moves from the start, or along the horizon
    width: Float[Array, " n"]  # the distance between its bounds
    bound: Float[Array, " n"]  # the distance to its farther finite bound, or zero
    gradient: Float[Array, " n"]  # of the Lagrangian
    force: Float[Array, " n"]  # the sum of the absolute values of that gradient's terms
    weakest: Float[Array, " n"]  # the smallest force at any stage, as a share of the largest
    hessian: Float[Array, "n n"]
    rows: Float[Array, " m"]  # the violation of each row
    slack: Float[Array, " m"]  # the smallest distance of a satisfied row from its limit
    jacobian: Float[Array, "m n"]
    objective: Scalar


class Program(eqx.Module):
    """A problem with its data, as a pytree that can be differentiated.

    A subclass is a back end. It evaluates the problem's functions, and solves the Newton system

        (H + shift) dw + Jᵀ dy = −dual
        J dw − dual_shift · dy = −primal

    in which `dual` and `primal` are the residuals of stationarity and of feasibility.
    """

    # The smallest dual shift of a general row at which the factorization is still accurate,
    # relative to `schur_diagonal`.
    least_dual_shift: ClassVar[ByPrecision]
    cold_starts: ClassVar[int] = 1  # how many starting points `cold_start` offers
    # Whether a solve with no warm start compiles the search into the caller's program. Such a
    # search may take less time than a call through the host does.
    searches_in_line: ClassVar[bool] = False

    @property
    def adapts_units(self) -> bool:
        """Whether the solver scales the problem automatically."""
        return self.users_units() is not None

    @property
    def may_degenerate(self) -> bool:
        """Whether the solver checks for linearly dependent rows. Bounds alone are never dependent.

        The check is skipped in a well-scaled program, such as the ENMPC, to save its time.
        """
        return self.adapts_units and bool(self.rows().relaxable.any())

    def in_parallel(self) -> "Program":
        """Return the program with a factorization of depth log N, if it has stages."""
        return self

    def plain_start(self) -> Variables:
        """Return the user's guess as it is, with no simulation."""
        return self.cold_start(jnp.zeros((), int), jnp.asarray(False))

    def linear_start(self) -> Variables | None:
        """Return a cold start for full Newton steps, or None unless all rows are linear."""
        return None

    @property
    def reuses_factors(self) -> bool:
        """Whether the factors of one solve are likely to be exact in the next."""
        return False

    @abc.abstractmethod
    def without_curvature(self) -> "Program":
        """Return the program whose Hessian leaves out the second derivatives of the rows."""

    def integrates_stably(self, w: Variables, solved: Flag) -> Flag | bool:
        """Return whether the integration steps are short enough to be stable.

        The test is made along `w` if the problem was `solved`, and otherwise at the start.
        """
        return True

    def without_fixed_rows(
        self, w: Variables, tolerance: float, warm: Flag | bool = True
    ) -> tuple["Program", PerRow]:
        """Drop the hard rows that lie on their limits and that no variable can change.

        Returns the reduced program, and the violations of the fixed rows that are clearly violated.
        `w` is used only if it is a `warm` start.
        """
        return self, jnp.zeros(self.rows().present.shape)

    @abc.abstractmethod
    def users_units(self) -> Units | None:
        """Return units of one, or None if the program is never rescaled."""

    @abc.abstractmethod
    def expanded(self, units: Units) -> Units:
        """Return the units with one entry for each variable and for each row."""

    @abc.abstractmethod
    def in_units(self, units: Units | None) -> "Program":
        """Return the scaled program."""

    @abc.abstractmethod
    def magnitudes(self, point: Linearization, w: Variables, y: PerRow) -> Magnitudes: ...

    @abc.abstractmethod
    def box(self) -> tuple[Variables, Variables]:
        """Return the simple bounds, within which the functions are always evaluated."""

    @abc.abstractmethod
    def rows(self) -> Rows: ...

    @abc.abstractmethod
    def cold_start(self, trial: Int[Array, ""], inside: Flag) -> Variables:
        """Return starting point number `trial`. The next is tried if a function is not finite.

        With `inside`, the variables are pushed into the interior of their bounds. That needs a
        well-scaled program, since the margin depends on the units.
        """

    @abc.abstractmethod
    def evaluate(self, w: Variables) -> tuple[Scalar, PerRow]:
        """Return f(w) and r(w)."""

    @abc.abstractmethod
    def linearize(self, w: Variables, y: PerRow, weight: Scalar) -> Linearization:
        """Return the values at `w`, and the derivatives of `weight`·f + y·r."""

    @abc.abstractmethod
    def factor(
        self,
        blocks: Any,
        shift: Variables,
        dual_shift: PerRow,
        hessian_weight: Scalar,
        known: Any = None,
    ) -> Factorization:
        """Factor the KKT matrix, with its Hessian multiplied by `hessian_weight`.

        `known` holds the factors of an earlier matrix, which may be reused, or zeros in their
        place.
        """

    @abc.abstractmethod
    def solve(
        self, blocks: Any, factors: Any, dual: Variables, primal: PerRow
    ) -> tuple[Variables, PerRow, PerRow]:
        """Solve the Newton system, and return dw, dy and J dw."""

    @abc.abstractmethod
    def multiply(self, blocks: Any, dw: Variables, dy: PerRow) -> tuple[Variables, PerRow]:
        """Return H dw + Jᵀ dy, and J dw."""


def as_bound(values: Array) -> Array:
    """Replace each bound of 1e19 or more by infinity."""
    return jnp.where(
        jnp.abs(values) >= NO_LIMIT, jnp.copysign(jnp.inf, jax.lax.stop_gradient(values)), values
    )


def as_limits(rows: Array) -> Array:
    """Replace each inequality whose limit is infinite by a row that always holds."""
    return jnp.where(rows <= -NO_LIMIT, -1.0, rows)


def bound_rows(w: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the rows lower − w and w − upper. An absent bound gives a finite, unused row."""
    return (
        jnp.where(jnp.isfinite(lower), lower, 0.0) - w,
        w - jnp.where(jnp.isfinite(upper), upper, 0.0),
    )


def farther_bound(w: Array, lower: Array, upper: Array) -> Array:
    distances = (
        jnp.where(jnp.isfinite(bound), jnp.abs(bound - w), 0.0) for bound in (lower, upper)
    )
    return jnp.maximum(*distances)


def bound_kinds(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return which lower and which upper rows are present, and which variables are pinned.

    A variable is pinned if its bounds are equal. Its lower row is then an equality.
    """
    pinned = lower == upper
    return jnp.isfinite(lower), jnp.isfinite(upper) & ~pinned, pinned


def bound_multipliers(pinned: Array, at_lower: Array, at_upper: Array) -> tuple[Array, Array]:
    """Return the multipliers of the lower and of the upper bounds, as the user sees them.

    A `pinned` variable has only one multiplier, whose sign says which of its bounds is active.
    """
    upper_is_active = pinned & (at_lower < 0)
    return (
        jnp.where(upper_is_active, 0.0, at_lower),
        jnp.where(upper_is_active, -at_lower, at_upper),
    )


def least_dual_shift(
    program: Program, rows: Rows, point: Linearization, y: PerRow, held: Flag | bool
) -> PerRow:
    """Return the small dual shift δ_c of a row that should hold exactly.

    The shift keeps the KKT matrix regular if rows are linearly dependent. The step in a bound's
    multiplier is a difference divided by this shift. If an active-set step has `held` the bound
    from a distance, the difference suffers from cancellation, so the shift cannot be tiny. Under a
    barrier there is no cancellation, and any shift will do.
    """
    of_bounds = jnp.where(held, _HELD_BOUND_SHIFT(), _BARRIER_BOUND_SHIFT())
    relative = jnp.where(rows.bound, of_bounds, program.least_dual_shift())
    schur_diagonal = jnp.where(point.schur_diagonal > 0, point.schur_diagonal, 1.0)
    # The multipliers of nearly dependent rows change by residual / shift in each step. A row with a
    # large multiplier therefore needs a smaller shift, or it would take hundreds of steps.
    load = jnp.abs(y) * schur_diagonal / (_LARGE_MULTIPLIER * point.row_norms)
    relative = jnp.where(
        ~rows.bound & (load > 1) & (point.row_norms > 0),
        jnp.maximum(relative / load, jnp.minimum(relative, ROUNDING())),
        relative,
    )
    if program.adapts_units:
        # Next to a heavy penalty in the objective, a row needs a smaller shift to hold. This shift
        # balances the row's violation against the rounding error of the factorization.
        spread = point.curvature * schur_diagonal / jnp.maximum(point.row_norms, 1e-100) ** 2
        balanced = jnp.maximum(jax.lax.rsqrt(spread / _EPSILON()), ROUNDING())
        relative = jnp.where(point.row_norms > 0, jnp.minimum(relative, balanced), relative)
    return relative * schur_diagonal


def largest(values: Array) -> Scalar:
    """Return the largest absolute value."""
    return largest_along(values.ravel(), 0)


def soft_threshold(values: Array, amount: Array | float) -> Array:
    """Move the values towards zero by `amount`, but not past zero."""
    return (
        values
        if isinstance(amount, float) and not amount
        else values - jnp.clip(values, -amount, amount)
    )


def ordinary_size(w: Variables) -> Variables:
    """Return how far each variable may be expected to move.

    In a well-scaled program, a very large value is only an offset and says nothing about that.
    """
    return jnp.where(jnp.abs(w) <= ORDINARY, jnp.maximum(1.0, jnp.abs(w)), 1.0)


def same_kind(one: Any, other: Any) -> bool:
    """Return whether two pytrees have the same structure, shapes and dtypes."""
    kinds = ([(x.shape, x.dtype) for x in jax.tree.leaves(tree)] for tree in (one, other))
    return jax.tree.structure(one) == jax.tree.structure(other) and next(kinds) == next(kinds)
