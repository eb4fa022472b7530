"""Compute some results of a function now, and the others only if they turn out to be needed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend import core

from jaxrl_mpc.xla.rewriting import run_equations

Early = TypeVar("Early")
Late = TypeVar("Late")


def deferred(function: Callable[[], tuple[Early, Late]]) -> tuple[Early, Callable[[], Late]]:
    """The function's first result, and a function that computes its second result on demand.

    The second computation reuses the intermediate values of the first. A loop or a `jit` call
    within the function is not split: it runs whole as soon as any of its results is needed.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    early, late = map(jax.tree.structure, shapes)
    jaxpr, values = traced.jaxpr, dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    first = _computed(jaxpr, jaxpr.outvars[: early.num_leaves], values)
    rest = jaxpr.outvars[early.num_leaves :]
    return early.unflatten(first), lambda: late.unflatten(_computed(jaxpr, rest, dict(values)))


def _computed(jaxpr: Any, wanted: list[Any], values: dict[Any, Any]) -> list[Any]:
    """The `wanted` variables. Any equation that this has to run adds its results to `values`."""

    def is_missing(variable: Any) -> bool:
        return not isinstance(variable, core.Literal) and variable not in values

    needed, equations = set(filter(is_missing, wanted)), []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(filter(is_missing, equation.invars))
            equations.insert(0, equation)
    values |= run_equations(equations, values)
    return [
        variable.val if isinstance(variable, core.Literal) else values[variable]
        for variable in wanted
    ]
