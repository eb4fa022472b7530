"""Exact descriptions of what a compiled program depends on.

`repr` is not enough, because it rounds and shortens arrays, and names a function without its code.
"""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# Code in these packages needs only a name, as a stored program's key has their version or source.
_KNOWN_PACKAGES = ("jaxrl_mpc", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy")


class UndescribedError(Exception):
    """The value holds code or data that cannot be described exactly."""


def describe(value: Any) -> Any:
    """Return nested tuples of text that are equal only for values that behave alike.

    Raises `UndescribedError` if the value holds a user's code, which could change unnoticed.
    """
    if value is None or type(value) in (bool, int, float, complex, str, bytes):
        return repr(value)
    if isinstance(value, np.dtype | jax.ShapeDtypeStruct):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _describe_array(value)
    if type(value) in (tuple, list):
        return type(value).__name__, *map(describe, value)
    if type(value) in (dict, types.MappingProxyType):
        return "dict", *map(describe, value.items())
    if type(value) in (set, frozenset):
        return "set", *sorted(repr(describe(member)) for member in value)
    if type(value) is functools.partial:
        return "partial", describe((value.func, value.args, value.keywords))
    if isinstance(value, type):
        return _known_name(value)
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        captured = cells, value.__defaults__, value.__kwdefaults__
        return _known_name(value), value.__code__.co_firstlineno, describe(captured)
    name = _known_name(type(value))
    if isinstance(value, enum.Enum):
        return name, value.name
    if isinstance(value, tuple | Mapping):
        return name, describe(tuple(value) if isinstance(value, tuple) else dict(value))
    if not hasattr(value, "__dict__") or (callable(value) and not dataclasses.is_dataclass(value)):
        raise UndescribedError(name)
    cached = functools.cached_property
    fields = vars(value).items()
    return name, describe(
        {k: v for k, v in fields if not isinstance(getattr(type(value), k, None), cached)}
    )


def _known_name(code: Any) -> str:
    name = f"{code.__module__}.{code.__qualname__}"
    if name.partition(".")[0] not in _KNOWN_PACKAGES:
        raise UndescribedError(name)
    return name


def _describe_array(array: Any) -> tuple[str, ...]:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return str(array.dtype), *_describe_array(jax.random.key_data(array))
    array = np.asarray(array)
    if array.dtype.hasobject:
        raise UndescribedError("an array of objects")
    return str(array.dtype), str(array.shape), hashlib.sha256(array.tobytes()).hexdigest()


def describe_function(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a function's lowered text and all its constants, since the text omits large ones."""
    traced = jax.jit(function).trace(*arguments)
    return traced.lower().as_text(), tuple(_constants(traced.jaxpr))


def _constants(program: Any) -> Iterator[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    yield from map(_describe_array, getattr(program, "consts", ()))
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("pure_callback", "io_callback", "ffi_call"):
            raise UndescribedError("a call out of JAX")
        for parameter in equation.params.values():
            for entry in parameter if isinstance(parameter, tuple) else [parameter]:
                if isinstance(entry, core.Jaxpr | core.ClosedJaxpr):
                    yield from _constants(entry)
    for variable in (*(v for equation in jaxpr.eqns for v in equation.invars), *jaxpr.outvars):
        if isinstance(variable, core.Literal):
            yield _describe_array(variable.val)
