"""A case's limits as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.optimize import linprog

from jaxrl_mpc.process.signals import Input, Limited, SharedLimit
from jaxrl_mpc.solver.precision import ByPrecision
from jaxrl_mpc.xla.eager import as_floats
from jaxrl_mpc.xla.linear_algebra import take_in_runs

InputBounds = tuple[Float[ArrayLike, " inputs"], Float[ArrayLike, " inputs"]]
"""Lower and upper bounds that replace the inputs' own for a time. Equal ones pin an input."""

# Both are shares of what a shared limit's sum spans.
_ROUNDING = 1e-13
_INTERIOR = ByPrecision(1e-7, 1e-5)
_MOST_PROJECTIONS = 500
_ULPS = 4 * np.finfo(float).eps


def bounds_as_floats(given: InputBounds | None) -> InputBounds | None:
    return None if given is None else (as_floats(given[0]), as_floats(given[1]))


@dataclass(frozen=True)
class InputLimits:
    """The hard limits: `lower ≤ u ≤ upper`, `matrix @ u ≤ bound` and `|Δu| ≤ max_move`."""

    lower: Float[np.ndarray, " inputs"]
    upper: Float[np.ndarray, " inputs"]
    matrix: Float[np.ndarray, "shared inputs"]
    bound: Float[np.ndarray, " shared"]
    interior_point: Float[np.ndarray, " inputs"]
    """A point with room to every shared limit, toward which `saturate` rescales."""
    max_move: Float[np.ndarray, " inputs"]
    """Infinite for an input that has no move limit."""
    names: tuple[str, ...] = ()
    """The shared limit of each row. One with two sides has two rows."""

    @staticmethod
    def of(inputs: Sequence[Input], shared: Sequence[SharedLimit]) -> "InputLimits":
        lower = np.array([signal.lower for signal in inputs], float)
        upper = np.array([signal.upper for signal in inputs], float)
        sides = [
            (limit, sign, edge)
            for limit in shared
            for sign, edge in ((1, limit.upper), (-1, limit.lower))
            if np.isfinite(edge)
        ]
        weights = [sign * np.array(limit.coefficients(inputs)) for limit, sign, _ in sides]
        matrix = np.array(weights, float).reshape(len(sides), len(inputs))
        bound = np.array([sign * edge for _, sign, edge in sides], float)
        names = tuple(limit.name for limit, _, _ in sides)
        interior_point = lower
        if np.any(matrix @ lower >= bound):
            room = np.append(np.zeros(len(inputs)), -1.0)
            widest = linprog(
                room,
                np.column_stack([matrix, np.abs(matrix) @ (upper - lower)]),
                bound,
                bounds=[*zip(lower, upper, strict=True), (0, 1)],
            )
            if not widest.success or widest.x[-1] <= 0:
                named = ", ".join(limit.name for limit in shared)
                raise ValueError(f"the shared limits ({named}) leave the inputs no room to move")
            interior_point = widest.x[:-1]
        max_move = np.array([signal.max_move or np.inf for signal in inputs], float)
        return InputLimits(lower, upper, matrix, bound, interior_point, max_move, names)

    @property
    def width(self) -> Float[np.ndarray, " inputs"]:
        return self.upper - self.lower

    @property
    def move_limited(self) -> list[int]:
        return np.flatnonzero(np.isfinite(self.max_move)).tolist()

    @property
    def travel_time(self) -> float:
        """The samples that the slowest input takes to cross its range; zero without move limits."""
        return float(np.max(self.width / self.max_move))

    def reach(self, last: Any, input_bounds: InputBounds | None = None) -> InputBounds | None:
        """The bounds of the sample after `last`. Where no move gets inside them, their edge."""
        if not self.move_limited:
            return input_bounds
        # Short of the limit by the rounding of the sum, so that the difference meets it too.
        move = self.max_move * (1 - _ULPS) - _ULPS * abs(last)
        lower, upper = (self.lower, self.upper) if input_bounds is None else input_bounds
        return (last - move).clip(lower, upper), (last + move).clip(lower, upper)

    def along_plan(
        self,
        last: Array,
        first: Array,
        fixed: Array,
        input_bounds: InputBounds | None,
        horizon: int,
    ) -> tuple[Float[Array, "horizon inputs"], Float[Array, "horizon shared"]]:
        """Each stage's largest moves and its `allowance`, which leave a solver room from any start.

        Where `fixed`, the plan starts with the inputs `first`. A shared limit that the start breaks
        gives way for as long as the fastest way back takes.
        """
        last, first, (lower, upper) = jax.lax.stop_gradient((last, first, self.box(input_bounds)))
        stages = np.arange(horizon)[:, None]
        before = jnp.where(stages == 0, last[None], jnp.where(fixed, first, lower)[None])
        outside = jnp.abs(before - jnp.clip(before, lower[None], upper[None])) * (stages < 2)
        forced = jnp.where(outside > 0, outside + _INTERIOR() * self.width[None], 0.0)
        moves = jnp.maximum(self.max_move[None], forced)
        if not self.bound.size:
            return moves, jnp.zeros((horizon, 0))

        def retreat(u: Array, k: Array) -> tuple[Array, Array]:
            u = jnp.where(fixed & (k == 0), first, self._safest(*self.box(self.reach(u, box))))
            return u, jnp.maximum(self.shared_rows(u) + _INTERIOR() * self._spans, 0.0)

        box = lower, upper
        return moves, jax.lax.scan(retreat, last, jnp.arange(horizon))[1]

    def shared_rows(self, inputs: Float[Array, " inputs"]) -> Float[Array, " shared"]:
        """Positive where a shared limit is broken."""
        return jnp.sum(self.matrix * inputs[None], axis=1) - self.bound

    def allows(self, inputs: Float[Array, " inputs"]) -> Bool[Array, ""]:
        return self.violation(inputs) <= 0

    def violation(
        self, inputs: Float[Array, " inputs"], last: Float[Array, " inputs"] | None = None
    ) -> Float[Array, ""]:
        """Given the `last` inputs, of the move limits too."""
        rows = [self.lower - inputs, inputs - self.upper, self.shared_rows(inputs)]
        if last is not None and self.move_limited:
            rows.append(jnp.abs(inputs - last) - self.max_move)
        return jnp.max(jnp.concatenate(rows), initial=0.0)

    def box(self, input_bounds: InputBounds | None) -> tuple[Array, Array]:
        """The bounds in force, as arrays."""
        given = (self.lower, self.upper) if input_bounds is None else input_bounds
        box = [jnp.asarray(side, float) for side in given]
        if [side.shape for side in box] != 2 * [self.lower.shape]:
            raise ValueError(f"input_bounds must be (lower, upper), each {self.lower.size} values")
        return box[0], box[1]

    def allowance(self, input_bounds: InputBounds | None) -> Float[Array, " shared"]:
        """How far each shared limit must give way for a solver to have room within the bounds."""
        if input_bounds is None or not self.bound.size:
            return jnp.zeros(self.bound.size)
        rows = self.shared_rows(self._safest(*self.box(input_bounds)))
        return jnp.maximum(rows + _INTERIOR() * self._spans, 0.0)

    def saturate(
        self, inputs: Float[Array, " inputs"], input_bounds: InputBounds | None = None
    ) -> Float[Array, " inputs"]:
        """Clip to the box, then rescale the part above the lower limits onto the shared ones.

        With `input_bounds`, project instead. Where they put a shared limit out of reach, the
        result comes as close to it as they allow.
        """
        if input_bounds is not None:
            return self._saturate_within(inputs, *self.box(input_bounds))
        inputs = jnp.clip(inputs, self.lower, self.upper)
        room = self.bound - self.matrix @ self.interior_point
        used = jnp.max(self.shared_rows(inputs) / room + 1, initial=1.0)
        rescaled = jnp.clip(
            self.interior_point + (inputs - self.interior_point) / used, self.lower, self.upper
        )
        return jnp.where(used > 1, rescaled, inputs)

    @property
    def _spans(self) -> Float[np.ndarray, " shared"]:
        spans = np.abs(self.matrix) @ self.width
        return np.where(spans > 0, spans, 1.0)

    def _saturate_within(self, inputs: Array, lower: Array, upper: Array) -> Array:
        if not self.bound.size:
            return jnp.clip(inputs, lower, upper)
        safest = self._safest(lower, upper)
        excess = jnp.maximum(self.shared_rows(safest), 0.0)
        found = self._project(inputs, lower, upper, excess)
        arrived = jnp.all(self.shared_rows(found) <= excess + _INTERIOR() * self._spans)
        return jnp.where(arrived, found, safest)

    def _safest(self, lower: Array, upper: Array) -> Array:
        """A point of this box that meets the shared limits, or else breaks them little."""
        lower, upper = jax.lax.stop_gradient((lower, upper))
        return self._project(jnp.asarray(self.interior_point), lower, upper, 0.0)

    def _project(self, inputs: Array, lower: Array, upper: Array, excess: ArrayLike) -> Array:
        """Steepest descent on the squared excess of the shared limits, within a box."""
        slopes = self.matrix * self.width[None] / self._spans[:, None]

        def descend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u, _, count = carry
            # Aiming a little inside keeps rounding from breaking a limit.
            rows = (self.shared_rows(u) - excess) / self._spans + 2 * _ROUNDING
            broken = rows > _ROUNDING
            gradient = jnp.sum(slopes * jnp.where(broken, rows, 0.0)[:, None], axis=0)
            gradient = jnp.where(jnp.where(gradient > 0, u > lower, u < upper), gradient, 0.0)
            curvature = jnp.sum(jnp.where(broken, jnp.sum(slopes * gradient[None], axis=1), 0) ** 2)
            length = jnp.sum(gradient**2) / jnp.where(curvature > 0, curvature, 1.0)
            moved = jnp.clip(u - length * gradient * self.width, lower, upper)
            return moved, jnp.any(moved != u), count + 1

        start = jnp.clip(inputs, lower, upper), jnp.asarray(True), jnp.asarray(0)
        return jax.lax.while_loop(lambda c: c[1] & (c[2] < _MOST_PROJECTIONS), descend, start)[0]


