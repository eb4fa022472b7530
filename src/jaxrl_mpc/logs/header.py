"""Finding a table's header, and the column and unit of each signal."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.logs.timestamps import is_time
from jaxrl_mpc.logs.units import converts
from jaxrl_mpc.process.signals import Signal

Row = Sequence[str]

TIME = Signal("time", "s")
HEAD_ROWS = 200  # the header is looked for in this many rows

_TIME_UNITS = ("seconds", "minutes", "hours")
_TIME_NAMES = (
    *("time", "timestamp", "datetime", "dateandtime", "elapsedtime", "elapsed", "localtime"),
    *_TIME_UNITS,
    *("timeutc", "timestamputc", "zeit", "uhrzeit", "zeitstempel", "tid", "temps", "tiempo", "t"),
)
_DATE_NAMES = ("date", "datum", "dato", "fecha")
_BRACKETS = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\)|\{(.*)\})")
_SEPARATOR = re.compile(r"\s+in\s+|[\s_,/:]+|(?=[%°])")


@dataclass(frozen=True)
class Column:
    """A column's position, its heading and the unit that the file states for it."""

    index: int
    heading: str
    unit: str | None = None


@dataclass(frozen=True)
class Header:
    """The header's position among the rows, its cells and the columns by signal name.

    `date` is a column of dates that may complete a time column of clock times.
    """

    index: int
    cells: Row
    columns: dict[str, Column]
    date: Column | None


def header_score(head: Sequence[Row], signals: Sequence[Signal], settings: LogSettings) -> int:
    """How many signals the best row of `head` names."""
    return max((_score(row, signals, settings) for row in head), default=0)


def find_header(head: Sequence[Row], signals: Sequence[Signal], settings: LogSettings) -> Header:
    """Return the row that names the most signals, with any units from the rows below it."""
    scores = [_score(row, signals, settings) for row in head]
    if not any(scores):
        raise _no_header(head, signals, settings)
    index = scores.index(max(scores))
    cells, below = head[index], head[index + 1 :]

    columns: dict[str, Column] = {}
    for signal in signals:
        found = _matches(cells, settings.tag(signal.name).name or signal.name, signal.unit)
        if found and settings.tag(signal.name).constant is None:
            columns[signal.name] = _only(found, signal.name, index)
    taken = {column.index for column in columns.values()}
    free = ["" if position in taken else cell for position, cell in enumerate(cells)]
    date = next((found[0] for name in _DATE_NAMES if (found := _matches(free, name, "s"))), None)
    columns["time"] = _time_column(free, below, settings, index) or date or _no_time(cells, index)

    wanted = {signal.name: signal.unit for signal in (TIME, *signals)}
    for name, unit in _units_row(below, columns, wanted).items():
        if columns[name].unit is None:
            columns[name] = Column(columns[name].index, columns[name].heading, unit)
    return Header(index, cells, columns, None if date == columns["time"] else date)


def listed(cells: Row, most: int = 16) -> str:
    """The first non-empty cells, for a one-line message."""
    names = [repr(cell.strip()[:40]) for cell in cells if cell.strip()]
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


