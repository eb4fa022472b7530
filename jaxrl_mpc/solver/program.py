"""The form in which the iteration sees every problem, and what a KKT back end supplies.

    minimize f(w) + Σ penalty·max(0, r(w)) over the soft rows
    subject to r(w) = 0 on the equality rows and r(w) ≤ 0 on the other hard rows

Bounds are rows too, and the Lagrangian is f + y·r.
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
# As in IPOPT, 1e19 stands for infinity. The margin is for a row that adds a variable to it.
NO_LIMIT = 0.999e19
ORDINARY = 100.0  # the factor by which a size may differ from its unit
FINEST = ByPrecision(1e-8, 1e-3)  # of a variable's value: the least size, which holds enough digits
_BEARABLE_MULTIPLIER = 10.0
_EPSILON = ByPrecision(2.0**-52, 2.0**-23)
_GRAIN = ByPrecision(2.0**-50, 2.0**-21)  # four times that
_HELD_BOUND_SHIFT, _BARRIER_BOUND_SHIFT = ByPrecision(1e-11, 1e-4), ByPrecision(1e-24, 1e-12)


class Rows(NamedTuple):
    """What kind each row is. `penalty` is infinite on hard rows."""

    present: RowMask
    equality: RowMask
    penalty: PerRow
    bound: Bool[np.ndarray, " rows"]
    relaxable: Bool[np.ndarray, " rows"]

    @property
    def soft(self) -> RowMask:
        return self.penalty < jnp.inf


class Rounding(NamedTuple):
    """What it leaves of the residuals at best, which matters far from the origin."""

    gradient: Variables
    variables: Scalar  # the coarsest that any of them is resolved

    @staticmethod
    def at(w: Variables, load: Variables) -> "Rounding":
        """`load` is |H|·|w|. A point that has run further than fit units allow gets no excuse."""
        extent = largest(w)
        grain = _GRAIN() / jnp.maximum(1.0, extent * FINEST() / ORDINARY)
        return Rounding(grain * load, grain * extent)


class Linearization(NamedTuple):
    """A program at one point. `blocks` holds the Jacobian and Hessian in the back end's form.

    Its `second_order` parts cost the most, and may be those of a point nearby.
    """

    objective: Scalar
    rows: PerRow
    gradient: Variables  # of the Lagrangian
    row_norms: PerRow  # each row's largest derivative
    schur_diagonal: PerRow  # of J H⁻¹ Jᵀ, estimated from H's diagonal
    curvature: Scalar  # the Hessian's largest entry
    blocks: Any  # a named tuple with a `hessian`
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
        return self.rounding.variables * self.row_norms + _GRAIN() * jnp.abs(self.rows)

    def beyond_rounding(self) -> "Linearization":
        """With the residuals that a better point could still remove."""
        if self.rounding is None:
            return self
        return self._replace(
            rows=shrunk(self.rows, self.row_rounding),
            gradient=shrunk(self.gradient, self.rounding.gradient),
        )


class Factorization(NamedTuple):
    """`convex` says that the inertia is a minimum's; `deficient` that rows seem dependent."""

    factors: Any
    convex: Flag
    deficient: Flag


class Units(NamedTuple):
    """The sizes that count as one. A back end may let one entry serve all its stages."""

    variables: Float[Array, " n"]
    rows: Float[Array, " m"]
    objective: Scalar


class Magnitudes(NamedTuple):
    """Absolute values at one point, for the entries of `Units`. Bounds are no rows here."""

    point: Float[Array, " n"]
    travel: Float[Array, " n"]  # from the start, or along the horizon
    width: Float[Array, " n"]  # between the bounds
    bound: Float[Array, " n"]  # the distance to the farther finite one, or zero
    gradient: Float[Array, " n"]  # of the Lagrangian
    force: Float[Array, " n"]  # the sum of that gradient's terms
    weakest: Float[Array, " n"]  # the least share of its force that a variable meets at any stage
    hessian: Float[Array, "n n"]
    rows: Float[Array, " m"]  # by how much they are broken
    slack: Float[Array, " m"]  # by how much they hold, at the least
    jacobian: Float[Array, "m n"]
    objective: Scalar