@dataclass(frozen=True)
class SoftLimits:
    """One row `sign · (signal − bound) ≤ 0` per finite limit: lower ones first, then upper ones."""

    signals: tuple[Limited, ...]
    selection: Float[np.ndarray, "limits states+outputs"]
    """Each row holds its sign in the column of its signal."""
    offset: Float[np.ndarray, " limits"]

    @staticmethod
    def of(signals: Sequence[Limited]) -> "SoftLimits":
        rows = [(i, -1.0, s.lower) for i, s in enumerate(signals) if np.isfinite(s.lower)]
        rows += [(i, 1.0, s.upper) for i, s in enumerate(signals) if np.isfinite(s.upper)]
        selection = np.zeros((len(rows), len(signals)))
        for row, (column, sign, _) in enumerate(rows):
            selection[row, column] = sign
        offset = np.array([sign * bound for _, sign, bound in rows], float)
        return SoftLimits(tuple(signals[column] for column, _, _ in rows), selection, offset)

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def names(self) -> list[str]:
        signs = self.selection.sum(axis=1)
        return [
            f"{signal.name} {'upper' if sign > 0 else 'lower'}"
            for signal, sign in zip(self.signals, signs, strict=True)
        ]

    def rows(
        self, state: Float[Array, " states"], outputs: Float[Array, " outputs"]
    ) -> Float[Array, " limits"]:
        """Positive where a limit is broken."""
        if not self.signals:
            return jnp.zeros(0)
        # An estimate or a plant may have further states, which have no limits.
        if state.size > (states := self.selection.shape[1] - outputs.size):
            state = state[:states]
        columns = np.abs(self.selection).argmax(axis=1)
        # Leaving out outputs that nothing limits spares their derivatives.
        values = state if columns.max() < state.size else jnp.concatenate([state, outputs])
        return take_in_runs(values, columns) * self.selection.sum(axis=1) - self.offset
