"""Check and time sensitivity methods on one function."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from jaxtyping import PyTree

from jaxrl_mpc.solver.derivatives.gradient_check import GradientReport, ValuesAlone
from jaxrl_mpc.solver.derivatives.methods import METHODS
from jaxrl_mpc.solver.derivatives.sensitivity import Jaxopt, Lagrangian, Sensitivity
from jaxrl_mpc.solver.derivatives.timing import TimedJacobian
from jaxrl_mpc.solver.options import SolverOptions

_ROUNDS = 15


@dataclasses.dataclass(frozen=True)
class MethodResult:
    """One row of a comparison.

    Attributes:
        method: The sensitivity method.
        check: The method's errors, for each array of the point.
        seconds: The best time of a call for the function and its Jacobian together.
        derivative_seconds: The median time of the Jacobian alone, in compiled code.
        derivative_spread: Half the distance between the quartiles of that time.
        compile_seconds: The time of the first call.
    """

    method: Sensitivity
    check: GradientReport
    seconds: float
    derivative_seconds: float
    derivative_spread: float
    compile_seconds: float

    @property
    def error(self) -> float:
        """The largest of the groups' errors, or NaN if any is."""
        return float(np.max([group.error for group in self.check.groups]))


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The result of `compare_sensitivities`, which prints as a table."""

    rows: tuple[MethodResult, ...]

    def __str__(self) -> str:
        width = max(len("method"), *(len(repr(row.method)) for row in self.rows))
        lines = [f"{'method':{width}}    error      derivative (ms)  with solves (ms)  compile (s)"]
        lines += [
            f"{row.method!r:{width}}  {row.error:7.1e}  {1e3 * row.derivative_seconds:9.4f} ± "
            f"{1e3 * row.derivative_spread:7.4f}  {1e3 * row.seconds:16.3f}  "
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
    reference: Sensitivity | None = None,
) -> Comparison:
    """Differentiate `function(point, options)` by each method, and measure its error and time.

    Args:
        function: Passes `options` to its solves, and returns an array or a pytree of arrays.
        point: Any pytree. Its float arrays are varied.
        methods: The methods to compare. By default all built-in ones, with `Jaxopt` if it can run.
        options: The options of the solves. Each method in turn replaces their `sensitivity`.
        mode: Which of JAX's modes of differentiation is used.
        reference: An exact method, such as `Dense()`, against which the errors are measured. By
            default the reference is central differences, which are accurate to about 1e-8.

    Returns:
        A table to print. Each of its `.rows` has a `.method`, its relative `.error`, the
        `.derivative_seconds` with their `.derivative_spread`, the `.seconds` with the solves, and
        the `.compile_seconds`.
    """
    if methods is None:
        has_jaxopt = mode == "reverse" and importlib.util.find_spec("jaxopt")
        methods = [kind() for kind in METHODS.values() if kind is not Jaxopt or has_jaxopt]
    if not methods:
        raise ValueError("there are no methods to compare")

    def with_method(method: Sensitivity, **changes: int) -> ValuesAlone:
        chosen = dataclasses.replace(options, sensitivity=method, **changes)
        return ValuesAlone(lambda point: function(point, chosen), point, mode)

    plain, timed = with_method(Lagrangian()), {}
    every: list[Sensitivity] = [*methods, reference or methods[0]]
    for method in dict.fromkeys(every):
        timed[method] = TimedJacobian(
            with_method(method).with_jacobian, plain.compiled, plain.centre
        )
    if reference is None:
        # The finite differences need iterations, or each perturbed solve would stay at its start.
        iterating = with_method(Lagrangian(), max_iterations=SolverOptions().max_iterations)
        judge = (plain if options.max_iterations else iterating).check
    elif np.all(np.isfinite(exact := timed[reference].jacobian)):
        judge = functools.partial(plain.check_against, exact)
    else:
        raise ValueError(
            f"the reference {reference!r} gives no finite derivative: a solve failed, or its "
            "solution is not regular"
        )

    # The methods take turns, so that a drift in the machine's speed affects them all alike.
    rounds = np.array([[timed[method].measure() for method in methods] for _ in range(_ROUNDS)])
    low, median, high = np.percentile(rounds[..., 1], [25, 50, 75], axis=0)
    times = np.transpose([rounds[..., 0].min(axis=0), median, (high - low) / 2]).tolist()
    results = []
    for method, (seconds, derivative, spread) in zip(methods, times, strict=True):
        check, compiling = judge(jacobian=timed[method].jacobian), timed[method].compile_seconds
        results.append(MethodResult(method, check, seconds, derivative, spread, compiling))
    return Comparison(tuple(results))