class Program(eqx.Module):
    """A problem with its data, as a pytree that can be differentiated.

    The back end solves, for the diagonal regularizations `shift` and `dual_shift`,

        (H + shift) dw + Jᵀ dy = −dual
        J dw − dual_shift · dy = −primal
    """

    # Relative to `schur_diagonal`, the least that the factorization can bear on a general row.
    least_dual_shift: ClassVar[ByPrecision]
    cold_starts: ClassVar[int] = 1
    # Whether a solve that is always cold may cost less than calling the search through the host.
    searches_in_line: ClassVar[bool] = False

    @property
    def adapts_units(self) -> bool:
        """Whether the iteration looks for better units than the user's."""
        return self.users_units() is not None

    @property
    def may_degenerate(self) -> bool:
        """Whether to look out for rows that depend on each other. Bounds alone never do.

        A well-scaled program, as the ENMPC is, cannot spare the time.
        """
        return self.adapts_units and bool(self.rows().relaxable.any())

    def in_parallel(self) -> "Program":
        """With a factorization of logarithmic depth, if there are stages."""
        return self

    def plain_start(self) -> Variables:
        """The user's guess as it is, with nothing simulated or tried."""
        return self.cold_start(jnp.zeros((), int), jnp.asarray(False))

    def linear_start(self) -> Variables | None:
        """A cold start for full steps, if all rows are known to be linear."""
        return None

    @property
    def reuses_factors(self) -> bool:
        """Whether the factors of one solve are likely to be exact in the next."""
        return False

    @abc.abstractmethod
    def without_curvature(self) -> "Program":
        """Its `linearize` takes the rows for linear."""

    def integrates_stably(self, w: Variables, solved: Flag) -> Flag | bool:
        """Whether the steps that integrate a model are short enough. `w` counts if `solved`."""
        return True

    def without_fixed_rows(
        self, w: Variables, tolerance: float, warm: Flag | bool = True
    ) -> tuple["Program", PerRow]:
        """Drop the hard rows that no variable can change, where they lie on their limits.

        Also gives the violations of such rows that are clear. `w` counts only if it is `warm`.
        """
        return self, jnp.zeros(self.rows().present.shape)

    @abc.abstractmethod
    def users_units(self) -> Units | None:
        """All ones, or None if the units are never changed."""

    @abc.abstractmethod
    def expanded(self, units: Units) -> Units:
        """With an entry for each variable and each row."""

    @abc.abstractmethod
    def in_units(self, units: Units | None) -> "Program": ...

    @abc.abstractmethod
    def magnitudes(self, point: Linearization, w: Variables, y: PerRow) -> Magnitudes: ...

    @abc.abstractmethod
    def box(self) -> tuple[Variables, Variables]: ...

    @abc.abstractmethod
    def rows(self) -> Rows: ...

    @abc.abstractmethod
    def cold_start(self, trial: Int[Array, ""], inside: Flag) -> Variables:
        """One of `cold_starts`. The next is tried if the functions are not finite there.

        Only in fit units is it known how far `inside` their bounds the variables should lie.
        """

    @abc.abstractmethod
    def evaluate(self, w: Variables) -> tuple[Scalar, PerRow]: ...

    @abc.abstractmethod
    def linearize(self, w: Variables, y: PerRow, weight: Scalar) -> Linearization:
        """Derivatives of `weight`·f + y·r."""

    @abc.abstractmethod
    def factor(
        self,
        blocks: Any,
        shift: Variables,
        dual_shift: PerRow,
        hessian_weight: Scalar,
        known: Any = None,
    ) -> Factorization:
        """`known` are the factors of an earlier matrix, or zeros in their place."""

    @abc.abstractmethod
    def solve(
        self, blocks: Any, factors: Any, dual: Variables, primal: PerRow
    ) -> tuple[Variables, PerRow, PerRow]:
        """dw, dy and J dw."""

    @abc.abstractmethod
    def multiply(self, blocks: Any, dw: Variables, dy: PerRow) -> tuple[Variables, PerRow]:
        """H dw + Jᵀ dy, and J dw."""


def as_bound(values: Array) -> Array:
    return jnp.where(
        jnp.abs(values) >= NO_LIMIT, jnp.copysign(jnp.inf, jax.lax.stop_gradient(values)), values
    )


def as_limits(rows: Array) -> Array:
    """An inequality whose limit is infinite becomes one that always holds."""
    return jnp.where(rows <= -NO_LIMIT, -1.0, rows)


def bound_rows(w: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """An infinite bound gives a row that is finite, though not present."""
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
    """Which lower and upper rows are present, and which lower rows pin their variable."""
    pinned = lower == upper
    return jnp.isfinite(lower), jnp.isfinite(upper) & ~pinned, pinned


def least_dual_shift(
    program: Program, rows: Rows, point: Linearization, y: PerRow, held: Flag | bool
) -> PerRow:
    """The dual shift of a row that should hold exactly. It also makes dependent rows harmless.

    A bound's multiplier is a difference divided by its shift. If the bound is `held` from a
    distance that difference cancels; under a barrier it does not, and any shift will do.
    """
    of_bounds = jnp.where(held, _HELD_BOUND_SHIFT(), _BARRIER_BOUND_SHIFT())
    relative = jnp.where(rows.bound, of_bounds, program.least_dual_shift())
    schur_diagonal = jnp.where(point.schur_diagonal > 0, point.schur_diagonal, 1.0)
    # Nearly dependent rows trade their multipliers at the rate of their residual over their shift.
    # So a large multiplier needs a stiffer row, or it would crawl for hundreds of steps.
    load = jnp.abs(y) * schur_diagonal / (_BEARABLE_MULTIPLIER * point.row_norms)
    relative = jnp.where(
        ~rows.bound & (load > 1) & (point.row_norms > 0),
        jnp.maximum(relative / load, jnp.minimum(relative, ROUNDING())),
        relative,
    )
    if program.adapts_units:
        # A row has to be stiffer than a heavy penalty. This balances its give against rounding.
        spread = point.curvature * schur_diagonal / jnp.maximum(point.row_norms, 1e-100) ** 2
        balanced = jnp.maximum(jax.lax.rsqrt(spread / _EPSILON()), ROUNDING())
        relative = jnp.where(point.row_norms > 0, jnp.minimum(relative, balanced), relative)
    return relative * schur_diagonal


def largest(values: Array) -> Scalar:
    return largest_along(values.ravel(), 0)


def shrunk(values: Array, amount: Array | float) -> Array:
    """Nearer to zero by `amount`, but not past it."""
    return (
        values
        if isinstance(amount, float) and not amount
        else values - jnp.clip(values, -amount, amount)
    )


def ordinary_size(w: Variables) -> Variables:
    """How far a variable may be expected to move. In fit units, a large value is only an offset."""
    return jnp.where(jnp.abs(w) <= ORDINARY, jnp.maximum(1.0, jnp.abs(w)), 1.0)


def same_kind(one: Any, other: Any) -> bool:
    """Whether two pytrees have the same structure, shapes and types."""
    kinds = ([(x.shape, x.dtype) for x in jax.tree.leaves(tree)] for tree in (one, other))
    return jax.tree.structure(one) == jax.tree.structure(other) and next(kinds) == next(kinds)
