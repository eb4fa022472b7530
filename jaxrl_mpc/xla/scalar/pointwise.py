"""One loop that applies a scalar function with many results to every element."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array


def pointwise(function: Callable[..., Sequence[Array]], arrays: Sequence[Array]) -> list[Array]:
    """Apply the function elementwise. The arrays and the results are floats of one shape."""
    body = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((), a.dtype) for a in arrays))
    return _pointwise.bind(*arrays, body=body)


def _vectorized(*arrays: Array, body: Any) -> list[Array]:
    results = jax.vmap(core.jaxpr_as_fun(body))(*(array.ravel() for array in arrays))
    return [result.reshape(arrays[0].shape) for result in results]


def _as_one_loop(*arrays: Array, body: Any) -> list[Array]:
    """Use a reduction over windows of one element, the only such loop that XLA does not split.

    A reduction needs as many operands as results, so the shorter list is padded.
    """
    shape, count = arrays[0].shape, len(body.out_avals)
    width = max(len(arrays), count)

    def combine(initial: Sequence[Array], elements: Sequence[Array]) -> tuple[Array, ...]:
        return (*core.jaxpr_as_fun(body)(*elements[: len(arrays)]), *initial[count:])

    if width == 1:
        return _vectorized(*arrays, body=body)
    operands, window = (*arrays, *arrays[:1] * (width - len(arrays))), (1,) * len(shape)
    return jax.lax.reduce_window(operands, (0.0,) * width, combine, window, window, "VALID")[:count]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, body: Any) -> tuple[Any, list[int]]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    leading = [
        jnp.broadcast_to(array, (size, *array.shape))
        if axis is None
        else jnp.moveaxis(array, axis, 0)
        for array, axis in pairs
    ]
    results = _pointwise.bind(*leading, body=body)
    return results, [0] * len(results)


_pointwise = core.Primitive("jaxrl_mpc_pointwise")
_pointwise.multiple_results = True
_pointwise.def_impl(_vectorized)
_pointwise.def_abstract_eval(lambda first, *_, body: [first] * len(body.out_avals))
mlir.register_lowering(_pointwise, mlir.lower_fun(_vectorized))
for _platform in ("cpu", "cuda", "rocm"):
    mlir.register_lowering(_pointwise, mlir.lower_fun(_as_one_loop), platform=_platform)
batching.primitive_batchers[_pointwise] = _batch
