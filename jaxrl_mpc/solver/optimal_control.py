"""Optimal control in the form of the ENMPC and the estimator: well scaled, and in blocks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxrl_mpc.solver.closure import as_scalar, as_vector, numbers_as_arrays
from jaxrl_mpc.solver.options import SolverOptions, with_kernels
from jaxrl_mpc.solver.transcription import (
    Constraint,
    ControlSolution,
    ControlWarmStart,
    Stages,
    require_shape,
    solve_stages,
    with_first_input,
)
from jaxrl_mpc.xla.eager import quick_filter_jit, traced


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
    stage_cost: Callable[[Array, Array, Array, PyTree], Array]  # (x_{k+1}, u_k, k)
    input_cost: Callable[[Array, Array, Array, PyTree], Array]  # (u_k, u_{k−1}, k)
    terminal_cost: Callable[[Array, PyTree], Array]  # (x_N)
    soft_limits: Callable[..., Array]  # (x_{k+1}, u_k) ≤ 0, or pay the penalty
    input_limits: Callable[..., Array]  # (u_k) ≤ 0
    state_blocks: tuple[int, ...]
    input_blocks: tuple[int, ...]
    move_limits: Callable[[Array, Array, Array, PyTree], Array] | None = (
        None  # (u_k, u_{k−1}, k) ≤ 0
    )
    time_varying: bool = False

    def __post_init__(self) -> None:
        if self.horizon < 1:
            raise ValueError(f"the horizon must be at least 1, not {self.horizon}")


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
    first_input = previous_input if first_input is None else first_input
    given = x0, previous_input, lower, upper, penalty, first_input
    arrays: Any = [jnp.asarray(value, float) for value in given]
    arrays += [jnp.asarray(fix_first, bool), warm_start, options]
    check_penalty(penalty)
    return _solve(problem, numbers_as_arrays(params), *arrays)


def check_penalty(penalty: ArrayLike) -> None:
    if not traced(penalty) and np.any(np.asarray(penalty) < 0):
        raise ValueError("a penalty cannot be negative")


@with_kernels
@quick_filter_jit
def _solve(
    problem: ControlProblem,
    params: PyTree,
    x: Array,
    u: Array,
    lower: Array,
    upper: Array,
    penalty: Array,
    first_input: Array,
    fix_first: Array,
    warm_start: ControlWarmStart | None,
    options: SolverOptions,
) -> ControlSolution:
    require_shape("x0", x.shape, (len(problem.state_blocks),))
    inputs = {"previous_input": u, "lower": lower, "upper": upper, "first_input": first_input}
    for name, value in inputs.items():
        require_shape(name, value.shape, (len(problem.input_blocks),))

    def cost(name: str) -> Callable[..., Array]:
        return lambda *args: as_scalar(getattr(problem, name)(*args, params), name)

    def last(k: Array) -> tuple[Any, ...]:
        return (k, params) if problem.time_varying else (params,)

    def soft_limits(x: Array, u: Array, k: Array) -> Array:
        rows = as_vector(problem.soft_limits(x, u, *last(k)))
        require_shape("penalty", penalty.shape, (problem.horizon, rows.size))
        return rows

    hard = jnp.where(fix_first & (np.arange(problem.horizon) == 0)[:, None], 0.0, jnp.inf)
    constraints = {
        "soft_limits": Constraint(soft_limits, "next state", penalty),
        "input_limits": Constraint(
            lambda _, u, k: as_vector(problem.input_limits(u, *last(k))), "next state", hard
        ),
    }
    if (moves := problem.move_limits) is not None:
        constraints["move_limits"] = Constraint(
            lambda before, u, k: as_vector(moves(u, before, k, params)), "last input", hard
        )
    stages = Stages(
        lambda x, u, k: problem.step(x, u, *last(k)),
        constraints,
        blocks=tuple(map(int, (*problem.state_blocks, *problem.input_blocks))),
        arrival_cost=cost("stage_cost"),
        move_cost=cost("input_cost"),
        terminal_cost=cost("terminal_cost"),
        well_scaled=True,
        soft=penalty.shape[-1] if penalty.ndim else 0,
    )
    guess, lower, upper = (jnp.tile(own, (problem.horizon, 1)) for own in (u, lower, upper))
    bounds = with_first_input((lower, upper), first_input, fix_first)
    plan = solve_stages(stages, x, u, guess, bounds, warm_start, options)
    return dataclasses.replace(plan, multipliers=None)
