"""The choice between code that is shaped for XLA's CPU back end and batched code for a GPU.

It is made while tracing, and is part of what `jax.jit` finds its traces by.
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
    """What is traced within has these kernels. With "auto" the choice around it stands."""
    return nullcontext() if kernels == "auto" else _chosen(kernels)


def portable() -> bool:
    """Whether no trick for the CPU may be used here."""
    kernels = _chosen.value
    if kernels == "auto":
        check_kernels(kernels := os.environ.get(VARIABLE) or "auto", VARIABLE)
    if kernels == "auto":
        return platform() != "cpu" or not _scalar_kernels_work("cpu")
    return kernels == "portable"


def try_scalar_kernel(expand: Callable[[], Result]) -> Result | None:
    """None where plain JAX has to serve. A function without a scalar form is only logged."""
    if platform() in ("cpu", "gpu") and _scalar_kernels_work(platform()):
        try:
            return expand()
        except UnsupportedError as reason:
            logging.getLogger(__name__).info("no scalar kernel, because of: %s", reason)
        except Exception as error:
            _warn_of_fallback(error)  # If the function itself is at fault, it fails again.
    return None


def _warn_of_fallback(error: Exception) -> None:
    warnings.warn(
        f"the scalar kernels fail on JAX {jax.__version__}, so slower portable ones take their "
        f"place ({type(error).__name__}: {error})",
        RuntimeWarning,
        stacklevel=2,
    )


@functools.cache
def _scalar_kernels_work(on: str) -> bool:
    """They lean on how XLA compiles one operation, which a new version may change."""
    x = np.arange(4096.0).reshape(-1, 32) % 97
    try:
        kernel = jax.jit(lambda x: pointwise(lambda a: (a + 1, a * a), [x]))
        with jax.core.eval_context(), jax.default_device(on):
            np.testing.assert_array_equal(kernel.lower(x).compile()(x), [x + 1, x * x])
    except Exception as error:
        _warn_of_fallback(error)
        return False
    return True
