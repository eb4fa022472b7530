"""Every public name has a docstring that names each of its arguments."""

import dataclasses
import enum
import functools
import importlib
import inspect
import re

import pytest

import jaxrl_mpc


def public_objects():
    exported = [getattr(jaxrl_mpc, name) for name in jaxrl_mpc.__all__]
    modules = [entry for entry in exported if inspect.ismodule(entry)]
    modules += [importlib.import_module(f"jaxrl_mpc.{name}") for name in ("gym", "sensitivities")]
    found = [entry for entry in exported if not inspect.ismodule(entry)]
    return found + [getattr(module, name) for module in modules for name in module.__all__]


def written(owner):
    """Dataclasses and named tuples make up a docstring from their signature."""
    text = owner.__doc__ or ""
    return "" if text.startswith(f"{getattr(owner, '__name__', None)}(") else text


def arguments(subject):
    if inspect.isclass(subject) and issubclass(subject, enum.Enum):
        return list(subject.__members__)
    if inspect.isclass(subject) and issubclass(subject, Warning):
        return []
    if dataclasses.is_dataclass(subject) and "__init__" not in vars(subject):
        return [field.name for field in dataclasses.fields(subject)]
    return [name for name in inspect.signature(subject).parameters if name not in ("self", "cls")]


def unexplained(subject, text):
    """An argument is an entry of `Args:` or `Attributes:`, or stands in backticks in the prose."""
    named = re.findall(r"^\s+\**(\w+):", text, re.MULTILINE)
    named += re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", text)))
    return [name for name in arguments(subject) if name not in named]


def gaps(subject):
    if not written(subject):
        yield "no docstring"
    if not inspect.isclass(subject):
        yield from unexplained(subject, written(subject))
        return
    package = subject.__module__.partition(".")[0]
    family = [base for base in subject.__mro__ if base.__module__.partition(".")[0] == package]
    of_class = "\n".join(map(written, family))
    yield from unexplained(subject, of_class)
    for name, member in vars(subject).items():
        is_property = isinstance(member, property | functools.cached_property)
        if name.startswith(("_", "model_post_init")):
            continue
        if is_property or inspect.isroutine(getattr(subject, name, None)):
            # An override is explained by the method that it overrides.
            text = "\n".join(written(getattr(base, name)) for base in family if hasattr(base, name))
            if name in getattr(subject, "__dataclass_fields__", ()):
                continue
            if not text.strip():
                yield f"{name}: no docstring"
            elif not is_property:
                missing = unexplained(getattr(subject, name), f"{text}\n{of_class}")
                yield from (f"{name}: {argument}" for argument in missing)


@pytest.mark.parametrize("subject", public_objects(), ids=lambda subject: subject.__name__)
def test_the_docstring_names_every_argument(subject):
    assert list(gaps(subject)) == []


def test_gaps_are_found():
    @dataclasses.dataclass
    class Valve:
        """A valve.

        Attributes:
            size: In m².
        """

        size: float
        lag: float

        def flow(self, opening, pressure):
            """In L/min, at this `opening`."""

        def close(self):
            pass

    assert list(gaps(Valve)) == ["lag", "flow: pressure", "close: no docstring"]
