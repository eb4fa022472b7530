"""The rehearsal plant's controls, which stage an operator's actions and faults."""

import difflib
import math
from typing import Any, NamedTuple

from jaxrl_mpc.deploy.screening import forecast_key
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import forecast_names

CONTROLS_NAMESPACE = "urn:jaxrl-mpc:rehearsal:controls"
REMOTE, MANUAL = "RCAS", "MAN"

_LARGEST = {"clock_offset": 1e9, "source_clock_offset": 1e9, "max_nodes": 1e9}
_TYPE_NAMES = {
    bool: "true or false",
    str: f"{REMOTE} or {MANUAL}",
    int: "a count",
    float: "a number",
}


class Event(NamedTuple):
    """Sets the control `name` to `value` at a sample."""

    name: str
    value: Any
    sample: int = 0


def default_controls(case: Case) -> dict[str, Any]:
    controls: dict[str, Any] = {"enable": True, "heartbeat.refuse": False, "max_nodes": 0}
    controls |= {"clock_offset": 0.0, "source_clock_offset": 0.0}
    for signal in case.inputs:
        loop = {"mode": REMOTE, "manual": float(signal.start), "refuse": False}
        loop |= {"low": -math.inf, "high": math.inf}
        controls |= {f"{signal.name}.{key}": value for key, value in loop.items()}
    for signal in (*case.disturbances, *case.outputs):
        controls |= {f"{signal.name}.every": 0.0, f"{signal.name}.lost": False}
    return controls | {f"{forecast_key(name)}.lost": False for name in forecast_names(case)}


def is_valid(name: str, value: Any) -> bool:
    """Whether the control accepts `value`, which must already have the control's type."""
    if isinstance(value, str):
        return value in (REMOTE, MANUAL)
    if name == "max_nodes" and value < 0:
        return False
    return abs(value) <= _LARGEST.get(name, math.inf if name.endswith((".low", ".high")) else 1e300)


def parse_event(text: str, case: Case) -> Event:
    """Read an event that is written as `NAME=VALUE` or `NAME=VALUE@SAMPLE`."""
    controls = default_controls(case)
    name, _, rest = text.rpartition("=")
    word, _, sample = rest.partition("@")
    if name not in controls:
        close = difflib.get_close_matches(name or text, controls, 3, 0.0)
        raise ValueError(
            f"--set {text}: write NAME=VALUE@SAMPLE, with a name like {', '.join(close)}"
        )
    kind = type(controls[name])
    try:
        value = {"true": True, "false": False}[word.lower()] if kind is bool else kind(word.upper())
        if is_valid(name, value) and int(sample or 0) >= 0:
            return Event(name, value, int(sample or 0))
    except (KeyError, ValueError):
        pass
    wanted = _TYPE_NAMES[kind]
    raise ValueError(f"--set {text}: the value must be {wanted}, and the sample a whole number")
