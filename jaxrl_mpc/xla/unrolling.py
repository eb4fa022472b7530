"""Run a traced Runge–Kutta step with its loop over the stages written out.

As Diffrax traces it, that loop has no reverse mode, keeps the slopes in a buffer, and multiplies
them by the tableau's zeros too. Written out, the stages are a few sums that fuse with the model.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrl_mpc.xla.rewriting import run_equation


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
        return [[row if place == int(index) else own for place, own in enumerate(rows)]]
    if name == "dot_general" and isinstance(operands[1], list):
        pairs = zip(np.asarray(operands[0]).tolist(), operands[1], strict=True)
        terms = [row if weight == 1 else weight * row for weight, row in pairs if weight]
        return [functools.reduce(operator.add, terms) if terms else 0 * operands[1][0]]
    operands = [jnp.stack(own) if isinstance(own, list) else own for own in operands]
    if any(isinstance(own, jax.core.Tracer) for own in operands):
        return run_equation(equation, operands)
    with jax.ensure_compile_time_eval():
        return jax.device_get(run_equation(equation, operands))
