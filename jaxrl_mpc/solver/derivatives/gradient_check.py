"""Compare a function's derivatives with central differences."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxrl_mpc.solver.closure import as_vector, from_vector, numbers_as_arrays
from jaxrl_mpc.solver.precision import require_float64

_TOLERANCE, _STEPS = 1e-5, (1e-4, 1e-5, 1e-3, 1e-6)
_ROUNDING = 8 * np.finfo(float).eps


@dataclasses.dataclass(frozen=True)
class GroupCheck:
    """One array of the point. `error` is relative to `magnitude`, its largest derivative.

    The verdict `zero` means that both sides are zero to rounding, which proves nothing.
    """

    name: str
    size: int
    magnitude: float
    error: float
    verdict: Literal["ok", "zero", "mismatch"]


@dataclasses.dataclass(frozen=True)
class GradientReport:
    """Prints as a table."""

    groups: tuple[GroupCheck, ...]
    tolerance: float

    @property
    def passed(self) -> bool:
        """No group disagrees, and at least one has a derivative to compare."""
        verdicts = {group.verdict for group in self.groups}
        return "ok" in verdicts and "mismatch" not in verdicts

    @property
    def zero_groups(self) -> tuple[str, ...]:
        return tuple(group.name for group in self.groups if group.verdict == "zero")

    def __str__(self) -> str:
        width = max(len("group"), *(len(group.name) for group in self.groups))
        words = {"ok": "ok", "zero": "zero against zero: not tested", "mismatch": "MISMATCH"}
        lines = [f"{'group':{width}}  size  magnitude     error"]
        lines += [
            f"{g.name:{width}}  {g.size:4}  {g.magnitude:9.2e}  {g.error:8.1e}  {words[g.verdict]}"
            for g in self.groups
        ]
        outcome = "passed" if self.passed else "FAILED"
        return "\n".join([*lines, f"{outcome} at a relative tolerance of {self.tolerance:g}"])


def check_gradients(
    function: Callable[[PyTree], PyTree],
    point: PyTree,
    *,
    tolerance: float = _TOLERANCE,
    steps: Sequence[float] = _STEPS,
    mode: Literal["reverse", "forward"] = "reverse",
    directions: int | None = None,
) -> GradientReport:
    """Check the Jacobian of `function(point)` with respect to each float array of `point`.

    A step is relative to the array's largest entry, or absolute if that is zero. No one step suits
    both kinks nearby and a solver's noise, so an array passes if any of `steps` confirms it.

    Args:
        function: Gives an array or a pytree of arrays, and can be traced by JAX.
        point: Any pytree.
        tolerance: Relative to the largest derivative of each array.
        steps: Of the central differences.
        mode: Which of JAX's modes of differentiation is checked.
        directions: Check each larger array along only so many random directions, which costs the
            same for any size. By default every entry is checked.

    Returns:
        A report that prints as a table, with `.passed`, `.zero_groups` and `.groups`.
    """
    if not steps or min(steps) <= 0:
        raise ValueError(f"steps must be positive numbers, not {steps}")
    if directions is not None and directions < 1:
        raise ValueError(f"directions must be at least 1, not {directions}")
    return Differentiated(function, point, mode).check(tolerance, steps, directions)


class Differentiated:
    """A function of the point's numbers as one vector. `compiled` gives its Jacobian and values.

    That one function serves the differences too: compiling a solve twice costs more than all else.
    """

    def __init__(self, function: Callable[[PyTree], PyTree], point: PyTree, mode: str) -> None:
        require_float64()
        if mode not in ("reverse", "forward"):
            raise ValueError(f"mode must be 'reverse' or 'forward', not {mode!r}")
        self.varied, fixed = eqx.partition(numbers_as_arrays(point), eqx.is_inexact_array)
        self.centre = np.asarray(as_vector(self.varied))
        if self.centre.size == 0:
            raise ValueError("the point holds no floating-point numbers to vary")

        def twice(vector: Array) -> tuple[Array, Array]:
            values = as_vector(function(eqx.combine(from_vector(vector, self.varied), fixed)))
            return values, values

        differentiate = jax.jacrev if mode == "reverse" else jax.jacfwd
        self._twice, self.compiled = twice, jax.jit(differentiate(twice, has_aux=True))

    def _values(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(self.compiled(point)[1])

    def _jacobian_and_values(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        jacobian, values = map(np.asarray, self.compiled(self.centre))
        return jacobian[rows], values[rows]

    def check(
        self,
        tolerance: float = _TOLERANCE,
        steps: Sequence[float] = _STEPS,
        directions: int | None = None,
        rows: slice = slice(None),
        wanted: Callable[[str], bool] = lambda name: True,
    ) -> GradientReport:
        """Of these `rows` of the results, by the arrays whose names are `wanted`."""
        jacobian, values = self._jacobian_and_values(rows)
        groups, start, size = [], 0, np.abs(values).max()
        for path, leaf in jax.tree.leaves_with_path(self.varied):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "point"
            places, start = np.arange(start, start + leaf.size), start + leaf.size
            tried: list[GroupCheck] = []
            along = _directions(leaf.size, directions)
            for step in steps if leaf.size and wanted(name) else ():
                found = self._compare(name, places, along, step, tolerance, jacobian, rows, size)
                # A finer step drowns more in rounding, which must not excuse a mismatch.
                if found.verdict != "zero" or not tried:
                    tried.append(found)
                if tried[-1].verdict != "mismatch":
                    break
            groups += sorted(tried, key=lambda group: np.nan_to_num(group.error, nan=np.inf))[:1]
        return GradientReport(tuple(groups), tolerance)

    def _compare(
        self,
        name: str,
        places: np.ndarray,
        along: np.ndarray,
        relative_step: float,
        tolerance: float,
        jacobian: np.ndarray,
        rows: slice,
        size: float,
    ) -> GroupCheck:
        step = relative_step * (np.abs(self.centre[places]).max() or 1.0)

        def moved(by: np.ndarray) -> np.ndarray:
            point = self.centre.copy()
            point[places] += by
            return self._values(point)[rows]

        measured = np.stack([moved(step * e) - moved(-step * e) for e in along], 1) / (2 * step)
        claimed = jacobian[:, places] @ along.T
        magnitude = float(np.max(np.abs([measured, claimed])))
        if magnitude <= _ROUNDING * size / step:
            return GroupCheck(name, places.size, magnitude, 0.0, "zero")
        error = float(np.abs(measured - claimed).max() / magnitude)
        return GroupCheck(
            name, places.size, magnitude, error, "ok" if error <= tolerance else "mismatch"
        )


class RowByRow(Differentiated):
    """In reverse mode, for a function of so many `results` that is checked in several parts.

    A call gives one row of the Jacobian, so a difference does not pay for them all. The parts share
    their differences.
    """

    def __init__(self, function: Callable[[PyTree], PyTree], point: PyTree, results: int) -> None:
        super().__init__(function, point, "reverse")

        def row(vector: Array, weights: Array) -> tuple[Array, Array]:
            _, pull_back, values = jax.vjp(self._twice, vector, has_aux=True)
            return pull_back(weights)[0], values

        self._row, self._weights = jax.jit(row), np.eye(results)
        self._known: dict[bytes, np.ndarray] = {}

    def _values(self, point: np.ndarray) -> np.ndarray:
        if (key := point.tobytes()) not in self._known:
            self._known[key] = np.asarray(self._row(point, self._weights[0])[1])
        return self._known[key]

    def _jacobian_and_values(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        jacobian = np.stack([self._row(self.centre, own)[0] for own in self._weights[rows]])
        return jacobian, self._values(self.centre)[rows]


def _directions(size: int, count: int | None) -> np.ndarray:
    """A row each. No entry of a random one is near zero, so every derivative counts."""
    if count is None or size <= count:
        return np.eye(size)
    generator = np.random.default_rng(size)
    return generator.choice([-1, 1], (count, size)) * generator.uniform(0.5, 1, (count, size))
