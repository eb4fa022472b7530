"""Choosing the device that a job runs on.

A GPU launches each operation separately, which takes longer than a CPU needs for a small solve. So
only large batches go to a GPU. A device that the user has set as JAX's default is always used.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxrl_mpc.xla.flags import usable_cores

Function = TypeVar("Function", bound=Callable[..., Any])

# A GPU needs about as long for a batch of warm solves as one core needs for this many solves.
MEMBERS_PER_CORE = 32


def platform() -> str:
    """Return the platform that a program traced here is compiled for: "cpu", "gpu" or "tpu"."""
    chosen = _default_device()
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def devices() -> list[Any]:
    """Return the default device if one is set, or else all devices of the current platform."""
    chosen = _default_device()
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def fills_an_accelerator(members: int) -> bool:
    """Return whether this many closed loops run faster on a GPU than on the usable CPU cores."""
    return members >= MEMBERS_PER_CORE * usable_cores()


def for_batch(members: int) -> contextlib.AbstractContextManager[Any]:
    """Return a context that computes on the CPU, unless the batch of `members` is large."""
    may_choose = _default_device() is None and jax.default_backend() != "cpu" and _cpu_is_allowed()
    use_cpu = may_choose and not fills_an_accelerator(members) and jax.process_count() == 1
    return jax.default_device("cpu") if use_cpu else contextlib.nullcontext()


def on_cpu(function: Function) -> Function:
    """Run the decorated function on the CPU, which suits one small solve at a time."""

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        with for_batch(1):
            return function(*arguments, **keywords)

    return cast(Function, run)


def in_other_threads(function: Function) -> Function:
    """Bind a function to this thread's default device, which other threads do not inherit."""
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
