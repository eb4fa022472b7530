"""Solve a discrete-time optimal-control problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxrl_mpc.solver.backends.link import Link
from jaxrl_mpc.solver.backends.shooting import ShootingProgram
from jaxrl_mpc.solver.closure import as_scalar, as_vector, close, numbers_as_arrays
from jaxrl_mpc.solver.derivatives.regularity import Regularity
from jaxrl_mpc.solver.options import SolverOptions, require_float64, with_kernels
from jaxrl_mpc.solver.solving import solve_program
from jaxrl_mpc.solver.status import describe, require_single
from jaxrl_mpc.xla.eager import traced


@dataclasses.dataclass(frozen=True)
class ControlProblem:
    """The functions of stages k = 0 … horizon − 1. Each takes the parameters last.

    `step` and `stage_cost` must be separable over the blocks, which number each state and input:
    their derivatives then need only as many directions as the largest block has members.

    With `time_varying`, `step`, `soft_limits` and `input_limits` take k before the parameters, as
    the costs and `move_limits` always do. A warm start counts the move limits among its limits.

    The states, inputs and costs should be of ordinary size: to save time, they are not rescaled.
    """

    horizon: int
    step: Callable[..., Array]  # (x_k, u_k) → x_{k+1}
    stage_cost: Callable[[Array, Array, Array, Any], Array]  # (x_{k+1}, u_k, k)
    input_cost: Callable[[Array, Array, Array, Any], Array]  # (u_k, u_{k−1}, k)
    terminal_cost: Callable[[Array, Any], Array]  # (x_N)
    soft_limits: Callable[..., Array]  # (x_{k+1}, u_k) ≤ 0, or pay the penalty
    input_limits: Callable[..., Array]  # (u_k) ≤ 0
    state_blocks: tuple[int, ...]
    input_blocks: tuple[int, ...]
    move_limits: Callable[[Array, Array, Array, Any], Array] | None = None  # (u_k, u_{k−1}, k) ≤ 0
    time_varying: bool = False

    def __post_init__(self) -> None:
        if self.horizon < 1:
            raise ValueError(f"the horizon must be at least 1, not {self.horizon}")


class ControlWarmStart(eqx.Module):
    """Where a solve ended. One that is not `valid`, such as all zeros, gives a cold start."""

    variables: Float[Array, "horizon states+inputs"]
    multipliers: tuple[Float[Array, "horizon _"], ...]
    valid: Bool[Array, ""]

    @staticmethod
    def cold(horizon: int, states: int, inputs: int, limits: int) -> "ControlWarmStart":
        multipliers = tuple(jnp.zeros((horizon, n)) for n in (states, inputs, inputs, limits))
        variables = jnp.zeros((horizon, states + inputs))
        return ControlWarmStart(variables, multipliers, jnp.asarray(False))


class ControlSolution(eqx.Module):
    """A plan over the horizon.

    Attributes:
        inputs: u_0 … u_{N−1}, of shape (horizon, inputs).
        states: x_1 … x_N, of shape (horizon, states). The given x_0 is not repeated.
        value: The minimal cost, with the penalties of any soft limits.
        success: Whether the status is `Status.CONVERGED`.
        status: A `Status`, as an integer.
        iterations: The steps of all attempts.
        retried: Whether a warm start failed, and the solve began again cold.
        violations: By name, how far the hard constraints are broken at each stage.
        regularity: Whether the derivative exists, if the options ask for that check.
        warm_start: For the next solve.
    """

    inputs: Float[Array, "horizon inputs"]
    states: Float[Array, "horizon states"]
    value: Float[Array, ""]
    success: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    retried: Bool[Array, ""]
    violations: dict[str, Float[Array, "horizon _"]]  # of the hard rows; zero where they hold
    regularity: Regularity | None
    warm_start: ControlWarmStart

    @property
    def message(self) -> str:
        """What happened, which constraints are violated and what to try. Not under `jit`."""
        require_single(self.status)
        warnings = [] if self.regularity is None else self.regularity.warnings()
        return describe(self.status, self.violations, warnings)


def solve_control(
    problem: ControlProblem,
    params: PyTree,
    x0: Float[ArrayLike, " states"],
    previous_input: Float[ArrayLike, " inputs"],
    *,
    lower: Float[ArrayLike, " inputs"],
    upper: Float[ArrayLike, " inputs"],
    penalty: Float[ArrayLike, "horizon soft"],
    first_input: Float[ArrayLike, " inputs"] | None = None,
    fix_first: Bool[ArrayLike, ""] = False,
    warm_start: ControlWarmStart | None = None,
    options: SolverOptions = SolverOptions(),  # noqa: B008 (frozen)
) -> ControlSolution:
    """Minimize the sum of the costs and penalties from the state `x0`.

    Where `fix_first` is true, which may be traced, u_0 is `first_input` and free of all limits.
    """
    require_float64()
    first_input = previous_input if first_input is None else first_input
    given = x0, previous_input, lower, upper, penalty, first_input
    arrays = [jnp.asarray(value, float) for value in given]
    fix_first = jnp.asarray(fix_first, bool)
    check_penalty(penalty)
    return _solve(problem, numbers_as_arrays(params), *arrays, fix_first, warm_start, options)


def check_penalty(penalty: ArrayLike) -> None:
    if not traced(penalty) and np.any(np.asarray(penalty) < 0):
        raise ValueError("a penalty cannot be negative")


def require_shape(name: str, found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise ValueError(f"{name} must have shape {expected}, not {found}")


def _shooting_program(
    problem: ControlProblem,
    params: PyTree,
    x: Array,
    u: Array,
    lower: Array,
    upper: Array,
    penalty: Array,
    first_input: Array,
    fix_first: Array,
) -> ShootingProgram:
    require_shape("x0", x.shape, (len(problem.state_blocks),))
    inputs = {"previous_input": u, "lower": lower, "upper": upper, "first_input": first_input}
    for name, value in inputs.items():
        require_shape(name, value.shape, (len(problem.input_blocks),))
    k, counts = jnp.zeros((), int), []

    def cost(name: str, *examples: Array) -> Any:
        function = getattr(problem, name)
        return close(lambda *args: as_scalar(function(*args, params), name), *examples)[0]

    def last(k: Array) -> tuple[Any, ...]:
        return (k, params) if problem.time_varying else (params,)

    def limits(x: Array, u: Array, k: Array) -> Array:
        groups = problem.soft_limits(x, u, *last(k)), problem.input_limits(u, *last(k))
        counts[:] = [as_vector(group).size for group in groups]
        return as_vector(groups)

    def moves(before: Array, u: Array, k: Array) -> Array:
        assert problem.move_limits is not None
        return as_vector([0.0, problem.move_limits(u, before, k, params)])

    link = None
    if problem.move_limits is not None:
        function, results = close(moves, u, u, k)
        link = Link(function, results.size - 1, u.size) if results.size > 1 else None
    step, reached = close(lambda x, u, k: jnp.asarray(problem.step(x, u, *last(k)), float), x, u, k)
    require_shape("the result of step", reached.shape, x.shape)
    all_limits, _ = close(limits, x, u, k)
    require_shape("penalty", penalty.shape, (problem.horizon, counts[0]))
    fixed = (fix_first & (jnp.arange(problem.horizon) == 0))[:, None]
    return ShootingProgram(
        step=step,
        stage_cost=cost("stage_cost", x, u, k),
        input_cost=cost("input_cost", u, u, k),
        terminal_cost=cost("terminal_cost", x),
        limits=all_limits,
        link=link,
        first_state=x,
        previous_input=u,
        guess=jnp.broadcast_to(jax.lax.stop_gradient(u), (problem.horizon, u.size)),
        lower=jnp.where(fixed, first_input[None], lower[None]),
        upper=jnp.where(fixed, first_input[None], upper[None]),
        penalty=penalty,
        applies=jnp.broadcast_to(~fixed, (problem.horizon, counts[1] + (link.rows if link else 0))),
        blocks=tuple(map(int, (*problem.state_blocks, *problem.input_blocks))),
        well_scaled=True,
    )


@with_kernels
@eqx.filter_jit
def _solve(problem: ControlProblem, params: PyTree, *given: Any) -> ControlSolution:
    *arrays, warm, options = given
    program = _shooting_program(problem, params, *arrays)

    def named(limits: Array) -> dict[str, Array]:
        soft, hard, moves = jnp.split(
            limits, [program.penalty.shape[1], limits.shape[1] - program.linking], axis=1
        )
        return {"soft_limits": soft, "input_limits": hard} | (
            {"move_limits": moves} if program.linking else {}
        )

    return solve_shooting(program, warm, options, named)


def solve_shooting(
    program: ShootingProgram,
    warm: ControlWarmStart | None,
    options: SolverOptions,
    named: Callable[[Array], dict[str, Any]],
) -> ControlSolution:
    """`named` gives the limits' violations the names that the user knows."""
    state_count, input_count, _, limit_count = program.row_widths
    cold = ControlWarmStart.cold(program.horizon, state_count, input_count, limit_count)
    warm = warm or cold
    if [a.shape for a in jax.tree.leaves(warm)] != [a.shape for a in jax.tree.leaves(cold)]:
        raise ValueError("the warm start comes from a problem of another size")
    begin = warm.variables.ravel(), as_vector(warm.multipliers), warm.valid
    solved = solve_program(program, begin, options, assess_by_default=False)
    defects, below, _, limits = program.split(solved.violations)
    (states, inputs), (w, y), result = program.unpack(solved.w), solved.start, solved.result
    return ControlSolution(
        inputs=inputs,
        states=states,
        value=solved.value,
        success=result.success,
        status=result.status,
        iterations=result.iterations,
        retried=result.retried,
        violations={"step": defects, "lower": below, **named(limits)},
        regularity=solved.regularity,
        warm_start=ControlWarmStart(
            w.reshape(cold.variables.shape), tuple(program.split(y)), result.success
        ),
    )
