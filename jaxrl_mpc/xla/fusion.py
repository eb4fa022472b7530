"""Compile a function of small arrays to a single CPU kernel.

XLA's CPU runtime launches each fused operation separately, which on arrays of a few dozen numbers
costs more than the arithmetic. A call marked `xla_cpu_small_call` becomes one native function
instead, loops included. The mark is set while lowering, when the platform and the final operations
are known, so other devices and functions that need a library call are left as they are.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# For each `vmap` around the function, innermost first: its size and which arguments it maps.
Batches = tuple[tuple[int, tuple[bool, ...]], ...]

# From these sizes on, XLA hands a reduction or a matrix product to a library.
LIBRARY_REDUCTION = 4096
LIBRARY_PRODUCT = 8

# What XLA can emit without its runtime. LAPACK, scatter, sort, callbacks and collectives are not.
_INLINE_OPERATIONS = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_linear_solve custom_vjp_call div dot_general dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le log log1p logistic lt lt_to le_to max min mul ne neg nextafter not or pad pow
    random_bits random_fold_in random_seed random_split random_unwrap random_wrap reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem remat2 reshape rev round rsqrt scan
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    one_minus_square optimization_barrier reduce unvmap_any nonbatchable select_if_vmap
    jaxrl_mpc_fused jaxrl_mpc_opaque jaxrl_mpc_pointwise jaxrl_mpc_nan_unless_zero""".split()  # noqa: SIM905
)


def fuse(function: Function) -> Function:
    """The same function, as one CPU kernel where that is possible. It returns arrays only.

    Under `vmap` the CPU runs the members one after another, so each stops when it is done.
    """

    def fused(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        body = jax.make_jaxpr(lambda *consts: jax.core.eval_jaxpr(traced.jaxpr, consts))
        results = _fused.bind(*traced.consts, body=body(*traced.consts), batches=())
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(Function, fused)


def fusion_boundary(value: Array) -> Array:
    """The same integer, through an operation that keeps the loops around it from being fused.

    XLA takes a kernel for a cheap operation, and would make one function of a whole simulation with
    all its solves. That runs no faster, and LLVM compiles it slowly and on one core.
    """
    return jax.lax.sort(jnp.stack([value, jnp.iinfo(value.dtype).max]))[0]


def obstacles(jaxpr: Any) -> set[str]:
    """What keeps a jaxpr from being one kernel."""
    found = set()
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        shapes = [getattr(operand.aval, "shape", ()) for operand in equation.invars]
        if name not in _INLINE_OPERATIONS:
            found.add(name)
        elif name.startswith(("reduce", "arg")) and math.prod(shapes[0]) >= LIBRARY_REDUCTION:
            found.add(f"{name} of {shapes[0]}")
        elif name == "dot_general" and _is_library_product(shapes, equation.params):
            found.add(f"product of {shapes[0]} and {shapes[1]}")
        for inner in core.jaxprs_in_params(equation.params):
            found |= obstacles(inner)
    return found


def _is_library_product(shapes: list[tuple[int, ...]], params: dict[str, Any]) -> bool:
    (summed, _), (batch, _) = params["dimension_numbers"]
    depth = math.prod(shapes[0][axis] for axis in summed)
    shared = max(1, depth * math.prod(shapes[0][axis] for axis in batch))
    rows, columns = (math.prod(shape) // shared for shape in shapes)
    if min(rows, columns, depth) == 1:
        # These may turn into reductions.
        return shared * rows * columns >= LIBRARY_REDUCTION
    return max(rows, columns, depth) >= LIBRARY_PRODUCT


def _vectorized(*args: Any, body: Any, batches: Batches) -> Sequence[Any]:
    function = core.jaxpr_as_fun(body)
    for _, mapped in batches:
        function = jax.vmap(function, tuple(0 if flag else None for flag in mapped))
    return function(*args)


def _as_kernel(*args: Any, body: Any, batches: Batches) -> Sequence[Any]:
    if batches:

        def member(index: Any) -> Sequence[Any]:
            own = (a[index] if flag else a for a, flag in zip(args, batches[-1][1], strict=True))
            return _fused.bind(*own, body=body, batches=batches[:-1])

        return jax.lax.map(member, jax.lax.iota(int, batches[-1][0]))
    if getattr(body.jaxpr, "is_high", False):
        # Newer JAX keeps such functions as `interp` and `einsum` whole until it lowers them.
        traced: Any = jax.jit(core.jaxpr_as_fun(body)).trace(*args)
        body = traced.lojax.jaxpr
    if not body.out_avals or obstacles(body.jaxpr):
        return core.jaxpr_as_fun(body)(*args)

    # XLA aborts on a kernel that ignores an argument. So the kernel returns a piece of each, and a
    # barrier keeps constants from being folded into it.
    def kernel(*args: Any) -> Any:
        pieces = [arg[(0,) * arg.ndim] for arg in args if arg.size]
        return core.jaxpr_as_fun(body)(*args), pieces

    (first, *rest), _ = jax.jit(kernel)(*jax.lax.optimization_barrier(args))
    # Marking one result marks the call that produces them all.
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


def _shapes(*_: Any, body: Any, batches: Batches) -> tuple[list[Any], Any]:
    sizes = tuple(size for size, _ in reversed(batches))
    if not sizes:
        return body.out_avals, body.effects
    return [jax.core.ShapedArray(sizes + a.shape, a.dtype) for a in body.out_avals], body.effects


def _batch(args: Sequence[Any], axes: Sequence[Any], *, body: Any, batches: Batches) -> Any:
    pairs = list(zip(args, axes, strict=True))
    size = next(arg.shape[axis] for arg, axis in pairs if axis is not None)
    leading = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in pairs]
    batch = size, tuple(axis is not None for axis in axes)
    results = _fused.bind(*leading, body=body, batches=(*batches, batch))
    return results, [0] * len(results)


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_vectorized, **params), tuple(primals), tangents)


_fused = core.Primitive("jaxrl_mpc_fused")
_fused.multiple_results = True
setattr(_fused, "is_high", lambda *_, **__: False)  # noqa: B010 (its lowering takes any body)
_fused.def_impl(_vectorized)
_fused.def_effectful_abstract_eval(_shapes)
mlir.register_lowering(_fused, mlir.lower_fun(_vectorized))
mlir.register_lowering(_fused, mlir.lower_fun(_as_kernel), platform="cpu")
batching.primitive_batchers[_fused] = _batch
ad.primitive_jvps[_fused] = _differentiate
