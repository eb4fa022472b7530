"""Compile many small operations as one native function, or kernel.

XLA's CPU runtime launches each operation separately, which costs more than the arithmetic of a
small one. From JAX 0.12 on, XLA joins the operations of a short loop by itself, but not those of a
long one.
"""

import functools
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array

from jaxrl_mpc.xla.eager import Function
from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.linear_algebra import SMALL_PRODUCTS
from jaxrl_mpc.xla.reductions import LIBRARY_REDUCTION
from jaxrl_mpc.xla.rewriting import Rewrite, as_equation, equations_within
from jaxrl_mpc.xla.scalar.expansion import ELEMENTWISE

_MOST_OPERATIONS = 25_000  # LLVM needs gigabytes to compile a much longer function.
# XLA may call a library for any operation that is not listed here, and for a large reduction of
# floats. Before JAX 0.12 it cannot do so from within a kernel.
_SELF_CONTAINED = ELEMENTWISE | frozenset(
    """add_any argmax argmin bitcast_convert_type broadcast_in_dim closed_call concatenate cond copy
    custom_jvp_call dynamic_slice dynamic_update_slice gather iota jaxrl_mpc_native
    jaxrl_mpc_pointwise jaxrl_mpc_shared jit log2 optimization_barrier pad platform_index reduce
    reduce_and reduce_or remat2 reshape rev round scan shift_left slice split squeeze stack
    stop_gradient tile transpose unstack while""".split()  # noqa: SIM905
)


def one_kernel(function: Function) -> Function:
    """The same function as one kernel on a CPU. The result cannot be differentiated.

    A function that is too long, or that may call a library, is compiled as usual.
    """

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if portable():
            return function(*arguments)
        traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        equations = list(equations_within(traced.jaxpr))
        if len(equations) <= _MOST_OPERATIONS and all(map(_is_self_contained, equations)):
            body = _BARRIERS_AS_BRANCHES(SMALL_PRODUCTS(_INLINE_KERNELS(traced.jaxpr)))
            results = _native.bind(*traced.consts, body=body)
        else:
            results = _plain(*traced.consts, body=traced.jaxpr)
        return jax.tree.structure(shapes).unflatten(results)

    return cast(Function, run)


def _is_self_contained(equation: Any) -> bool:
    if equation.primitive.name in ("reduce_sum", "reduce_max", "reduce_min"):
        operand = equation.invars[0].aval
        return operand.size < LIBRARY_REDUCTION or operand.dtype.kind != "f"
    return equation.primitive.name in _SELF_CONTAINED or SMALL_PRODUCTS.applies(equation)


def _as_call(equation: Any, _: list[bool]) -> Any:
    types = [operand.aval for operand in equation.invars]
    return as_equation(lambda *arrays: _plain(*arrays, **equation.params), types)


# A kernel within a kernel would only copy its operands, so it becomes a plain call.
_INLINE_KERNELS = Rewrite(lambda equation: equation.primitive is _native, _as_call)


def _is_weak_barrier(equation: Any) -> bool:
    """Before JAX 0.12, XLA drops barriers before it fuses, but never fuses across a branch."""
    if jax.__version_info__ >= (0, 12) or equation.primitive.name != "jaxrl_mpc_shared":
        return False
    return equation.invars[0].aval.size > 1 and equation.invars[0].aval.dtype.kind == "f"


def _as_branch(equation: Any, _: list[bool]) -> Any:
    def fenced(value: Array) -> Array:
        always = jax.lax.optimization_barrier(jnp.asarray(True))
        return jax.lax.cond(always, lambda same: same, jnp.zeros_like, value)

    return as_equation(fenced, [equation.invars[0].aval])


_BARRIERS_AS_BRANCHES = Rewrite(_is_weak_barrier, _as_branch)


def _plain(*arrays: Array, body: Any) -> list[Array]:
    return jax.core.eval_jaxpr(body, arrays)


def _marked(*arrays: Array, body: Any) -> list[Any]:
    # XLA aborts if a marked call ignores an argument. So the call also returns a sum over its
    # arguments, and a barrier keeps constant arguments from being folded into it.
    def call(*arrays: Array) -> tuple[list[Array], Any]:
        return _plain(*arrays, body=body), sum(
            array[(0,) * array.ndim] for array in arrays if array.size
        )

    (first, *rest), _ = jax.jit(call)(*jax.lax.optimization_barrier(arrays))
    # Marking one result marks the call that produces them all.
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, body: Any) -> tuple[Any, list[int]]:
    results = jax.vmap(lambda *member: _plain(*member, body=body), tuple(axes))(*arrays)
    return results, [0] * len(results)


_native = core.Primitive("jaxrl_mpc_native")
_native.multiple_results = True
_native.def_impl(_plain)
_native.def_abstract_eval(lambda *_, body: [result.aval for result in body.outvars])
mlir.register_lowering(_native, mlir.lower_fun(_plain))
mlir.register_lowering(_native, mlir.lower_fun(_marked), platform="cpu")
batching.primitive_batchers[_native] = _batch
