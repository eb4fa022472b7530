"""How the command line sets up JAX. The library itself changes none of these settings."""

import gc
import os
import sys
from collections.abc import MutableMapping

from jaxrl_mpc.cli import cache
from jaxrl_mpc.xla.flags import choose_quick_emitters, usable_cores


def prepare() -> None:
    """Set the environment variables that JAX reads on import, without importing JAX yet."""
    choose_defaults(os.environ)
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", True)
    # Tracing makes millions of long-lived objects, so frequent garbage collection wastes time.
    gc.set_threshold(100_000, 20, 20)
    cache.repair_on_warning(os.environ.get("JAX_COMPILATION_CACHE_DIR"))


def choose_defaults(environment: MutableMapping[str, str]) -> None:
    """Turn on float64, and set the defaults that the user has not set in `environment`."""
    environment["JAX_ENABLE_X64"] = "1"
    if "xla_force_host_platform_device_count" not in environment.get("XLA_FLAGS", ""):
        environment.setdefault("JAX_NUM_CPU_DEVICES", str(usable_cores()))
    # The matrices are small, and OpenBLAS's idle threads spin on the cores that the learners need.
    environment.setdefault("OPENBLAS_NUM_THREADS", "1")
    # JAX would take three quarters of a GPU's memory, however little a run needs.
    environment.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    environment.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    choose_quick_emitters(environment)
    cache.choose(environment)


def choose_device(device: str) -> None:
    """Apply `--device`. Call this before JAX computes anything."""
    import jax

    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    elif device != "auto":
        try:
            jax.devices(device)
        except RuntimeError:
            raise ValueError(
                f'--device {device}: JAX finds none; install a build such as "jax[cuda13]"'
            ) from None
        jax.config.update("jax_default_device", device)


def keep_small_batch_on_cpu(batch_size: int) -> None:
    """Restrict JAX to the CPU if the batch of closed loops is small and no device was chosen.

    Call this before JAX computes anything. JAX then never opens a GPU that the command does not
    need, and so takes none of its memory.
    """
    import jax

    from jaxrl_mpc.xla.devices import fills_an_accelerator

    chosen = jax.config.values["jax_platforms"] or jax.default_device.value
    if not (chosen or jax.distributed.is_initialized() or fills_an_accelerator(batch_size)):
        jax.config.update("jax_platforms", "cpu")


def must_skip_shutdown() -> bool:
    """Return whether this process is still joined to others, which JAX would wait for on exit."""
    jax = sys.modules.get("jax")
    return jax is not None and jax.distributed.is_initialized()
