"""Register a Python function as a target of XLA's foreign function interface.

`jax.pure_callback` would do the same job, but JAX neither caches nor exports a program that holds
one. The structures here are the leading fields of those in jaxlib's `xla/ffi/api/c_api.h`.
"""

import ctypes
import operator
import threading
from collections.abc import Callable, Generator
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax

Target = Callable[[memoryview, list[int], list[int]], None]
"""A target receives the call's string attribute, and the addresses of its operands and results."""

_VERSION, _INTERNAL_ERROR = (0, 1), 13


def _structure(**fields: Any) -> Any:
    """A C structure with these fields, after the size and extension pointer that all begin with."""
    members = [("size", c_size_t), ("extension", c_void_p), *fields.items()]
    return type("Structure", (ctypes.Structure,), {"_fields_": members})


_Version = _structure(major=c_int, minor=c_int)
_Error = _structure(message=c_char_p, code=c_int)
_Buffers = _structure(count=c_int64, kinds=c_void_p, items=POINTER(POINTER(c_void_p)))
_Attributes = _structure(
    count=c_int64, kinds=c_void_p, names=c_void_p, items=POINTER(POINTER(c_size_t))
)
_Api = _structure(
    version=_Version, internal=c_void_p, create_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
)
_Frame = _structure(
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    operands=_Buffers,
    results=_Buffers,
    attributes=_Attributes,
)
_DATA = _METADATA = 3  # the index of a buffer's data pointer, and of a query's metadata pointer
_registered: list[Any] = []  # This keeps the handlers alive, as XLA holds only their addresses.


def _addresses(buffers: Any) -> list[int]:
    return [buffers.items[index][_DATA] for index in range(buffers.count)]


def _answer(target: Target, frame: Any) -> None:
    if frame.extension:  # XLA asks which version of the interface the target is written for.
        metadata = ctypes.cast(frame.extension, POINTER(c_void_p))[_METADATA]
        version = _Version.from_address(metadata + ctypes.sizeof(c_size_t))
        version.size, (version.major, version.minor) = ctypes.sizeof(_Version), _VERSION
        return
    address, length = frame.attributes.items[0][:2]
    text = memoryview((ctypes.c_char * length).from_address(address))
    target(text, _addresses(frame.operands), _addresses(frame.results))


def register(name: str, target: Target) -> None:
    """Register a CPU target. An exception in it becomes an error of the calling program."""
    api: Any = None

    def serve() -> Generator[int | None, int, None]:
        nonlocal api
        error = None
        while True:
            try:
                frame, error = _Frame.from_address((yield error)), None
                api = frame.api.contents if frame.api else api
                _answer(target, frame)
            except GeneratorExit:
                return
            except BaseException as failure:
                text = f"{type(failure).__name__}: {failure}".encode()
                error = api.create_error(_Error(ctypes.sizeof(_Error), None, text, _INTERNAL_ERROR))

    class Handler(threading.local):
        """Calls a generator, one for each thread, because a generator resumes inside its `try`.

        A plain function would raise a pending Ctrl-C on entry, outside any `try`, and XLA would
        receive an undefined return value.
        """

        __call__: Any = property(operator.attrgetter("send"))

        def __init__(self) -> None:
            self.send: Any = serve().send
            self.send(None)

    _registered.append(ctypes.CFUNCTYPE(c_void_p, c_void_p)(Handler()))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_registered[-1]), platform="cpu")