@lru_cache(maxsize=4096)
def _key(text: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


def _matches(cells: Row, name: str, unit: str) -> list[Column]:
    """The columns headed `name`, with or without a unit. Only the closest spellings count."""
    ranked = []
    key = _key(name)
    for index, cell in enumerate(cells):
        if not cell or not _key(cell).startswith(key):
            continue
        heading = " ".join(cell.split())
        bracketed = _BRACKETS.fullmatch(unicodedata.normalize("NFKC", heading))
        if heading == name:
            ranked.append((0, Column(index, heading)))
        elif bracketed and _key(bracketed[1]) == key:
            stated = (bracketed[2] or bracketed[3] or bracketed[4] or "").strip()
            ranked.append(
                (0 if bracketed[1] == name else 1, Column(index, heading, stated or None))
            )
        elif _key(heading) == key:
            ranked.append((1, Column(index, heading, "%" if heading.endswith("%") else None)))
        elif suffix := _unit_suffix(heading, key, unit):
            ranked.append((2, Column(index, heading, suffix)))
    best = min((rank for rank, _ in ranked), default=0)
    return [column for rank, column in ranked if rank == best]


def _unit_suffix(heading: str, key: str, unit: str) -> str | None:
    """The unit in a heading such as `flow_m3_h`. Other suffixes, as in `flow_sp`, give None."""
    for separator in _SEPARATOR.finditer(heading):
        suffix = heading[separator.end() :]
        if _key(heading[: separator.start()]) == key and not suffix.isdigit():
            for spelling in (suffix, re.sub(r"[_ ]", "/", suffix)):
                if spelling and converts(spelling, unit):
                    return spelling
    return None


def _score(row: Row, signals: Sequence[Signal], settings: LogSettings) -> int:
    names = [(settings.tag(signal.name).name or signal.name, signal.unit) for signal in signals]
    return len({found[0].index for name, unit in names if (found := _matches(row, name, unit))})


def _only(found: list[Column], name: str, header_index: int) -> Column:
    if len(found) > 1:
        first, second = found[:2]
        raise LogError(
            f"row {header_index + 1}: columns {first.index + 1} ({first.heading!r}) and "
            f"{second.index + 1} ({second.heading!r}) could both be {name}; rename one, or set "
            f"log.tags.{name} to the exact heading"
        )
    return found[0]


def _time_column(
    cells: Row, below: Sequence[Row], settings: LogSettings, header_index: int
) -> Column | None:
    if name := settings.tag("time").name:
        if found := _matches(cells, name, "s"):
            return _only(found, "time", header_index)
        raise LogError(f"row {header_index + 1} has no column {name!r}, which log.tags.time names")
    for name in _TIME_NAMES:
        if found := _matches(cells, name, "s"):
            column = _only(found, "time", header_index)
            return Column(column.index, column.heading, name) if name in _TIME_UNITS else column
    # Whatever its heading, a first column of clock times or timestamps is the time.
    if any(row and ":" in row[0] and is_time(row[0]) for row in below[:10]):
        return Column(0, cells[0].strip())
    return None


def _units_row(
    below: Sequence[Row], columns: dict[str, Column], wanted: dict[str, str]
) -> dict[str, str]:
    """The units in a row between the header and the data."""
    for row in below:
        cells = {name: row[c.index].strip() for name, c in columns.items() if c.index < len(row)}
        if is_time(cells.get("time", "")):
            break
        units = {
            name: cell[1:-1].strip() if cell[0] in "[(" and cell[-1] in "])" else cell
            for name, cell in cells.items()
            if cell
        }
        # A line of dashes under the header is no row of units.
        if any(re.search(r"[^\d-]", u) and converts(u, wanted[name]) for name, u in units.items()):
            return {
                name: unit
                for name, unit in units.items()
                if unit.strip("-") or (unit and converts("-", wanted[name]) and name != "time")
            }
    return {}


def _no_header(head: Sequence[Row], signals: Sequence[Signal], settings: LogSettings) -> LogError:
    widest = max(head, key=lambda row: sum(bool(cell.strip()) for cell in row), default=())
    if not listed(widest):
        return LogError("it is empty")
    names = [settings.tag(signal.name).name or signal.name for signal in signals]
    return LogError(
        f"no header row names any of {listed(names)}; row {head.index(widest) + 1} has "
        f"{listed(widest)}. Map your columns in the settings, such as "
        f'log.tags.{signals[0].name} = "COLUMN"'
    )


def _no_time(cells: Row, header_index: int) -> Column:
    raise LogError(
        f"row {header_index + 1} has no time column among {listed(cells)}; "
        'name it with log.tags.time = "COLUMN"'
    )
