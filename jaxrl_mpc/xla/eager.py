"""Helpers for functions that are called both from compiled code and directly from Python."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state, jaxpr_as_fun

from jaxrl_mpc.xla.devices import platform
from jaxrl_mpc.xla.flags import quick_emitters

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

_LEVEL = "xla_backend_optimization_level"

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def traced(tree: Any) -> bool:
    """Whether any leaf of the pytree is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def dispatch_inline() -> None:
    """Run compiled calls on the calling thread, which about halves the time of a small one.

    JAX reads this setting once, before its first computation.
    """
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def dispatches_inline() -> bool:
    return not jax.config.values["jax_cpu_enable_async_dispatch"]


def compiler_options(optimized: bool = True) -> dict[str, Any] | None:
    """XLA's options for a CPU, where level 1 compiles sooner than the default and runs as fast."""
    if platform() != "cpu":
        return None
    flags = os.environ.get("XLA_FLAGS", "")
    level = int(optimized and not jax.config.values["jax_disable_most_optimizations"])
    return quick_emitters(flags) | ({} if _LEVEL in flags else {_LEVEL: level})


def quick_jit(
    function: Callable[..., Result], jit: Callable[..., Any] = jax.jit
) -> Callable[..., Result]:
    """`jit(function)`, with `compiler_options` unless the call is part of a larger program."""
    nested = jit(function)
    top_level = functools.cache(lambda _: jit(function, compiler_options=compiler_options()))

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Result:
        is_top_level = get_opaque_trace_state() == _UNTRACED
        return (top_level(platform()) if is_top_level else nested)(*args, **keywords)

    return call


def quick_filter_jit(function: Function) -> Function:
    """`quick_jit` with Equinox's `filter_jit`."""
    return cast(Function, quick_jit(function, eqx.filter_jit))


def traced_once(function: Function) -> Function:
    """Trace a function of pytrees only once, and copy its operations into each caller."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def in_line(*arguments: Any) -> Any:
        program = jitted.trace(*arguments)
        results = jaxpr_as_fun(program.jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.structure(program.out_info).unflatten(results)

    return cast(Function, in_line)


def as_floats(values: Any) -> Any:
    """Convert to floats. NumPy arrays stay NumPy, since `jit` transfers them much faster."""
    if isinstance(values, np.ndarray):
        return values.astype(float, copy=False)
    if isinstance(values, jax.Array) and values.dtype == float and not values.weak_type:
        return values
    return jnp.asarray(values, float)


def jit_unless_traced(static: int) -> Callable[[Function], Function]:
    """Compile a function when it is called with concrete values.

    The first `static` arguments are static. With traced arguments the function is called as it is,
    so that constants still fold.
    """

    def decorate(function: Function) -> Function:
        compiled = quick_jit(function, functools.partial(jax.jit, static_argnums=range(static)))

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return (function if traced(args[static:]) else compiled)(*args)

        return cast(Function, call)

    return decorate
