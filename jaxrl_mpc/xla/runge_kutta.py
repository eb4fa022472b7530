"""Two forms of a Runge–Kutta step that Diffrax has traced.

As traced, its loop over the stages has no reverse mode, keeps the slopes in a buffer, and
multiplies them by the tableau's zeros too. Written out, the stages are a few sums that fuse with
the model. If each stage builds on the last alone, they become trips of one loop, so that a CPU
compiles the model once and not for each stage.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float

from jaxrl_mpc.xla.batching import scan
from jaxrl_mpc.xla.rewriting import run_equation


class Stages(NamedTuple):
    """What each stage's slope adds to the end of the step, and to the next stage's point."""

    weights: Float[np.ndarray, " stages"]
    reaches: Float[np.ndarray, " stages"]


def find_stages(step: Any, call: str) -> Stages | None:
    """None unless each stage builds on the last alone. `step` has one more state than stages."""
    basis, points = np.eye(*step.in_avals[0].shape, dtype=step.in_avals[0].dtype), []

    def slope(point: np.ndarray) -> np.ndarray:
        points.append(point)
        return basis[len(points)]

    [end] = run_unrolled(step, [basis[0]], {call: slope})
    reaches = np.diagonal(points)[1:]
    if np.count_nonzero(np.array(points)[:, 1:]) > np.count_nonzero(reaches):
        return None
    return Stages(end[1 : len(points) + 1], np.append(reaches, 0))


def run_rolled(stages: Stages, change: Callable[[Array], Array], state: Array, steps: int) -> Array:
    """One loop over the stages of all steps."""

    def stage(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        (start, end, point), (weight, reach, last) = carry, row
        slope = change(point)
        end += weight * slope
        start = jnp.where(last > 0, end, start)
        return (start, end, start + reach * slope), None

    last = np.eye(len(stages.weights))[-1]
    rows = tuple(jnp.asarray(np.tile(column, steps), state.dtype) for column in (*stages, last))
    return scan(stage, (state, state, state), rows)[0][0]


def run_unrolled(
    program: Any, arguments: Sequence[Any], calls: Mapping[str, Callable[..., Any]]
) -> list[Any]:
    """Evaluate a closed jaxpr, with `calls` in place of the jitted functions of those names."""
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.constvars, program.consts, strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]

    for equation in _needed(jaxpr):
        results = _run(equation, read(equation.invars), calls)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _needed(jaxpr: Any) -> list[Any]:
    """Without what nothing reads, such as the error estimate."""
    read, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if read.intersection(map(id, equation.outvars)):
            read.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def _run(equation: Any, operands: list[Any], calls: Mapping[str, Any]) -> list[Any]:
    """A buffer is a list of its rows."""
    name, parameters = equation.primitive.name, equation.params
    if name == "jit" and parameters["name"] in calls:
        return [calls[parameters["name"]](*operands)]
    if name == "jit":
        return run_unrolled(parameters["jaxpr"], operands, calls)
    if name == "while":
        tested, fixed = parameters["cond_nconsts"], parameters["body_nconsts"]
        state = operands[tested + fixed :]
        while run_unrolled(parameters["cond_jaxpr"], operands[:tested] + state, calls)[0]:
            state = run_unrolled(parameters["body_jaxpr"], operands[tested:][:fixed] + state, calls)
        return state
    if name in ("copy", "nonbatchable", "unvmap_any"):
        return operands
    if name == "select_if_vmap":
        return [operands[1]]
    if name == "maybe_set":
        _, rows, row, index = operands
        return [[row if place == int(index) else kept for place, kept in enumerate(rows)]]
    if name == "dot_general" and isinstance(operands[1], list):
        pairs = zip(np.asarray(operands[0]).tolist(), operands[1], strict=True)
        terms = [row if weight == 1 else weight * row for weight, row in pairs if weight]
        return [functools.reduce(operator.add, terms) if terms else 0 * operands[1][0]]
    operands = [
        jnp.stack(operand) if isinstance(operand, list) else operand for operand in operands
    ]
    if any(isinstance(operand, jax.core.Tracer) for operand in operands):
        return run_equation(equation, operands)
    with jax.ensure_compile_time_eval():
        return jax.device_get(run_equation(equation, operands))
