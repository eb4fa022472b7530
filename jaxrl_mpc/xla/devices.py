"""Which device a job runs on.

A GPU launches each operation by itself, which takes longer than a CPU needs for a small solve. So
only large batches go there. A device that the user has set as JAX's default always applies.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxrl_mpc.xla.flags import usable_cores

Function = TypeVar("Function", bound=Callable[..., Any])

# A warm solve of any batch takes a GPU about as long as so many take one core in turn.
MEMBERS_PER_CORE = 32


def platform() -> str:
    """Of the device that a program traced here is compiled for: "cpu", "gpu" or "tpu"."""
    chosen = _default_device()
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def devices() -> list[Any]:
    """All of that platform, or the one that is JAX's default."""
    chosen = _default_device()
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def fills_an_accelerator(members: int) -> bool:
    """Whether a batch of so many closed loops is faster there than on all of the CPU's cores."""
    return members >= MEMBERS_PER_CORE * usable_cores()


def for_batch(members: int) -> contextlib.AbstractContextManager[Any]:
    """What is computed within runs on the CPU, unless the batch is large."""
    is_open = _default_device() is None and jax.default_backend() != "cpu" and _cpu_is_allowed()
    moves = is_open and not fills_an_accelerator(members) and jax.process_count() == 1
    return jax.default_device("cpu") if moves else contextlib.nullcontext()


def on_cpu(function: Function) -> Function:
    """For a job that makes one small solve at a time."""

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        with for_batch(1):
            return function(*arguments, **keywords)

    return cast(Function, run)


def in_other_threads(function: Function) -> Function:
    """The function on this thread's default device, which another thread would not inherit."""
    chosen = _default_device()

    def run(*arguments: Any) -> Any:
        with jax.default_device(chosen):
            return function(*arguments)

    return cast(Function, run)


def _default_device() -> Any:
    return jax.default_device.value


def _cpu_is_allowed() -> bool:
    allowed = jax.config.values["jax_platforms"]
    return not allowed or "cpu" in allowed.split(",")
