"""Compile programs in background threads, while the caller traces its next program."""

import contextlib
import ctypes
import platform
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

# A large program takes a gigabyte to compile, so only one compiles at a time. Small programs have a
# thread of their own, so that they never wait for a large one.
_LARGE, _SMALL = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
_at_work: dict[object, tuple[str, float]] = {}


def programs_at_work() -> list[tuple[str, float]]:
    """The name of each program that is being traced or compiled, and the seconds spent so far."""
    return [(name, time.monotonic() - began) for name, began in list(_at_work.values())]


@contextlib.contextmanager
def at_work(name: str) -> Iterator[None]:
    """List a program under this name in `programs_at_work` while the block runs."""
    _at_work[job := object()] = name, time.monotonic()
    try:
        yield
    finally:
        del _at_work[job]


def begin_compiling(
    name: str,
    lower: Callable[[], jax.stages.Lowered],
    options: dict[str, Any] | None,
    large: bool = False,
) -> Future[jax.stages.Compiled]:
    def compile() -> jax.stages.Compiled:
        with at_work(name):
            compiled = lower().compile(options)
        if platform.libc_ver()[0] == "glibc":  # glibc holds on to the memory that a thread frees.
            ctypes.CDLL(None).malloc_trim(0)
        return compiled

    return (_LARGE if large else _SMALL).submit(compile)
