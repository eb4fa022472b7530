"""A loop of kernels as one native function.

Before version 0.12, XLA's CPU runtime launches each operation of such a loop by itself, which costs
more than the arithmetic. Later versions join them of their own accord.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array

Result = TypeVar("Result")


def as_native(function: Callable[[], Result]) -> Result:
    """`function()`, which must call no library. It has no derivative."""
    if jax.__version_info__ >= (0, 12):
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.structure(shapes).unflatten(_native.bind(*traced.consts, body=traced.jaxpr))


def _plain(*arrays: Array, body: Any) -> list[Array]:
    return jax.core.eval_jaxpr(body, arrays)


def _marked(*arrays: Array, body: Any) -> list[Any]:
    # XLA aborts on such a call if it ignores an argument. So it returns a piece of each, and a
    # barrier keeps constants from being folded into it.
    def call(*arrays: Array) -> tuple[list[Array], list[Array]]:
        return _plain(*arrays, body=body), [own[(0,) * own.ndim] for own in arrays if own.size]

    (first, *rest), _ = jax.jit(call)(*jax.lax.optimization_barrier(arrays))
    # Marking one result marks the call that produces them all.
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, body: Any) -> tuple[Any, list[int]]:
    results = jax.vmap(lambda *own: _plain(*own, body=body), tuple(axes))(*arrays)
    return results, [0] * len(results)


_native = core.Primitive("jaxrl_mpc_native")
_native.multiple_results = True
_native.def_impl(_plain)
_native.def_abstract_eval(lambda *_, body: [result.aval for result in body.outvars])
mlir.register_lowering(_native, mlir.lower_fun(_plain))
mlir.register_lowering(_native, mlir.lower_fun(_marked), platform="cpu")
batching.primitive_batchers[_native] = _batch
