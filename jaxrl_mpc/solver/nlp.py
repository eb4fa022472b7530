"""Solve a general nonlinear program."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxrl_mpc.solver.backends.dense import DenseProgram
from jaxrl_mpc.solver.closure import (
    as_scalar,
    as_vector,
    close,
    from_vector,
    numbers_as_arrays,
    with_default,
)
from jaxrl_mpc.solver.derivatives.regularity import Regularity
from jaxrl_mpc.solver.iteration.result import Start
from jaxrl_mpc.solver.options import SolverOptions, with_kernels
from jaxrl_mpc.solver.program import Units, as_bound, as_limits, bound_multipliers
from jaxrl_mpc.solver.solving import Carried, solve_program
from jaxrl_mpc.solver.status import describe
from jaxrl_mpc.xla.eager import quick_filter_jit

Function = Callable[[PyTree[Array], PyTree], PyTree[ArrayLike]]


class WarmStart(eqx.Module):
    """The last point of a solve, from which the next solve can start.

    A warm start that is not `valid`, such as one of all zeros, gives a cold start.
    """

    variables: Float[Array, " variables"]
    multipliers: Float[Array, " rows"]
    valid: Bool[Array, ""]
    units: Units | None = None
    carried: Carried = Carried()

    @staticmethod
    def cold(variables: int, constraints: int) -> "WarmStart":
        rows = 2 * variables + constraints
        return WarmStart(jnp.zeros(variables), jnp.zeros(rows), jnp.asarray(False))


class Solution(eqx.Module):
    """What `solve_nlp` returns. Its Lagrangian is L = f + y·eq + z·ineq.

    Attributes:
        x: The minimizer, shaped like `x0`.
        value: The objective at `x`.
        success: Whether the solve converged. If not, all derivatives are NaN.
        status: An integer that compares equal to a `Status`.
        iterations: The number of Newton steps, over all attempts.
        residual: The largest error in the optimality conditions, which the tolerance bounds.
        work: The number of linearizations and factorizations, which the `budget` limits.
        retried: Whether a warm start failed and a cold one followed.
        eq_multipliers: y, shaped like the result of `eq`.
        ineq_multipliers: z, shaped like the result of `ineq`.
        lower_multipliers: The multipliers of the lower bounds, shaped like `x`.
        upper_multipliers: The multipliers of the upper bounds, shaped like `x`.
        violations: How far "eq", "ineq" and "lower" are violated. It is zero where they hold.
        regularity: Whether the solution has a derivative, or None if that was not checked.
        warm_start: A start for the next solve of a problem of the same size.
    """

    x: PyTree
    value: Float[Array, ""]
    success: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    work: Int[Array, ""]
    retried: Bool[Array, ""]
    eq_multipliers: PyTree
    ineq_multipliers: PyTree
    lower_multipliers: PyTree
    upper_multipliers: PyTree
    violations: dict[str, PyTree]
    regularity: Regularity | None
    warm_start: WarmStart

    @property
    def message(self) -> str:
        """What happened, which constraints are violated and what to try. Read it outside `jit`."""
        return describe(self.status, self.violations, self.regularity)


def solve_nlp(
    objective: Function,
    x0: PyTree,
    params: PyTree = None,
    *,
    eq: Function | None = None,
    ineq: Function | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    warm_start: WarmStart | None = None,
    options: SolverOptions = SolverOptions(),  # noqa: B008 (frozen)
) -> Solution:
    """Minimize `objective(x, params)` subject to `eq` = 0, `ineq` ≤ 0 and `lower` ≤ x ≤ `upper`.

    It works under `jit`, `vmap` and `grad`.

    Args:
        objective: Returns one number. It must be twice differentiable, as must the constraints.
        x0: The starting point, an array or any pytree of arrays.
        params: Any pytree, which the functions get as their second argument.
        eq: `eq(x, params)` returns an array or a pytree of arrays, which must be zero.
        ineq: `ineq(x, params)` returns the same, which must be at most zero.
        lower: A number, or shaped like `x0`. `None`, infinity and 1e19 or more mean no bound.
        upper: The upper bounds, in the same form. Equal bounds fix a variable.
        warm_start: The `.warm_start` of an earlier solution.
        options: The tolerance, the iteration limit and the sensitivity method.
    """
    x0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x0, is_leaf=_is_number_list)
    if not any(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError("x0 holds no variables")
    box = _bound(lower, x0, -jnp.inf, "lower"), _bound(upper, x0, jnp.inf, "upper")
    params = numbers_as_arrays(params)
    return solve_checked(objective, eq, ineq, x0, params, *box, warm_start, options, False)


def _is_number_list(value: Any) -> bool:
    """Recognize a list such as `[1.0, 2.0]`, which means an array and not a pytree of scalars."""
    return isinstance(value, list) and all(isinstance(item, int | float) for item in value)


def _bound(bound: PyTree, x0: PyTree, default: float, name: str) -> Array:
    def broadcast(limit: Any, part: PyTree) -> PyTree:
        limit = with_default(limit, default)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(limit, leaf.shape), part)

    try:
        if isinstance(x0, jax.Array):
            return as_vector(broadcast(bound, x0))
        return as_vector(jax.tree.map(broadcast, bound, x0, is_leaf=lambda limit: limit is None))
    except (ValueError, TypeError) as error:
        shapes = jax.tree.map(jnp.shape, x0)
        raise ValueError(f"{name} must be a number or be shaped like x0, {shapes}") from error


@with_kernels
@quick_filter_jit
def solve_checked(
    objective: Function,
    eq: Function | None,
    ineq: Function | None,
    x0: PyTree,
    params: PyTree,
    lower: Array,
    upper: Array,
    warm_start: WarmStart | None,
    options: SolverOptions,
    well_scaled: bool,
) -> Solution:
    """Do the work of `solve_nlp`, on checked arguments and with the bounds as vectors.

    A `well_scaled` problem is not rescaled, so it compiles faster.
    """
    start, shapes, lower, upper = as_vector(x0), [], as_bound(lower), as_bound(upper)

    def functions(w: Array) -> tuple[Array, Array]:
        x = from_vector(w, x0)
        groups = [jnp.zeros(0) if rows is None else rows(x, params) for rows in (eq, ineq)]
        shapes[:] = jax.eval_shape(lambda: groups)
        rows = jnp.concatenate([as_vector(groups[0]), as_limits(as_vector(groups[1]))])
        return as_scalar(objective(x, params), "the objective"), rows

    closure, _ = close(functions, start)
    counts = [sum(leaf.size for leaf in jax.tree.leaves(group)) for group in shapes]
    program = DenseProgram(
        closure, jax.lax.stop_gradient(start), lower, upper, counts[0], counts[1], well_scaled
    )
    warm = warm_start and Start(
        warm_start.variables, warm_start.multipliers, warm_start.units, warm_start.valid
    )
    if warm and (warm.w.shape, warm.y.shape) != (start.shape, program.rows().present.shape):
        raise ValueError("the warm start comes from a problem of another size")
    solved = solve_program(
        program, warm, warm_start and warm_start.carried, options, assess_by_default=True
    )
    w, y, value, result = solved.w, solved.y, solved.value, solved.result
    below, _, broken = program.split(solved.violations)
    at_lower, at_upper, general = program.split(y)
    at_lower, at_upper = bound_multipliers(lower == upper, at_lower, at_upper)
    eq_multipliers, ineq_multipliers = from_vector(general, shapes)
    return Solution(
        x=from_vector(w, x0),
        value=value,
        success=result.success,
        status=result.status,
        iterations=result.iterations,
        residual=result.residual,
        work=result.work,
        retried=result.retried,
        eq_multipliers=eq_multipliers,
        ineq_multipliers=ineq_multipliers,
        lower_multipliers=from_vector(at_lower, x0),
        upper_multipliers=from_vector(at_upper, x0),
        violations={
            **dict(zip(("eq", "ineq"), from_vector(broken, shapes), strict=True)),
            "lower": from_vector(below, x0),
        },
        regularity=solved.regularity,
        warm_start=WarmStart(
            solved.start.w, solved.start.y, solved.start.valid, result.units, solved.carried
        ),
    )
