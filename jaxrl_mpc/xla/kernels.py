"""The choice between the CPU's kernels and the portable ones, which a GPU runs.

The choice is made while tracing, and is part of the key under which `jax.jit` caches a trace.
"""

import functools
import logging
import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, TypeVar, get_args

import jax
import jax.core
import numpy as np

from jaxrl_mpc.xla.devices import platform
from jaxrl_mpc.xla.scalar.graph import UnsupportedError
from jaxrl_mpc.xla.scalar.pointwise import pointwise

Result = TypeVar("Result")
Kernels = Literal["auto", "cpu", "portable"]
VARIABLE = "JAXRL_MPC_KERNELS"

_chosen: Any = jax.make_user_context("auto")


def check_kernels(kernels: str, name: str = "kernels") -> None:
    if kernels not in get_args(Kernels):
        raise ValueError(f"{name} must be auto, cpu or portable, not {kernels!r}")


def using(kernels: Kernels) -> AbstractContextManager[Any]:
    """A context in which tracing uses these kernels. "auto" keeps the enclosing choice."""
    return nullcontext() if kernels == "auto" else _chosen(kernels)


def portable() -> bool:
    """Whether the code that is being traced must do without the tricks for a CPU."""
    kernels = _chosen.value
    if kernels == "auto":
        check_kernels(kernels := os.environ.get(VARIABLE) or "auto", VARIABLE)
    if kernels == "auto":
        return platform() != "cpu" or not _scalar_kernels_work("cpu")
    return kernels == "portable"


def try_scalar_kernel(expand: Callable[[], Result]) -> Result | None:
    """`expand()`, or None if the device or the function allows no scalar kernel."""
    if platform() in ("cpu", "gpu") and _scalar_kernels_work(platform()):
        try:
            return expand()
        except UnsupportedError as reason:
            logging.getLogger(__name__).info("no scalar kernel, because of: %s", reason)
    return None


@functools.cache
def _scalar_kernels_work(on: str) -> bool:
    """Check a small kernel, since they all rely on how XLA happens to compile one operation."""
    x = np.arange(4096.0).reshape(-1, 32) % 97
    kernel = jax.jit(lambda x: pointwise(lambda a: (a + 1, a * a), [x]))
    try:
        with jax.core.eval_context(), jax.default_device(on):
            if np.array_equal(kernel.lower(x).compile()(x), [x + 1, x * x]):
                return True
        reason = "a test gave wrong numbers"
    except jax.errors.JaxRuntimeError as refusal:
        reason = str(refusal)
    warnings.warn(
        f"the scalar kernels fail on JAX {jax.__version__}, so slower portable ones take their "
        f"place ({reason})",
        RuntimeWarning,
        stacklevel=2,
    )
    return False
