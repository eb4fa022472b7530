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
"""Bounds (lower, upper) that temporarily replace the inputs' limits. Equal bounds pin an input."""

# Both tolerances are relative to the range of a shared limit's weighted sum.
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
    """A point strictly inside every shared limit, toward which `saturate` scales the inputs."""
    max_move: Float[np.ndarray, " inputs"]
    """Infinite for an input that has no move limit."""
    names: tuple[str, ...] = ()
    """The name of each row's shared limit. A limit with both sides has two rows."""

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
            centre = linprog(
                room,
                np.column_stack([matrix, np.abs(matrix) @ (upper - lower)]),
                bound,
                bounds=[*zip(lower, upper, strict=True), (0, 1)],
            )
            if not centre.success or centre.x[-1] <= 0:
                named = ", ".join(limit.name for limit in shared)
                raise ValueError(f"the shared limits ({named}) leave the inputs no room to move")
            interior_point = centre.x[:-1]
        max_move = np.array([signal.max_move or np.inf for signal in inputs], float)
        return InputLimits(lower, upper, matrix, bound, interior_point, max_move, names)

    @property
    def width(self) -> Float[np.ndarray, " inputs"]:
        return self.upper - self.lower

    @property
    def move_limited(self) -> list[int]:
        """The indices of the inputs that have a move limit."""
        return np.flatnonzero(np.isfinite(self.max_move)).tolist()

    @property
    def travel_time(self) -> float:
        """The samples that the slowest input needs to cross its range, or 0 without move limits."""
        return float(np.max(self.width / self.max_move))

    def reach(self, last: Any, input_bounds: InputBounds | None = None) -> InputBounds | None:
        """Returns the bounds that the move limits leave for the sample after the inputs `last`.

        If an input cannot get within its bounds in one move, it is pinned to the nearest bound.
        """
        if not self.move_limited:
            return input_bounds
        # Subtract the rounding error of the sum, so that the computed move also meets the limit.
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
        """Returns the largest moves and the shared limits' `allowance` for each stage of a plan.

        Both are relaxed just enough to leave the solver a feasible interior from any start. If
        `fixed` is true, the plan starts with the inputs `first`. A shared limit that the start
        violates is relaxed for as long as the fastest return to it takes.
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
            u = jnp.where(
                fixed & (k == 0), first, self._most_feasible(*self.box(self.reach(u, box)))
            )
            return u, jnp.maximum(self.shared_rows(u) + _INTERIOR() * self._spans, 0.0)

        box = lower, upper
        return moves, jax.lax.scan(retreat, last, jnp.arange(horizon))[1]

    def shared_rows(self, inputs: Float[Array, " inputs"]) -> Float[Array, " shared"]:
        """Returns the shared limits' constraint values, which are positive where violated."""
        return jnp.sum(self.matrix * inputs[None], axis=1) - self.bound

    def allows(self, inputs: Float[Array, " inputs"]) -> Bool[Array, ""]:
        return self.violation(inputs) <= 0

    def violation(
        self, inputs: Float[Array, " inputs"], last: Float[Array, " inputs"] | None = None
    ) -> Float[Array, ""]:
        """Returns the largest violation of a hard limit. Move limits count if `last` is given."""
        rows = [self.lower - inputs, inputs - self.upper, self.shared_rows(inputs)]
        if last is not None and self.move_limited:
            rows.append(jnp.abs(inputs - last) - self.max_move)
        return jnp.max(jnp.concatenate(rows), initial=0.0)

    def box(self, input_bounds: InputBounds | None) -> tuple[Array, Array]:
        """Returns `input_bounds` as arrays, or the inputs' own limits if it is None."""
        given = (self.lower, self.upper) if input_bounds is None else input_bounds
        box = [jnp.asarray(side, float) for side in given]
        if [side.shape for side in box] != 2 * [self.lower.shape]:
            raise ValueError(f"input_bounds must be (lower, upper), each {self.lower.size} values")
        return box[0], box[1]

    def allowance(self, input_bounds: InputBounds | None) -> Float[Array, " shared"]:
        """Returns how far to relax each shared limit to keep an interior within `input_bounds`."""
        if input_bounds is None or not self.bound.size:
            return jnp.zeros(self.bound.size)
        rows = self.shared_rows(self._most_feasible(*self.box(input_bounds)))
        return jnp.maximum(rows + _INTERIOR() * self._spans, 0.0)

    def saturate(
        self, inputs: Float[Array, " inputs"], input_bounds: InputBounds | None = None
    ) -> Float[Array, " inputs"]:
        """Returns the inputs moved within their bounds and shared limits.

        The inputs are clipped to their bounds, and then scaled toward `interior_point` until they
        meet the shared limits. With `input_bounds` they are projected instead. If those bounds put
        a shared limit out of reach, the result comes as close to it as they allow.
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
        most_feasible = self._most_feasible(lower, upper)
        excess = jnp.maximum(self.shared_rows(most_feasible), 0.0)
        found = self._project(inputs, lower, upper, excess)
        arrived = jnp.all(self.shared_rows(found) <= excess + _INTERIOR() * self._spans)
        return jnp.where(arrived, found, most_feasible)

    def _most_feasible(self, lower: Array, upper: Array) -> Array:
        """Returns a point of the box that meets the shared limits, or else violates them little."""
        lower, upper = jax.lax.stop_gradient((lower, upper))
        return self._project(jnp.asarray(self.interior_point), lower, upper, 0.0)

    def _project(self, inputs: Array, lower: Array, upper: Array, excess: ArrayLike) -> Array:
        """Minimizes the squared violation of the shared limits in a box, by steepest descent."""
        slopes = self.matrix * self.width[None] / self._spans[:, None]

        def descend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u, _, count = carry
            # Aim slightly inside the limits, so that rounding cannot violate one.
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
        """Returns the soft limits' constraint values, which are positive where violated."""
        if not self.signals:
            return jnp.zeros(0)
        # An estimate or a plant may have further states, which have no limits.
        if state.size > (states := self.selection.shape[1] - outputs.size):
            state = state[:states]
        columns = np.abs(self.selection).argmax(axis=1)
        # If no output is limited, leave the outputs out so that they are not differentiated.
        values = state if columns.max() < state.size else jnp.concatenate([state, outputs])
        return take_in_runs(values, columns) * self.selection.sum(axis=1) - self.offset
