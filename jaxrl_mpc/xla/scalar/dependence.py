"""Find the sparsity pattern of a function: which results depend on which arguments.

The pattern is read from the operations and not from values, so it holds in every branch. The
solver's derivatives and the banded Jacobians both get their sparsity from here.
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
    """The Jacobian's possible nonzeros. Raises `UnsupportedError` if there is no scalar form.

    `fold_constants` also finds the zeros of a matrix that is computed from constants, at the cost
    of compiling each such operation. With `expand_parameters`, a traced parameter times a matrix
    keeps the matrix's zeros, but all operations on the parameters then need a scalar form too.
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
    """The variables that each result depends on. Sets of variables are stored as bit masks."""
    reached = {variable: 1 << place for place, variable in enumerate(variables)}
    for node in operands_first(results, lambda node: node.operands):
        if node.kind in ("final", "stacked"):
            reached[node] = -1  # A loop's results are taken to depend on every variable.
        elif node not in reached:
            reached[node] = functools.reduce(
                operator.or_, (reached[operand] for operand in node.operands), 0
            )
    bits = [[reached[node] >> place & 1 for place in range(len(variables))] for node in results]
    return np.array(bits, bool).reshape(len(results), len(variables))
