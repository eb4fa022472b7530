"""How the command line sets JAX up. The library itself changes none of this."""

import contextlib
import gc
import math
import os
import sys
import warnings
from collections.abc import MutableMapping
from pathlib import Path

_CACHE_BYTES = 2_000_000_000


def prepare() -> None:
    """Set the variables that JAX reads on import, which leaves importing it to the command."""
    choose_defaults(os.environ)
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", True)
    # Tracing makes millions of objects that stay alive, which the collector need not keep visiting.
    gc.set_threshold(100_000, 20, 20)
    # Without the cache a run only starts more slowly.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def choose_defaults(environment: MutableMapping[str, str]) -> None:
    """Float64 always; a device for each core and a compilation cache, unless already chosen."""
    environment["JAX_ENABLE_X64"] = "1"
    if "xla_force_host_platform_device_count" not in environment.get("XLA_FLAGS", ""):
        environment.setdefault("JAX_NUM_CPU_DEVICES", str(usable_cores()))
    # The matrices are small, and OpenBLAS's idle threads spin on the cores that the learners need.
    environment.setdefault("OPENBLAS_NUM_THREADS", "1")
    environment.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in environment:
        with contextlib.suppress(OSError, RuntimeError):
            environment["JAX_COMPILATION_CACHE_DIR"] = str(_own_cache(environment))
            environment.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
    if (cache := environment.get("JAX_COMPILATION_CACHE_DIR")) and "://" not in cache:
        environment.setdefault("JAXRL_MPC_TRACE_CACHE", str(Path(cache, "traces")))


def usable_cores() -> int:
    """The cores this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return max(cores, 1)


def _own_cache(environment: MutableMapping[str, str]) -> Path:
    base = environment.get("XDG_CACHE_HOME") or environment.get("LOCALAPPDATA")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    folder = (Path(base) if base else Path.home() / usual) / "jaxrl-mpc"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(folder)
    # JAX writes an entry and then its time stamp. Killed in between, it would never mend the
    # entry, and would fail to add any other.
    for entry in folder.glob("*-cache"):
        stamp = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
        if not stamp.exists():
            entry.unlink(missing_ok=True)
    return folder


def must_skip_shutdown() -> bool:
    """Whether an error left this process joined to others, for which JAX would wait on exit."""
    jax = sys.modules.get("jax")
    return jax is not None and jax.distributed.is_initialized()
