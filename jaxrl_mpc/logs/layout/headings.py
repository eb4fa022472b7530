"""Reading a column's name, unit and role from its heading and from a row of units."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.rows import Row, UnalignedRow
from jaxrl_mpc.logs.units import converts, is_unit

# Words are compared by `key`. Where several fit, the earlier one is preferred.
TIME_WORDS = (
    *("timestring", "time", "timestamp", "datetime", "dateandtime", "elapsedtime", "elapsed"),
    *("localtime", "timeutc", "timestamputc", "xvalue", "zeit", "uhrzeit", "zeitstempel", "tid"),
    "tiempo",
)
VALUE_WORDS = (
    *("value", "varvalue", "valuey", "tagvalue", "val", "floatvalue", "realvalue", "numericvalue"),
    *("reading", "wert", "messwert", "verdi", "valor", "valeur"),
)
QUALITY_WORDS = ("opcquality", "quality", "dataquality", "qualitycode", "qual", "qualität", "qc")
UNIT_WORDS = (
    *("unit", "units", "uom", "engunits", "engineeringunits", "unitofmeasure", "eu", "einheit"),
    "yunitlabel",
)
ROLE_WORDS = frozenset([*TIME_WORDS, *VALUE_WORDS, *QUALITY_WORDS, "statuscode", "status", "date"])

_BRACKETS = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\)|\{(.*)\})")
_ALSO_SUBSCRIPTS = frozenset([*"acfgjkltvw", "in", "oc", "of"])
_SEPARATOR = re.compile(r"\s+in\s+|[\s_,/:]+|(?=[%°])")


@dataclass(frozen=True)
class Column:
    """A column's position, its heading and the unit that the file states for it.

    `row` is the number of the heading's row, where that is known. A `doubtful` unit may as well be
    a part of the name, as in `T_f`.
    """

    index: int
    heading: str
    unit: str | None = None
    row: int = 0
    doubtful: bool = False


@lru_cache(maxsize=4096)
def key(text: str) -> str:
    """Return a name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


@lru_cache(maxsize=4096)
def split_unit(heading: str) -> tuple[str, str | None]:
    """Split a heading into its name and the unit in brackets after it."""
    parts = _BRACKETS.fullmatch(unicodedata.normalize("NFKC", heading.strip()))
    inside = parts and (parts[2] or parts[3] or parts[4] or "").strip()
    if not parts or (key(inside or "") in ROLE_WORDS):
        return heading.strip(), None
    return parts[1], inside or None


def column_at(cells: Row, index: int) -> Column:
    return Column(index, " ".join(cells[index].split()), split_unit(cells[index])[1])


def name_key(heading: str) -> str:
    """Return the `key` of a heading without its unit."""
    return key(split_unit(heading)[0])


def matches(cells: Row, name: str, unit: str, chosen: bool = False) -> list[Column]:
    """Return the columns headed `name`, with or without a unit, that are spelled most like it.

    `unit` is the signal's. If the name was `chosen` in the settings, it may include a unit.
    """
    ranked = []
    wanted = key(name)
    for index, cell in enumerate(cells):
        if not cell or not key(cell).startswith(wanted):
            continue
        heading = " ".join(cell.split())
        bare, stated = split_unit(heading)
        if heading == name:
            ranked.append(
                (0, _named_in_full(index, heading, unit) if chosen else Column(index, heading))
            )
        elif bare != heading and key(bare) == wanted:
            ranked.append((0 if bare == name else 1, Column(index, heading, stated)))
        elif key(heading) == wanted:
            plain = Column(index, heading, "%" if heading.endswith("%") else None)
            ranked.append((1, _named_in_full(index, heading, unit) if chosen else plain))
        elif suffix := _unit_suffix(heading, wanted, unit):
            ranked.append((2, Column(index, heading, suffix)))
        elif key(bare).removeprefix(wanted) in VALUE_WORDS:
            ranked.append((3, Column(index, heading, stated)))
    best = min((rank for rank, _ in ranked), default=0)
    return [column for rank, column in ranked if rank == best]


def only(found: list[Column], name: str, header_index: int) -> Column:
    """Return the column that was found for the signal `name`, and refuse several."""
    if len(found) > 1:
        first, second = found[:2]
        raise LogError(
            f"row {header_index + 1}: columns {first.index + 1} ({first.heading!r}) and "
            f"{second.index + 1} ({second.heading!r}) could both be {name}; rename one, or set "
            f"log.tags.{name} to the exact heading"
        )
    return found[0]


def first_named(cells: Row, words: Iterable[str]) -> Column | None:
    """Return the first column that has one of `words` as its heading, preferring earlier words."""
    keys = [name_key(cell) for cell in cells]
    return next((column_at(cells, keys.index(word)) for word in words if word in keys), None)


