"""Large compiled programs, whose traces later processes can reuse.

JAX's persistent cache avoids compiling a program again, but JAX must trace the program to find it
there. If `JAXRL_MPC_TRACE_CACHE` names a folder, the traced program is stored in that folder, so
that a later process skips the tracing too.
"""

import contextlib
import functools
import hashlib
import os
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from importlib.metadata import version
from pathlib import Path
from platform import machine
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxrl_mpc.xla import outlining
from jaxrl_mpc.xla.compiling import at_work, begin_compiling
from jaxrl_mpc.xla.description import UndescribedError, describe
from jaxrl_mpc.xla.devices import devices, platform
from jaxrl_mpc.xla.eager import compiler_options
from jaxrl_mpc.xla.kernels import portable

_MAX_PROGRAMS = 100  # Each takes about a megabyte.
_LIBRARIES = ("jax", "jaxlib", "diffrax", "optimistix", "equinox", "optax", "numpy", "scipy")
_CHECKSUM = 32  # bytes


class CompiledProgram:
    """Like `jax.jit`, for a function from pytrees of arrays to a list of arrays.

    `identity` returns everything that the function depends on apart from its arguments, and is
    called only if there is a cache. If it is None, the program is never stored. Neither is a
    program whose identity or arguments hold a user's function or class, since that code may change.

    A program with `little_work` is not optimized on a CPU: it compiles in less than half the time,
    and runs about ten times more slowly. `name` is shown while the program compiles. Programs that
    are `large` compile one at a time, to limit the memory.
    """

    def __init__(
        self,
        function: Callable[..., list[Array]],
        identity: Callable[[], Any] | None,
        *,
        name: str = "a program",
        little_work: bool = False,
        large: bool = False,
    ) -> None:
        self._function, self._identity, self._little_work = function, identity, little_work
        self._name, self._large = name, large
        self._compiled: dict[Any, tuple[Any, Future[Any]]] = {}

    def __call__(self, *arguments: Any) -> list[Array]:
        leaves, structure = _flattened(arguments)
        return self._begin(leaves, structure)[1].result()(*leaves)

    def prepare(self, *arguments: Any) -> list[np.ndarray]:
        """Trace now, compile on another core, and return zeros in the shapes of the results."""
        shapes, _ = self._begin(*_flattened(arguments))
        return [np.zeros(like.shape, like.dtype) for like in shapes]

    def _begin(self, leaves: list[Any], structure: Any) -> tuple[Any, Future[Any]]:
        signature = tuple(devices()), structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if signature not in self._compiled:
            flat = jax.jit(lambda *leaves: self._function(*structure.unflatten(leaves)))
            with at_work(self._name):
                lowered = self._through_cache(flat, leaves, structure).lower(*leaves)
            options = compiler_options(not self._little_work)
            compiling = begin_compiling(self._name, lambda: lowered, options, self._large)
            self._compiled[signature] = lowered.out_info, compiling
        return self._compiled[signature]

    def _through_cache(self, flat: Any, leaves: list[Any], structure: Any) -> Any:
        """Return `flat` as loaded from the trace cache, or unchanged if it cannot be stored."""
        folder = os.environ.get("JAXRL_MPC_TRACE_CACHE")
        enabled = jax.config.values["jax_enable_compilation_cache"] and jax.process_count() == 1
        if not folder or not enabled or self._identity is None:
            return flat
        shapes = structure.unflatten([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves])
        try:
            described = describe((self._identity(), shapes))
        except (UndescribedError, RecursionError):
            return flat
        key = hashlib.sha256(repr((described, _environment())).encode())
        path = Path(folder, f"{key.hexdigest()}.trace")
        if (content := _read(path)) is None:
            try:
                unchecked = [jax.export.DisabledSafetyCheck.custom_call(outlining.TARGET)]
                # JAX would export for its default back end, whatever the default device is.
                targets = ["cpu"] if platform() == "cpu" else None
                export = jax.export.export(flat, platforms=targets, disabled_checks=unchecked)
                content = bytes(export(*leaves).serialize())
            except (NotImplementedError, ValueError):
                # JAX cannot export a callback. An error of the function itself is raised again
                # when the caller traces `flat`.
                return flat
            _write(path, content)
        outlining.prepare_outlined(content)
        return jax.jit(jax.export.deserialize(bytearray(content)).call)


def _flattened(arguments: Any) -> tuple[list[Any], Any]:
    """Flatten the arguments, and remove weak types, which would cause another trace."""
    leaves, structure = jax.tree.flatten(arguments)
    strong = [x if isinstance(x, jax.Array) and not x.weak_type else np.asarray(x) for x in leaves]
    return strong, structure


def _environment() -> Any:
    """Return everything outside a program that can change its trace."""
    kinds = [(device.platform, device.device_kind) for device in devices()]
    host = sys.version, machine(), kinds, os.environ.get("XLA_FLAGS"), portable()
    return sorted(jax.config.values.items()), host, _code_digest()


@functools.cache
def _code_digest() -> str:
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _read(path: Path) -> bytes | None:
    """Return a stored trace and mark it as used, or return None if it is missing or damaged."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_CHECKSUM:]).digest() == stored[:_CHECKSUM]:
            with contextlib.suppress(OSError):
                path.touch()
            return stored[_CHECKSUM:]
    return None


def _write(path: Path, content: bytes) -> None:
    """Store a trace, and delete the least recently used ones beyond the limit.

    A failure is ignored, because a run without the cache only starts more slowly.
    """
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = path.with_stem(uuid.uuid4().hex)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
        by_use = sorted(path.parent.glob("*.trace"), key=lambda file: file.stat().st_mtime)
        for unused in by_use[:-_MAX_PROGRAMS]:
            unused.unlink()
