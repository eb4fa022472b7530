"""Compare a function's derivatives with central differences."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxrl_mpc.solver.closure import as_vector, from_vector, numbers_as_arrays
from jaxrl_mpc.solver.precision import require_float64
from jaxrl_mpc.xla.devices import on_cpu
from jaxrl_mpc.xla.eager import quick_jit

_TOLERANCE, _STEPS = 1e-5, (1e-4, 1e-5, 1e-3, 1e-6)
_ROUNDING = 8 * np.finfo(float).eps


@dataclasses.dataclass(frozen=True)
class GroupCheck:
    """The check of one array of the point.

    `magnitude` is the largest derivative with respect to the array, and `error` is relative to it.
    The verdict `zero` means that the derivative and the differences are both zero to rounding,
    which proves nothing.
    """

    name: str
    size: int
    magnitude: float
    error: float
    verdict: Literal["ok", "zero", "mismatch"]


@dataclasses.dataclass(frozen=True)
class GradientReport:
    """The result of a gradient check, which prints as a table."""

    groups: tuple[GroupCheck, ...]
    tolerance: float

    @property
    def passed(self) -> bool:
        """Whether no group has a mismatch, and at least one has a nonzero derivative to compare."""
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


@on_cpu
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

    A step is relative to the array's largest entry, or absolute if that is zero. A long step may
    cross a kink, and a short step amplifies a solver's noise, so an array passes if any of `steps`
    confirms its derivatives.

    Args:
        function: Returns an array or a pytree of arrays, and can be traced by JAX.
        point: Any pytree.
        tolerance: The accepted error, relative to the largest derivative of each array.
        steps: The step lengths of the central differences.
        mode: Which of JAX's modes of differentiation is checked.
        directions: Check each larger array along only this many random directions, so that the cost
            does not grow with its size. By default every entry is checked.

    Returns:
        A report that prints as a table, with `.passed`, `.zero_groups` and `.groups`.
    """
    if not steps or min(steps) <= 0:
        raise ValueError(f"steps must be positive numbers, not {steps}")
    if directions is not None and directions < 1:
        raise ValueError(f"directions must be at least 1, not {directions}")
    return Differentiated(function, point, mode).check(tolerance, steps, directions)


