"""Check and time sensitivity methods on one function."""

import dataclasses
import importlib.util
import time
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrl_mpc.solver.derivatives import sensitivity
from jaxrl_mpc.solver.derivatives.gradient_check import Differentiated, GradientReport
from jaxrl_mpc.solver.derivatives.sensitivity import Sensitivity
from jaxrl_mpc.solver.options import SolverOptions

_REPEATS = 20


@dataclasses.dataclass(frozen=True)
class MethodResult:
    """`seconds` is the best time for the function and its Jacobian together."""

    method: Sensitivity
    check: GradientReport
    seconds: float
    compile_seconds: float

    @property
    def error(self) -> float:
        """The largest of the groups' errors, or NaN if any is."""
        return float(np.max([group.error for group in self.check.groups]))


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Prints as a table."""

    rows: tuple[MethodResult, ...]

    def __str__(self) -> str:
        width = max(len(repr(row.method)) for row in self.rows)
        lines = [f"{'method':{width}}    error  time (ms)  compile (s)"]
        lines += [
            f"{row.method!r:{width}}  {row.error:7.1e}  {1e3 * row.seconds:9.3f}  "
            f"{row.compile_seconds:11.1f}"
            for row in self.rows
        ]
        return "\n".join(lines)


def compare_sensitivities(
    function: Callable[[PyTree, SolverOptions], PyTree],
    point: PyTree,
    methods: Sequence[Sensitivity] | None = None,
    *,
    options: SolverOptions = SolverOptions(),  # noqa: B008 (frozen)
    mode: Literal["reverse", "forward"] = "reverse",
) -> Comparison:
    """Differentiate `function(point, options)` by each method, against central differences.

    Args:
        function: Hands `options` to its solves, and gives an array or a pytree of arrays.
        point: Any pytree. Its float arrays are varied.
        methods: By default all that are shipped.
        options: For the solves; each method takes the place of its sensitivity.
        mode: Which of JAX's modes of differentiation is used.

    Returns:
        A table to print. Each of its `.rows` has a `.method`, its relative `.error`, and the
        `.seconds` and `.compile_seconds` that it took.
    """
    if methods is None:
        shipped: list[Sensitivity] = [
            sensitivity.Lagrangian(),
            sensitivity.Structured(),
            sensitivity.Dense(),
            sensitivity.Smoothed(),
        ]
        if mode == "reverse" and importlib.util.find_spec("jaxopt"):
            shipped.append(sensitivity.Jaxopt())
        methods = shipped
    if not methods:
        raise ValueError("there are no methods to compare")

    def measure(method: Sensitivity) -> MethodResult:
        chosen = dataclasses.replace(options, sensitivity=method)
        subject = Differentiated(lambda point: function(point, chosen), point, mode)
        times = []
        for _ in range(1 + _REPEATS):
            start = time.perf_counter()
            jax.block_until_ready(subject.compiled(subject.centre))
            times.append(time.perf_counter() - start)
        return MethodResult(method, subject.check(), min(times), times[0] - min(times))

    return Comparison(tuple(map(measure, methods)))
