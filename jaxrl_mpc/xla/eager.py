"""Functions that are called both from compiled code and straight from Python."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def dispatch_inline() -> None:
    """Run compiled calls on the calling thread, which about halves the time of a small one.

    JAX reads this once, before its first computation.
    """
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def as_floats(values: Any) -> Any:
    """NumPy values stay on the host: `jit` takes them in much faster than `jnp.asarray` does."""
    if isinstance(values, np.ndarray):
        return values.astype(float, copy=False)
    if isinstance(values, jax.Array) and values.dtype == float and not values.weak_type:
        return values
    return jnp.asarray(values, float)


def jit_unless_traced(static: int) -> Callable[[Function], Function]:
    """One compiled call in place of an operation at a time. The first arguments are `static`.

    Under a transformation the function stays as it is, so that constants still fold.
    """

    def decorate(function: Function) -> Function:
        compiled = jax.jit(function, static_argnums=range(static))

        @functools.wraps(function)
        def either(*args: Any) -> Any:
            return (function if traced(args[static:]) else compiled)(*args)

        return cast(Function, either)

    return decorate
