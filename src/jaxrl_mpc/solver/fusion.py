"""Compile a function of small arrays to a single CPU kernel.

XLA's CPU runtime launches each fused operation separately, which on arrays of a few dozen numbers
costs more than the arithmetic. A call marked `xla_cpu_small_call` becomes one native function
instead, loops included. The mark is set while lowering, when the platform and the final operations
are known, so other devices and functions that need a library call are left as they are.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Function = TypeVar("Function", bound=Callable[..., Any])

# Beyond this many elements in one array, library kernels beat the saved launches.
_LARGEST_ARRAY = 20_000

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
    jaxrl_mpc_fused jaxrl_mpc_poison""".split()  # noqa: SIM905
)


def fuse(function: Function) -> Function:
    """The same function, as one CPU kernel where that is possible. It returns arrays only."""

    def fused(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        body = jax.make_jaxpr(lambda *consts: jax.core.eval_jaxpr(traced.jaxpr, consts))
        results = _fused.bind(*traced.consts, body=body(*traced.consts))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(Function, fused)


def fast_jit(function: Callable[..., Any]) -> Any:
    """`equinox.filter_jit`, for programs made of many small operations."""
    return eqx.filter_jit(function)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def obstacles(jaxpr: Any) -> set[str]:
    """What keeps a jaxpr from being one kernel."""
    found = set()
    for equation in _equations(jaxpr):
        if equation.primitive.name not in _INLINE_OPERATIONS:
            found.add(equation.primitive.name)
        for result in equation.outvars:
            if math.prod(getattr(result.aval, "shape", ())) > _LARGEST_ARRAY:
                found.add("a large array")
    return found


def _inline(*args: Any, body: Any) -> Sequence[Any]:
    return core.jaxpr_as_fun(body)(*args)


def _as_kernel(*args: Any, body: Any) -> Sequence[Any]:
    if not body.out_avals or obstacles(body.jaxpr):
        return _inline(*args, body=body)
    first, *rest = jax.jit(functools.partial(_inline, body=body))(*args)
    # Marking one result marks the call that produces them all.
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


def _batch(args: Sequence[Any], axes: Sequence[Any], *, body: Any) -> tuple[Any, list[int]]:
    results = fuse(jax.vmap(functools.partial(_inline, body=body), tuple(axes)))(*args)
    return results, [0] * len(results)


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], *, body: Any) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_inline, body=body), tuple(primals), tangents)


_fused = core.Primitive("jaxrl_mpc_fused")
_fused.multiple_results = True
_fused.def_impl(_inline)
_fused.def_effectful_abstract_eval(lambda *_, body: (body.out_avals, body.effects))
mlir.register_lowering(_fused, mlir.lower_fun(_inline))
mlir.register_lowering(_fused, mlir.lower_fun(_as_kernel), platform="cpu")
batching.primitive_batchers[_fused] = _batch
ad.primitive_jvps[_fused] = _differentiate
