"""What a column's heading, and a row of units beside it, say: a name, a unit and a role."""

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
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


@lru_cache(maxsize=4096)
def split_unit(heading: str) -> tuple[str, str | None]:
    """A heading's name, and the unit in brackets after it."""
    parts = _BRACKETS.fullmatch(unicodedata.normalize("NFKC", heading.strip()))
    inside = parts and (parts[2] or parts[3] or parts[4] or "").strip()
    if not parts or (key(inside or "") in ROLE_WORDS):
        return heading.strip(), None
    return parts[1], inside or None


def column_at(cells: Row, index: int) -> Column:
    return Column(index, " ".join(cells[index].split()), split_unit(cells[index])[1])


def name_key(heading: str) -> str:
    """The `key` of a heading without its unit."""
    return key(split_unit(heading)[0])


def matches(cells: Row, name: str, unit: str, chosen: bool = False) -> list[Column]:
    """The columns headed `name`, with or without a unit. Only the closest spellings count.

    A name that the settings have `chosen` may be a whole heading, with its unit in it.
    """
    ranked = []
    wanted = key(name)
    for index, cell in enumerate(cells):
        if not cell or not key(cell).startswith(wanted):
            continue
        heading = " ".join(cell.split())
        bare, stated = split_unit(heading)
        if heading == name:
            ranked.append((0, _whole(index, heading, unit) if chosen else Column(index, heading)))
        elif bare != heading and key(bare) == wanted:
            ranked.append((0 if bare == name else 1, Column(index, heading, stated)))
        elif key(heading) == wanted:
            plain = Column(index, heading, "%" if heading.endswith("%") else None)
            ranked.append((1, _whole(index, heading, unit) if chosen else plain))
        elif suffix := _unit_suffix(heading, wanted, unit):
            ranked.append((2, Column(index, heading, suffix)))
        elif key(bare).removeprefix(wanted) in VALUE_WORDS:
            ranked.append((3, Column(index, heading, stated)))
    best = min((rank for rank, _ in ranked), default=0)
    return [column for rank, column in ranked if rank == best]


def only(found: list[Column], name: str, header_index: int) -> Column:
    """The one column that fits the signal `name`."""
    if len(found) > 1:
        first, second = found[:2]
        raise LogError(
            f"row {header_index + 1}: columns {first.index + 1} ({first.heading!r}) and "
            f"{second.index + 1} ({second.heading!r}) could both be {name}; rename one, or set "
            f"log.tags.{name} to the exact heading"
        )
    return found[0]


def first_named(cells: Row, words: Iterable[str]) -> Column | None:
    """The first column headed by the earliest of `words` that heads any."""
    keys = [name_key(cell) for cell in cells]
    return next((column_at(cells, keys.index(word)) for word in words if word in keys), None)


def companions(cells: Row, column: Column, words: Collection[str]) -> list[tuple[str, Column]]:
    """The columns that join the name of `column` to one of `words`, as `flow.Quality` does."""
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


def _whole(index: int, heading: str, unit: str) -> Column:
    """The column of a signal in `unit`, where nothing says at which place its heading's name ends.

    A unit that does not convert counts too, so that it is refused, unless it may be a label.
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
    """The unit in a heading such as `flow_m3_h`. Other suffixes, as in `flow_sp`, give None."""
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
    """Units by column, from the rows around the header. `wanted` has the signals' own."""
    for distance, row in [*((0, row) for row in below), *enumerate(reversed(above), 1)]:
        cells = {index: _bare(cell) for index, cell in enumerate(row) if cell.strip()}
        label = key(cells.get(min(cells, default=0), ""))
        if labelled := label in UNIT_WORDS:
            del cells[min(cells)]
        # A line of dashes under the header is no row of units.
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
