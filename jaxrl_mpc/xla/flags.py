"""The CPU's cores and XLA's compiler flags.

JAX reads such settings only once, so this file does not import JAX.
"""

import contextlib
import math
import os
import sys
from collections.abc import MutableMapping
from importlib.metadata import version
from pathlib import Path


def usable_cores() -> int:
    """Return the number of cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return max(cores, 1)


def quick_emitters(flags: str) -> dict[str, bool]:
    """Return the option that selects jaxlib 0.10's older code generator, unless `flags` set it.

    That generator compiles a solver up to three times faster, and its code runs as fast. Later
    versions of jaxlib lack the option.
    """
    name = "xla_cpu_use_fusion_emitters"
    return {name: False} if version("jaxlib").startswith("0.10.") and name not in flags else {}


def choose_quick_emitters(environment: MutableMapping[str, str]) -> None:
    """Add `quick_emitters` to `XLA_FLAGS`, for everything that the process compiles."""
    flags = environment.get("XLA_FLAGS", "")
    for name in quick_emitters(flags):
        environment["XLA_FLAGS"] = f"{flags} --{name}=false".strip()