class Differentiated:
    """A function and its Jacobian, with the point's float arrays flattened into one vector.

    The compiled Jacobian also gives the values for the finite differences, because compiling a
    solve twice would cost more than everything else.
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

        self._values_twice, self._known = twice, {}
        self.with_jacobian = (jax.jacrev if mode == "reverse" else jax.jacfwd)(twice, has_aux=True)
        self.compiled: Callable[..., Any] = jax.jit(self.with_jacobian)

    def _values(self, point: np.ndarray) -> np.ndarray:
        if (key := point.tobytes()) not in self._known:
            self._known[key] = np.asarray(self.compiled(point)[1])
        return self._known[key]

    def _jacobian(self, rows: slice) -> np.ndarray:
        jacobian, values = map(np.asarray, self.compiled(self.centre))
        self._known[self.centre.tobytes()] = values
        return jacobian[rows]

    def _groups(self) -> Iterator[tuple[str, np.ndarray, float]]:
        """Yield each array's name, its indices in the vector, and the scale of its steps."""
        start = 0
        for path, leaf in jax.tree.leaves_with_path(self.varied):
            places, start = np.arange(start, start + leaf.size), start + leaf.size
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "point"
            if leaf.size:
                yield name, places, np.abs(self.centre[places]).max() or 1.0

    def check(
        self,
        tolerance: float = _TOLERANCE,
        steps: Sequence[float] = _STEPS,
        directions: int | None = None,
        rows: slice = slice(None),
        wanted: Callable[[str], bool] = lambda name: True,
        jacobian: np.ndarray | None = None,
    ) -> GradientReport:
        """Check these `rows` of the Jacobian, for the arrays whose names are `wanted`."""
        jacobian = self._jacobian(rows) if jacobian is None else jacobian
        groups, rounding = [], _ROUNDING * np.abs(self._values(self.centre)[rows]).max()
        for name, places, scale in self._groups():
            tried: list[GroupCheck] = []
            along = _directions(places.size, directions)
            claimed = jacobian[:, places] @ along.T
            for step in scale * np.array(steps) if wanted(name) else ():
                measured = np.stack([self._slope(places, e, step)[rows] for e in along], 1)
                found = _judged(name, places.size, claimed, measured, rounding / step, tolerance)
                # A shorter step has more rounding error, so its "zero" must not excuse a mismatch.
                if found.verdict != "zero" or not tried:
                    tried.append(found)
                if tried[-1].verdict != "mismatch":
                    break
            groups += sorted(tried, key=lambda group: np.nan_to_num(group.error, nan=np.inf))[:1]
        return GradientReport(tuple(groups), tolerance)

    def check_against(self, exact: np.ndarray, jacobian: np.ndarray) -> GradientReport:
        """Compare `jacobian` with an `exact` one.

        A derivative that finite differences could not tell from zero counts as zero here too.
        """
        groups = list(self._groups())
        largest = max(scale * np.abs(exact[:, places]).max() for _, places, scale in groups)
        rounding = _ROUNDING * largest / _STEPS[0]
        checks = (
            _judged(name, at.size, jacobian[:, at], exact[:, at], rounding / scale, _TOLERANCE)
            for name, at, scale in groups
        )
        return GradientReport(tuple(checks), _TOLERANCE)

    def _slope(self, places: np.ndarray, direction: np.ndarray, step: float) -> np.ndarray:
        change = np.zeros_like(self.centre)
        change[places] = step * direction
        return (self._values(self.centre + change) - self._values(self.centre - change)) / (
            2 * step
        )


class ValuesAlone(Differentiated):
    """A function whose own Jacobian is never compiled, to check a Jacobian from elsewhere."""

    def __init__(self, function: Callable[[PyTree], PyTree], point: PyTree, mode: str) -> None:
        super().__init__(function, point, mode)
        self.compiled = quick_jit(self._values_twice)


class RowByRow(Differentiated):
    """A function with this many `results`, whose Jacobian is checked in parts, in reverse mode.

    Each call computes one row of the Jacobian, so a finite difference does not pay for all rows.
    The parts share their finite differences.
    """

    def __init__(self, function: Callable[[PyTree], PyTree], point: PyTree, results: int) -> None:
        super().__init__(function, point, "reverse")

        def row(vector: Array, weights: Array) -> tuple[Array, Array]:
            _, pull_back, values = jax.vjp(self._values_twice, vector, has_aux=True)
            return pull_back(weights)[0], values

        self._row, self._weights = jax.jit(row), np.eye(results)
        self.compiled = lambda point: self._row(point, self._weights[0])

    def _jacobian(self, rows: slice) -> np.ndarray:
        return np.stack([self._row(self.centre, weights)[0] for weights in self._weights[rows]])


def _judged(
    name: str, size: int, claimed: np.ndarray, true: np.ndarray, zero: float, tolerance: float
) -> GroupCheck:
    magnitude = float(np.max(np.abs([true, claimed])))
    if magnitude <= zero:
        return GroupCheck(name, size, magnitude, 0.0, "zero")
    error = float(np.abs(true - claimed).max() / magnitude)
    return GroupCheck(name, size, magnitude, error, "ok" if error <= tolerance else "mismatch")


def _directions(size: int, count: int | None) -> np.ndarray:
    """Return the directions to check, as rows.

    No entry of a random direction is near zero, so every derivative contributes to the check.
    """
    if count is None or size <= count:
        return np.eye(size)
    generator = np.random.default_rng(size)
    return generator.choice([-1, 1], (count, size)) * generator.uniform(0.5, 1, (count, size))
