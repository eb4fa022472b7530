"""A differentiable MPC layer from plain functions."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrl_mpc.solver.backends.link import Link
from jaxrl_mpc.solver.backends.shooting import ShootingProgram
from jaxrl_mpc.solver.closure import as_scalar, as_vector, close, from_vector, numbers_as_arrays
from jaxrl_mpc.solver.optimal_control import (
    ControlSolution,
    ControlWarmStart,
    require_shape,
    solve_shooting,
)
from jaxrl_mpc.solver.options import SolverOptions, require_float64, with_kernels


class _Functions(NamedTuple):
    step: Callable[[Array, Array, Any], Any]
    stage_cost: Callable[[Array, Array, Array, Any], Any]
    terminal_cost: Callable[[Array, Any], Any] | None
    ineq: Callable[[Array, Array, Any], PyTree] | None
    terminal_ineq: Callable[[Array, Any], PyTree] | None


def solve_ocp(
    step: Callable[[Array, Array, Any], Any],
    stage_cost: Callable[[Array, Array, Array, Any], Any],
    x0: Float[ArrayLike, " states"],
    params: PyTree = None,
    *,
    horizon: int,
    inputs: int,
    terminal_cost: Callable[[Array, Any], Any] | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    ineq: Callable[[Array, Array, Any], PyTree] | None = None,
    terminal_ineq: Callable[[Array, Any], PyTree] | None = None,
    guess: ArrayLike | None = None,
    warm_start: ControlWarmStart | None = None,
    options: SolverOptions = SolverOptions(),  # noqa: B008 (frozen)
) -> ControlSolution:
    """Solve a discrete-time optimal-control problem, in time linear in the horizon N.

        minimize    Σ stage_cost(x_k, u_k, k) + terminal_cost(x_N),    k = 0 … N − 1
        subject to  x_{k+1} = step(x_k, u_k),  lower ≤ u_k ≤ upper,  ineq(x_k, u_k) ≤ 0

    It works under `jit` and `vmap`. The plan and its value can be differentiated with respect to
    `x0`, `params`, the bounds and whatever the functions close over. Any consistent units will do.

    Args:
        step: `step(x, u, params)` gives the next state, of shape (states,).
        stage_cost: `stage_cost(x, u, k, params)` gives one number. `k` is a traced integer.
        x0: The present state, of shape (states,).
        params: Any pytree. New values of its arrays and floats do not compile again.
        horizon: The number of stages, N.
        inputs: The number of inputs; `u` has the shape (inputs,).
        terminal_cost: `terminal_cost(x, params)` gives one number.
        lower: A number, or of shape (inputs,) or (horizon, inputs). By default there is no bound.
        upper: Likewise.
        ineq: `ineq(x, u, params)` gives an array or a pytree of them. It holds from x_0 to x_{N−1},
            so an `x0` that breaks it whatever the input makes the problem infeasible.
        terminal_ineq: `terminal_ineq(x, params)` ≤ 0 holds for x_N.
        guess: The inputs of a cold start, shaped like a bound. By default zeros, within the bounds.
        warm_start: The `.warm_start` of an earlier solution.
        options: The tolerance, the iteration limit and the sensitivity method.

    Returns:
        The plan: `.inputs` u_0 … u_{N−1}, `.states` x_1 … x_N, `.value`, `.success`, `.status`,
        `.message` and `.warm_start`.
    """
    require_float64()
    for name, count in (("horizon", horizon), ("inputs", inputs)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number from 1, not {count!r}")
    x0, shape = jnp.asarray(x0, float), (int(horizon), int(inputs))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"x0 must be a vector, not of shape {x0.shape}: use jax.vmap for a batch")

    def per_stage(name: str, given: ArrayLike | None, default: float) -> Array:
        values = jnp.asarray(default if given is None else given, float)
        try:
            return jnp.broadcast_to(values, shape)
        except ValueError:
            raise ValueError(
                f"{name} must be a number or have shape {shape[1:]} or {shape}, not {values.shape}"
            ) from None

    return _solve(
        _Functions(step, stage_cost, terminal_cost, ineq, terminal_ineq),
        x0,
        numbers_as_arrays(params),
        per_stage("lower", lower, -math.inf),
        per_stage("upper", upper, math.inf),
        per_stage("guess", guess, 0.0),
        warm_start,
        options,
    )


@with_kernels
@eqx.filter_jit
def _solve(
    functions: _Functions,
    x0: Array,
    params: PyTree,
    lower: Array,
    upper: Array,
    guess: Array,
    warm_start: ControlWarmStart | None,
    options: SolverOptions,
) -> ControlSolution:
    step, stage_cost, terminal_cost, ineq, terminal_ineq = functions
    horizon, u, k, shapes = len(guess), guess[0], jnp.zeros((), int), {}

    def rows(name: str, function: Callable[..., PyTree] | None, *arguments: Array) -> Array:
        found = jnp.zeros(0) if function is None else function(*arguments, params)
        shapes[name] = jax.eval_shape(lambda: found)
        return as_vector(found)

    def stage(before: Array, u: Array, k: Array) -> Array:
        cost = as_scalar(stage_cost(before[: x0.size], u, k, params), "stage_cost")
        return jnp.append(cost, rows("ineq", ineq, before[: x0.size], u))

    def at_end(x: Array) -> Array:
        cost = 0.0 if terminal_cost is None else terminal_cost(x, params)
        return as_scalar(cost, "terminal_cost")

    def end_rows(x: Array, _: Array, k: Array) -> Array:
        return rows("terminal_ineq", terminal_ineq, x)

    advance, reached = close(lambda x, u, _: jnp.asarray(step(x, u, params), float), x0, u, k)
    require_shape("the result of step", reached.shape, x0.shape)
    link, results = close(stage, jnp.append(x0, u), u, k)
    limits, terminal_rows = close(end_rows, x0, u, k)
    applies = np.ones((horizon, terminal_rows.size + results.size - 1), bool)
    applies[:-1, : terminal_rows.size] = False
    no_cost = (
        close(lambda *_: jnp.zeros(()), x0, u, k)[0],
        close(lambda *_: jnp.zeros(()), u, u, k)[0],
    )
    program = ShootingProgram(
        step=advance,
        stage_cost=no_cost[0],
        input_cost=no_cost[1],
        terminal_cost=close(at_end, x0)[0],
        limits=limits,
        link=Link(link, results.size - 1, x0.size + u.size),
        first_state=x0,
        previous_input=jnp.zeros_like(u),
        guess=jax.lax.stop_gradient(guess),
        lower=lower,
        upper=upper,
        penalty=jnp.zeros((horizon, 0)),
        applies=jnp.asarray(applies),
        blocks=(0,) * (x0.size + u.size),
        well_scaled=False,
    )

    def named(violations: Array) -> dict[str, PyTree]:
        at_end, at_stages = jnp.split(violations, [terminal_rows.size], axis=1)
        return {
            "ineq": jax.vmap(lambda own: from_vector(own, shapes["ineq"]))(at_stages),
            "terminal_ineq": from_vector(at_end[-1], shapes["terminal_ineq"]),
        }

    return solve_shooting(program, warm_start, options, named)
