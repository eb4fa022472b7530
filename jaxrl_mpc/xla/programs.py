"""Large compiled programs, whose traces later processes can reuse.

JAX's persistent cache saves compiling a program, but finds it only after tracing it again. If
`JAXRL_MPC_TRACE_CACHE` names a folder, the lowered program is kept there too.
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

_KEPT = 100  # programs, of about a megabyte each
_LIBRARIES = ("jax", "jaxlib", "diffrax", "optimistix", "equinox", "optax", "numpy", "scipy")
_CHECKSUM = 32  # bytes


class CompiledProgram:
    """`jax.jit` for a function from pytrees of arrays to a list of arrays.

    `identity` describes all else that the function depends on, or is None if nothing can. It is
    called only if there is a cache. A program whose identity or arguments hold a user's function or
    class is not stored, since that code may change.

    A program with `little_work` is not optimized on a CPU: it compiles in less than half the time,
    and runs about ten times more slowly.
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
        self._known: dict[Any, tuple[Any, Future[Any]]] = {}

    def __call__(self, *arguments: Any) -> list[Array]:
        leaves, structure = _flattened(arguments)
        return self._begin(leaves, structure)[1].result()(*leaves)

    def prepare(self, *arguments: Any) -> list[np.ndarray]:
        """Trace now and compile on another core. Returns zeros in place of the results."""
        shapes, _ = self._begin(*_flattened(arguments))
        return [np.zeros(like.shape, like.dtype) for like in shapes]

    def _begin(self, leaves: list[Any], structure: Any) -> tuple[Any, Future[Any]]:
        signature = tuple(devices()), structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if signature not in self._known:
            flat = jax.jit(lambda *leaves: self._function(*structure.unflatten(leaves)))
            with at_work(self._name):
                lowered = self._through_cache(flat, leaves, structure).lower(*leaves)
            options = compiler_options(not self._little_work)
            compiling = begin_compiling(self._name, lambda: lowered, options, self._large)
            self._known[signature] = lowered.out_info, compiling
        return self._known[signature]

    def _through_cache(self, flat: Any, leaves: list[Any], structure: Any) -> Any:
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
                ours = [jax.export.DisabledSafetyCheck.custom_call(outlining.TARGET)]
                # JAX would export for its default back end, whatever the default device is.
                targets = ["cpu"] if platform() == "cpu" else None
                export = jax.export.export(flat, platforms=targets, disabled_checks=ours)
                content = bytes(export(*leaves).serialize())
            except (NotImplementedError, ValueError):
                return flat  # A callback cannot be stored; any other error shows again.
            _write(path, content)
        outlining.prepare_outlined(content)
        return jax.jit(jax.export.deserialize(bytearray(content)).call)


def _flattened(arguments: Any) -> tuple[list[Any], Any]:
    """Without weak types, which would trace differently."""
    leaves, structure = jax.tree.flatten(arguments)
    strong = [x if isinstance(x, jax.Array) and not x.weak_type else np.asarray(x) for x in leaves]
    return strong, structure


def _environment() -> Any:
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
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_CHECKSUM:]).digest() == stored[:_CHECKSUM]:
            with contextlib.suppress(OSError):
                path.touch()
            return stored[_CHECKSUM:]
    return None


def _write(path: Path, content: bytes) -> None:
    """Without the cache a run only starts more slowly, so no failure here is an error."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = path.with_stem(uuid.uuid4().hex)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
        by_use = sorted(path.parent.glob("*.trace"), key=lambda file: file.stat().st_mtime)
        for unused in by_use[:-_KEPT]:
            unused.unlink()
