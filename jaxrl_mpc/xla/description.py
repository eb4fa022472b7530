"""Exact descriptions of what a compiled program depends on.

`repr` will not do: it rounds and shortens arrays, and names a function without its code.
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

# Code that the key of a stored program covers, by a version or by its source.
_KNOWN_PACKAGES = ("jaxrl_mpc", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy")


class UndescribedError(Exception):
    """The value holds code or data that no description can vouch for."""


def describe(value: Any) -> Any:
    """Nested tuples of text, equal only for values that behave alike, or `UndescribedError`."""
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
    """The operations that JAX lowers it to, and every constant, of which that text omits some."""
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