def companions(cells: Row, column: Column, words: Collection[str]) -> list[tuple[str, Column]]:
    """Return the columns named after `column` and one of `words`, such as `flow.Quality`."""
    bare = split_unit(column.heading)[0]
    name = key(bare)
    stems = {name, *(name.removesuffix(word) for word in (*VALUE_WORDS, "pv"))}
    if column.unit:
        stems.add(name.removesuffix(key(column.unit)))
    found = []
    for word in words:
        spellings = {joined for stem in stems if stem for joined in (stem + word, word + stem)}
        for index, cell in enumerate(cells):
            if key(cell) in spellings:
                found.append((word, Column(index, " ".join(cell.split()))))
            elif name_key(cell) in spellings:
                found.append((word, column_at(cells, index)))
    return found


def _named_in_full(index: int, heading: str, unit: str) -> Column:
    """Return a column that the settings name in full, with any unit that ends its heading.

    A unit that does not convert to the signal's `unit` is returned too, so that it is refused
    later. An ending that may be a label, such as `(filtered)` or `[3]`, is not taken as a unit.
    """
    if stated := split_unit(heading)[1]:
        label = (
            stated.isdigit()
            or len(stated) == 1
            or (heading.endswith(")") and stated.isalpha() and not is_unit(stated))
        )
        if not stated.isdigit() and (converts(stated, unit) or (unit and not label)):
            return Column(index, heading, stated)
        return Column(index, heading)
    endings = [
        (separator[0].strip(), spelling)
        for separator in _SEPARATOR.finditer(heading)
        if separator.start() and (suffix := heading[separator.end() :]) and not suffix.isdigit()
        for spelling in (suffix, re.sub(r"[_ ]", "/", suffix))
    ]
    for separator, spelling in endings:
        if converts(spelling, unit):
            subscript = (
                separator in ("", "_") and spelling in _ALSO_SUBSCRIPTS and not converts(unit, "s")
            )
            return Column(index, heading, spelling, doubtful=subscript)
    for separator, spelling in endings:
        marked = separator == "/" or not spelling.isalpha()
        if (
            unit
            and marked
            and is_unit(spelling)
            and len(spelling.replace("/", "")) > spelling.count("/") + 1
        ):
            return Column(index, heading, spelling)
    return Column(index, heading)


def _unit_suffix(heading: str, wanted: str, unit: str) -> str | None:
    """Return the unit in a heading such as `flow_m3_h`, or None for a suffix as in `flow_sp`."""
    for separator in _SEPARATOR.finditer(heading):
        suffix = heading[separator.end() :]
        if key(heading[: separator.start()]) == wanted and not suffix.isdigit():
            for spelling in (suffix, re.sub(r"[_ ]", "/", suffix)):
                if spelling and converts(spelling, unit):
                    return spelling
    return None


def stated_units(
    above: Sequence[Row], below: Sequence[Row], wanted: Mapping[int, str]
) -> dict[int, str]:
    """Return the units by column from a row near the header. `wanted` has the signals' units."""
    for distance, row in [*((0, row) for row in below), *enumerate(reversed(above), 1)]:
        cells = {index: _bare(cell) for index, cell in enumerate(row) if cell.strip()}
        label = key(cells.get(min(cells, default=0), ""))
        if labelled := label in UNIT_WORDS:
            del cells[min(cells)]
        # A line of dashes under the header is not a row of units.
        words = {k: cell for k, cell in cells.items() if re.search(r"[^\d\s.,=-]", cell)}
        fitting = sum(converts(cell, wanted[k]) for k, cell in words.items() if k in wanted)
        known = sum(map(is_unit, words.values()))
        mostly = known > max(len(words) / 2, 1)
        if distance == 0:
            found = fitting or mostly or (labelled and words)
        elif labelled:
            found = fitting or mostly or label == "yunitlabel"
        else:
            found = distance == 1 and mostly and not isinstance(row, UnalignedRow)
        if found and isinstance(row, UnalignedRow):
            raise LogError(
                f"its row of units, {' '.join(row)[:60]!r}, does not have one for each column; "
                "write - for a column without a unit"
            )
        if found:
            return {
                index: unit
                for index, unit in cells.items()
                if unit.strip("-") or (unit and converts("-", wanted.get(index, "s")))
            }
    return {}


def _bare(cell: str) -> str:
    cell = re.sub(r"^(?:#|//|%(?=\s+[\w\[(]))\s*", "", cell.strip())
    return cell[1:-1].strip() if cell[:1] in ("[", "(") and cell[-1] in "])" else cell
