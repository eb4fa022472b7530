"""Finding a case by name or in a user's file."""

import contextlib
import functools
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from jaxrl_mpc.cases import gas_lift, noisy, williams_otto
from jaxrl_mpc.cases.textbook import TEXTBOOK
from jaxrl_mpc.process import Case

_WITH_WELLS = {
    "gas-lift": gas_lift.gas_lift,
    "gas-lift-rig": gas_lift.gas_lift_rig,
    "gas-lift-curve": gas_lift.gas_lift_curve,
}
_BUILT_IN = _WITH_WELLS | {
    "williams-otto": williams_otto.williams_otto,
    "williams-otto-constrained": williams_otto.williams_otto_constrained,
    **TEXTBOOK,
    "lti": noisy.lti,
    "evaporator-noisy": noisy.evaporator_noisy,
}
CASE_NAMES = tuple(_BUILT_IN)


def load_case(name: str) -> Case:
    """Returns the case for a `name` such as `gas-lift`, `gas-lift:30` or `my_plant.py:case`.

    `gas-lift:30` has 30 wells. `my_plant.py:case` runs that file and takes its attribute `case`,
    which is a `Case` or a function that returns one.
    """
    source, colon, detail = name.rpartition(":")
    if name.endswith(".py"):
        return _from_file(Path(name), "case")
    if colon and source.endswith(".py"):
        return _from_file(Path(source), detail)
    return _built_in(name)


@functools.cache  # Compiled code is cached per Case object.
def _built_in(name: str) -> Case:
    if name in _BUILT_IN:
        return _BUILT_IN[name]()
    family, _, wells = name.partition(":")
    if family in _WITH_WELLS:
        if not wells.isdecimal() or int(wells) > 1000:
            raise ValueError(f"{name!r}: the number of wells must be a whole number up to 1000")
        return _WITH_WELLS[family](int(wells))
    raise ValueError(f"unknown case {name!r}: use {', '.join(CASE_NAMES)} or FILE.py:NAME")


def _from_file(path: Path, attribute: str) -> Case:
    module = run_file(path, "case")
    with inside_file(path):
        case = getattr(module, attribute, None)
        case = case() if callable(case) else case
    if not isinstance(case, Case):
        found = [name for name, value in vars(module).items() if isinstance(value, Case)]
        hint = f"; it defines {', '.join(found)}" if found else ""
        raise ValueError(f"{path} has no Case called {attribute!r}{hint}")
    return case


def run_file(path: Path, kind: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_{kind}_{path.stem}", path.resolve())
    if not path.is_file() or spec is None or spec.loader is None:
        raise ValueError(f"{kind} file {path} does not exist")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with inside_file(path):
        spec.loader.exec_module(module)
    return module


@contextlib.contextmanager
def inside_file(path: Path) -> Iterator[None]:
    """Lets a user's file import its neighbours as a script can, and adds its line to any error."""
    whole = path.resolve()
    sys.path.insert(0, str(whole.parent))
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(whole)]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(whole.parent))
