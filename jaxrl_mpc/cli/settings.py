"""Reading the settings file."""

import difflib
import tomllib
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pydantic

from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.logs.settings import LogSettings

_MAX_CHARACTERS = 10_000_000


class Settings(pydantic.BaseModel):
    """The tables of the settings file. A table that the file leaves out takes its defaults."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)

    training: TrainingSettings = TrainingSettings()
    log: LogSettings = LogSettings()
    serve: ServeSettings = ServeSettings()


def read_settings(path: Path | None) -> Settings:
    """Read a settings file, or return the defaults if `path` is None.

    A bad setting raises a `ValueError` that names its key. The message never quotes a value of
    `[serve]`, which could be a secret.
    """
    if path is None:
        return Settings()
    try:
        with path.open(encoding="utf-8-sig") as file:
            text = file.read(_MAX_CHARACTERS + 1)
    except UnicodeDecodeError:
        raise ValueError(f"{path}: the file has another encoding; save it as UTF-8") from None
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(f"{path}: the file is too large to be a settings file")
    try:
        return Settings.model_validate(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None
    except pydantic.ValidationError as error:
        place, problem = _first_problem(Settings, error)
        raise ValueError(f"{path}: {place}: {problem}") from None


def with_flags(training: TrainingSettings, flags: Mapping[str, Any]) -> TrainingSettings:
    """Return `training`, overridden by the `flags` that are not None."""
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return TrainingSettings.model_validate(training.model_dump(exclude_unset=True) | given)
    except pydantic.ValidationError as error:
        place, problem = _first_problem(TrainingSettings, error)
        place = f"--{place.replace('_', '-')}" if place in given else place or "training"
        raise ValueError(f"{place}: {problem}") from None


def _hint(text: str, error: str) -> str:
    """Return the likely cause of a TOML error, to be appended to its message."""
    if "\0" in text:
        return "; the file seems to be UTF-16, so save it as UTF-8"
    if "Invalid hex value" in error or "Unescaped '\\'" in error:
        return "; put a Windows path in 'single quotes'"
    if any(quote in text for quote in "“”„‘’"):
        return '; text needs plain quotes, "like these"'
    if "\xa0" in text:
        return "; the file holds a no-break space"
    if "Invalid value" in error:
        return '; text needs "quotes", and true and false are in lower case'
    return ""


def _first_problem(
    model: type[pydantic.BaseModel], error: pydantic.ValidationError
) -> tuple[str, str]:
    """Return the dotted key of the first invalid setting, and what is wrong with it."""
    first = error.errors(include_input=False, include_url=False)[0]
    keys = [part for part in first["loc"] if isinstance(part, str) and part != "[key]"]
    if first["type"] == "extra_forbidden":
        problem = f"no such setting; {_suggestion(model, keys)}"
    elif first["type"] in ("model_type", "dict_type"):
        problem = "it should be a table"
    elif first["type"] == "tuple_type":
        problem = "it should be a list, in square brackets"
    else:
        problem = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return ".".join(keys), problem


def _suggestion(model: Any, keys: Sequence[str]) -> str:
    """Suggest what the user meant by an unknown key."""
    *tables, key = keys
    for table in tables:
        is_model = typing.get_origin(model) is None
        model = model.model_fields[table].annotation if is_model else typing.get_args(model)[-1]
    known = list(model.model_fields)
    for table, field in Settings.model_fields.items():
        if key in type(field.default).model_fields:
            return f"it belongs under [{table}]"
    if close := difflib.get_close_matches(key.lower(), known, n=1):
        return f"did you mean {close[0]}?"
    return f"the settings here are {', '.join(known)}"
