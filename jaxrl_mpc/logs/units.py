"""Conversion between units as plant engineers write them.

General unit libraries read "Nm3/h" as newton metres, "C" as coulombs and "MBAR" not at all, and
know no gauge pressures. Hence this table, which ignores letter case.
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

Values = TypeVar("Values", float, np.ndarray)

_ATMOSPHERE = 101325.0  # Pa

# For each dimension, the size of each unit in SI. Spellings of one unit share a key.
_SIZES: dict[str, dict[str, float]] = {
    "": {"- 1 fraction frac 0-1 0..1 0to1 dimensionless": 1, "% percent pct": 0.01, "ppm": 1e-6},
    "time": {
        "ns": 1e-9,
        "us μs": 1e-6,
        "ms msec millisecond milliseconds": 1e-3,
        "s sec secs sek second seconds": 1,
        "min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86400,
    },
    "pressure": {
        "pa": 1,
        "hpa mbar": 100,
        "kpa": 1e3,
        "mpa": 1e6,
        "bar": 1e5,
        "atm": _ATMOSPHERE,
        "psi": 6894.757293168,
        "mmhg": 133.322387415,
        "mmh2o": 9.80665,
        "inh2o": 249.08891,
    },
    "volume": {
        "ml cm3 cc": 1e-6,
        "l dm3 litre liter litres liters": 1e-3,
        "m3": 1,
        "ft3 cf": 0.028316846592,
        "gal": 0.003785411784,
        "bbl": 0.158987294928,
    },
    "mass": {"mg": 1e-6, "g": 1e-3, "kg": 1, "t tonne": 1e3, "lb lbs": 0.45359237},
    "amount": {"mmol": 1e-3, "mol": 1, "kmol": 1e3},
    "length": {
        "mm": 1e-3,
        "cm": 1e-2,
        "m meter meters metre metres": 1,
        "in": 0.0254,
        "ft": 0.3048,
    },
    "energy": {"j": 1, "kj": 1e3, "mj": 1e6, "gj": 1e9, "kwh": 3.6e6, "mwh": 3.6e9},
    "energy/time": {"w watt watts": 1, "kw": 1e3, "mw": 1e6},
    "current": {"ma": 1e-3, "a amp amps ampere": 1},
    "voltage": {"mv": 1e-3, "v volt volts": 1, "kv": 1e3},
    "/time": {"hz": 1, "rpm": 1 / 60},
}
# The spellings that add a reference to a unit, as in "barg", and the zero that each implies.
_REFERENCES = {
    "pressure": [
        ("{0}g {0}gauge {0}ü", _ATMOSPHERE, "gauge"),
        ("{0}a {0}abs {0}absolute", 0.0, "absolute"),
    ],
    "volume": [("s{0} std{0}", 0.0, "standard"), ("n{0}", 0.0, "normal")],
}
_TEMPERATURES = {
    "k kelvin degk °k": (1.0, 0.0),
    "c °c oc degc degreec degreesc degcelsius degreescelsius celsius": (1.0, 273.15),
    "f °f of degf degreef degreesf degreesfahrenheit fahrenheit": (5 / 9, 459.67 * 5 / 9),
}
_ABBREVIATIONS = {
    "lpm": "l/min",
    "slpm": "sl/min",
    "slm": "sl/min",
    "nlpm": "nl/min",
    "sccm": "scc/min",
    "scfm": "scf/min",
    "scfh": "scf/h",
    "gpm": "gal/min",
    "bpd": "bbl/d",
}


@dataclass(frozen=True)
class Conversion:
    """The map `signal = scale · tag + offset` between a recorded tag and a case's signal."""

    scale: float = 1.0
    offset: float = 0.0

    def to_signal(self, value: Values) -> Values:
        """Convert from the tag's unit to the signal's."""
        return value * self.scale + self.offset

    def to_tag(self, value: Values) -> Values:
        """Convert from the signal's unit to the tag's."""
        return (value - self.offset) / self.scale


@dataclass(frozen=True)
class _Unit:
    dimension: str
    size: float
    zero: float = 0.0
    # "gauge" or "absolute" for a pressure, "standard" or "normal" for a gas volume.
    reference: str = ""


def _known_units() -> dict[str, _Unit]:
    units = {}
    for dimension, sizes in _SIZES.items():
        for spellings, size in sizes.items():
            for name in spellings.split():
                units[name] = _Unit(dimension, size)
                for forms, zero, reference in _REFERENCES.get(dimension, ()):
                    unit = _Unit(dimension, size, zero, reference)
                    units |= dict.fromkeys(forms.format(name).split(), unit)
    for spellings, (size, zero) in _TEMPERATURES.items():
        units |= dict.fromkeys(spellings.split(), _Unit("temperature", size, zero))
    return units


_UNITS = _known_units()


def _spelling(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("–", "-").replace("−", "-")
    text = re.sub(r"[\s_]per[\s_]|(?<=[a-z3])[\s·*.]+(?=[a-z]+\^?-1$)", "/", text.strip())
    text = re.sub(r"(?<=[a-z])\^?-1$", "", text)  # "L min-1" is now "l/min"
    text = re.sub(r"[\s_()^*,]|(?<=[a-z])\.", "", text)
    return _ABBREVIATIONS.get(text, text) or "-"


def _parse(text: str) -> _Unit | None:
    top, *bottoms = (_UNITS.get(part) for part in _spelling(text).split("/"))
    for bottom in bottoms:
        if top is None or bottom is None:
            return None
        cancels = top.dimension == bottom.dimension
        dimension = "" if cancels else f"{top.dimension}/{bottom.dimension}"
        top = _Unit(dimension, top.size / bottom.size, 0.0, top.reference)
    return top


def conversion(source: str, target: str) -> Conversion:
    """Return the conversion from one unit to another, or raise `ValueError`."""
    if _spelling(source) == _spelling(target):
        return Conversion()
    have, want = _parse(source), _parse(target)
    if have is None:
        raise ValueError(f"the unit {source!r} is not known")
    if want is None or have.dimension != want.dimension:
        raise ValueError(f"{source!r} does not convert to {target or 'a plain number'!r}")
    if {have.reference, want.reference} == {"standard", "normal"}:
        raise ValueError(f"{source!r} and {target!r} refer to different gas temperatures")
    # A bare "kPa" is gauge if the signal is.
    zero = want.zero if want.reference == "gauge" and not have.reference else have.zero
    return Conversion(have.size / want.size, (zero - want.zero) / want.size)


def converts(source: str, target: str) -> bool:
    """Whether `conversion` accepts these units."""
    try:
        conversion(source, target)
    except ValueError:
        return False
    return True


def is_unit(text: str) -> bool:
    """Whether `text` is a known unit."""
    return bool(text.strip()) and _parse(text) is not None


def physical_range(unit: str) -> tuple[float, float]:
    """Return the physically possible range in a unit, such as above absolute zero or a vacuum."""
    parsed = _parse(unit)
    if parsed and (parsed.dimension == "temperature" or parsed.reference in ("gauge", "absolute")):
        return -parsed.zero / parsed.size, math.inf
    return -math.inf, math.inf
