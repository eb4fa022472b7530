"""Compile a large function that is seldom called as an executable of its own.

XLA compiles a function again at each place that calls it. At every call of a program it also
allocates memory for all operations, even for those in a branch that is not taken. An outlined
function is instead compiled once per process, in a background thread. Its callers hold it as
serialized text, so they can be cached and stored like any other program.
"""

import base64
import ctypes
import functools
import hashlib
import re
import threading
import weakref
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import mlir
from jaxlib import xla_client
from jaxtyping import Array

from jaxrl_mpc.xla import host
from jaxrl_mpc.xla.compiling import begin_compiling
from jaxrl_mpc.xla.eager import compiler_options
from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.packing import pack

Result = TypeVar("Result")

TARGET = "jaxrl_mpc_outlined"
_DIGEST = 64  # the length of the hash at the start of a program's text
_TEXT = re.compile(rb"[0-9a-f]{64}:[A-Za-z0-9+/=]+:")
_KEPT = 32  # executables; a dropped one is compiled again from its caller's text when needed
_LOCATIONS = "jax_traceback_in_locations_limit"

_texts: weakref.WeakKeyDictionary[Any, bytes | None] = weakref.WeakKeyDictionary()
_executables: dict[bytes, Future[Any]] = {}
_exporting, _loading = threading.Lock(), threading.Lock()


def outlined(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, run as a separate executable. It supports no `grad` or `vmap`.

    The function is inlined as usual on the portable kernels, and also if it cannot be exported, for
    example because it has a callback.
    """
    if portable():
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    operands = [*traced.consts, *jax.tree.leaves(arguments)]
    if traced.effects:
        results = _in_line(*operands, body=traced.jaxpr)
    else:
        results = _outlined.bind(*operands, body=traced.jaxpr)
    return jax.tree.structure(shapes).unflatten(results)


def prepare_outlined(stored: bytes) -> None:
    """Start compiling the functions outlined in an exported program, so that no call waits."""
    for text in _TEXT.findall(stored):
        _executable(memoryview(text))


def _in_line(*operands: Any, body: Any) -> list[Array]:
    count = len(body.constvars)
    return jax.core.eval_jaxpr(body, operands[:count], *operands[count:])


def _packed(arrays: Sequence[Array]) -> list[Array]:
    """One vector for each dtype, since the host pays for each array that it passes on."""
    return jax.tree.leaves(pack([jnp.asarray(array) for array in arrays], exact=True))


def _unpacked(vectors: Sequence[Array], like: Sequence[Any]) -> list[Array]:
    packed = jax.eval_shape(functools.partial(pack, exact=True), like)
    return jax.tree.structure(packed).unflatten(vectors).tree


def _shapes(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in variables
    ]


def _as_text(body: Any) -> bytes | None:
    """The exported function as `hash:base64:`, or None if JAX cannot export it."""
    like = _shapes([*body.constvars, *body.invars])
    if any(jnp.issubdtype(array.dtype, jax.dtypes.prng_key) for array in like):
        return None

    def outlined(*vectors: Array) -> list[Array]:
        return _packed(_in_line(*_unpacked(vectors, like), body=body))

    # Tracebacks in the text would differ by caller, and so give each caller its own executable.
    locations = jax.config.values[_LOCATIONS]
    jax.config.update(_LOCATIONS, 0)
    try:
        export = jax.export.export(jax.jit(outlined), platforms=["cpu"])
        # The function runs on one device, even if its caller is sharded over several.
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            content = export(*jax.eval_shape(_packed, like)).serialize()
    except (NotImplementedError, ValueError):
        return None  # Any error other than a refusal to export is raised again when inlining.
    finally:
        jax.config.update(_LOCATIONS, locations)
    digest = hashlib.sha256(content).hexdigest().encode()
    return b"%s:%s:" % (digest, base64.b64encode(zlib.compress(content)))


def _through_host(*operands: Array, body: Any) -> list[Array]:
    with _exporting:
        if body not in _texts:
            _texts[body] = _as_text(body)
    if (text := _texts[body]) is None:
        return _in_line(*operands, body=body)
    _executable(memoryview(text))
    like = _shapes(body.outvars)
    call = jax.ffi.ffi_call(TARGET, jax.eval_shape(_packed, like))
    return _unpacked(call(*_packed(operands), program=text.decode()), like)


@functools.cache
def _own_device() -> Any:
    """A separate CPU device. On the caller's, the function could queue behind its own caller."""
    client = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return jax.sharding.NamedSharding(jax.sharding.Mesh(client.devices(), "one"), jax.P())


def _executable(text: memoryview) -> Future[Any]:
    digest = bytes(text[:_DIGEST])
    with _loading:
        if (found := _executables.pop(digest, None)) is None:
            lower = functools.partial(_lowered, bytes(text[_DIGEST + 1 : -1]))
            found = begin_compiling("a solver", lower, compiler_options())
        _executables[digest] = found
        if len(_executables) > _KEPT:
            del _executables[next(iter(_executables))]
        return found


def _lowered(text: bytes) -> jax.stages.Lowered:
    exported = jax.export.deserialize(bytearray(zlib.decompress(base64.b64decode(text))))
    with jax.enable_x64(True):  # This keeps the program's dtypes, whatever the thread's setting.
        return jax.jit(exported.call, in_shardings=_own_device()).lower(*exported.in_avals)


def _run(text: memoryview, operands: list[int], results: list[int]) -> None:
    compiled = _executable(text).result()
    vectors = [
        np.frombuffer(ctypes.string_at(address, like.size * like.dtype.itemsize), like.dtype)
        for address, like in zip(operands, compiled.in_avals[0], strict=True)
    ]
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        found = [np.asarray(vector) for vector in compiled(*vectors)]
    for address, vector in zip(results, found, strict=True):
        ctypes.memmove(address, vector.ctypes.data, vector.nbytes)


host.register(TARGET, _run)
_outlined = core.Primitive(TARGET)
_outlined.multiple_results = True
_outlined.def_impl(_in_line)
_outlined.def_abstract_eval(lambda *_, body: [result.aval for result in body.outvars])
mlir.register_lowering(_outlined, mlir.lower_fun(_in_line))
mlir.register_lowering(_outlined, mlir.lower_fun(_through_host), platform="cpu")
