"""Which results of a function read which of its arguments.

That is read from the operations and not from values, so it holds in every branch.
"""

import contextlib
import functools
import operator
from collections.abc import Callable

import jax
import jax.core
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.xla.scalar.expansion import Expansion
from jaxrl_mpc.xla.scalar.graph import Graph, Node, operands_first

_MOST_OPERATIONS = 100_000


def dependence(
    function: Callable[[Float[Array, " n"]], Float[Array, " results"]],
    point: Float[Array, " n"],
    fold_constants: bool = False,
    expand_parameters: bool = False,
) -> Bool[np.ndarray, "results n"]:
    """Raises `UnsupportedError` if the function has no scalar form.

    `fold_constants` finds the zeros of a matrix that is computed from constants, but compiles each
    such operation. With `expand_parameters`, a parameter times a matrix keeps the matrix's zeros,
    but the parameters need a scalar form too.
    """
    traced, found = jax.make_jaxpr(function)(point), []

    def expand(point: Float[Array, " n"]) -> None:
        expansion = Expansion(Graph(_MOST_OPERATIONS))
        variables = expansion.expand(point)
        constants = [
            expansion.expand(constant)
            if expand_parameters and isinstance(constant, jax.core.Tracer)
            else constant
            for constant in traced.consts
        ]
        with jax.ensure_compile_time_eval() if fold_constants else contextlib.nullcontext():
            [results] = expansion.run(traced.jaxpr, [variables], constants)
        found.append(_reached(list(expansion.expand(results)), list(variables)))

    jax.eval_shape(expand, point)
    return found[0]


def _reached(results: list[Node], variables: list[Node]) -> Bool[np.ndarray, "results n"]:
    """A set of variables is the bits of an integer."""
    reached = {variable: 1 << place for place, variable in enumerate(variables)}
    for node in operands_first(results, lambda node: node.operands):
        if node.kind in ("final", "stacked"):
            reached[node] = -1  # What a loop reads is not followed.
        elif node not in reached:
            reached[node] = functools.reduce(
                operator.or_, (reached[operand] for operand in node.operands), 0
            )
    bits = [[reached[node] >> place & 1 for place in range(len(variables))] for node in results]
    return np.array(bits, bool).reshape(len(results), len(variables))
