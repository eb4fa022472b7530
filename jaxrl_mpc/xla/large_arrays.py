"""Faster forms of two operations that XLA's CPU back end runs slowly on large arrays.

XLA hands a large sum to a library, which takes longer than a product with a vector of ones. It also
fails to vectorize a loop that contains a `pad`. Reverse derivatives are full of both.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxrl_mpc.xla.reductions import LIBRARY_REDUCTION, shared
from jaxrl_mpc.xla.rewriting import Rewrite, as_equation, run_equation


def _is_slow(equation: Any) -> bool:
    if equation.primitive.name not in ("pad", "reduce_sum"):
        return False
    shape = equation.invars[0].aval.shape
    last = (len(shape) - 1,)
    return math.prod(shape) >= LIBRARY_REDUCTION and equation.params.get("axes", last) == last


def _faster(equation: Any, _: list[bool]) -> Any:
    def run(values: Array, *others: Array) -> Any:
        if equation.primitive.name == "pad":
            return shared(run_equation(equation, [values, *others]))
        *rest, size = values.shape
        return (values.reshape(-1, size) @ jnp.ones(size, values.dtype)).reshape(rest)

    return as_equation(run, [operand.aval for operand in equation.invars])


FOR_LARGE_ARRAYS = Rewrite(_is_slow, _faster)
