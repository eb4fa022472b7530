"""Finding a table's header, and from it the columns of each signal."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from jaxrl_mpc.logs.layout import headings, long_format
from jaxrl_mpc.logs.layout.headings import TIME_WORDS, Column, key, name_key, split_unit
from jaxrl_mpc.logs.layout.long_format import LongColumns
from jaxrl_mpc.logs.layout.quality_columns import QualityColumn, find_quality
from jaxrl_mpc.logs.layout.time_columns import TimeColumns
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.numbers import is_number, is_value
from jaxrl_mpc.logs.reading import Reading
from jaxrl_mpc.logs.rows import (
    HEAD_ROWS,
    PREAMBLE_ROWS,
    Row,
    UnalignedRow,
    cells_in,
    is_section,
    listed,
)
from jaxrl_mpc.logs.timestamps import is_stamp, is_time, is_timestamp
from jaxrl_mpc.process.signals import Output, Signal

_LONG_HEADER_ROWS = 10  # above the first record
_COMMENT_MARK = re.compile(r"\s*(?:[#%!]+|//)\s*(?:[A-Za-z ]+:\s*)?")


class Source(NamedTuple):
    """The columns of one signal. Without `time`, the rows are `log.row_spacing` apart."""

    value: Column
    time: Column | None = None
    date: Column | None = None
    quality: QualityColumn | None = None


@dataclass(frozen=True)
class Header:
    """Its position among the rows (−1 if the settings supply it), and each signal's columns.

    In the long format all signals share one entry of `sources`, and `long` tells their rows apart.
    A table `in_section` stands under a line such as `[Data]`, and ends at the next one.
    """

    index: int
    cells: Row
    sources: dict[str, Source]
    long: LongColumns | None = None
    in_section: bool = False


def read_head(rows: Iterator[Row], reading: Reading) -> list[Row]:
    """The rows that show the layout. Those of a long preamble are there, but empty."""
    head, start, best = list(islice(rows, HEAD_ROWS)), 0, 0.0
    while len(window := head[start:]) > HEAD_ROWS / 2 or (start and window):
        if not start or any(len(row) > 1 and not is_time(row[0]) for row in window):
            score, index, long = _best_row(window, reading)
            below = window[index + 1 :][:_LONG_HEADER_ROWS]
            if score and (long or index < 0 or _is_table(below, window[index])):
                above = max(start + index - _LONG_HEADER_ROWS, 0) if start and score > best else 0
                more = islice(rows, max(index, 0) if index > HEAD_ROWS / 2 else 0)
                return [*[()] * above, *head[above:], *more]
            best = max(best, score)
        if start >= PREAMBLE_ROWS:
            break
        start += HEAD_ROWS // 2
        head += islice(rows, HEAD_ROWS // 2)
    return head


def _is_table(rows: Sequence[Row], header: Row) -> bool:
    """Whether these rows, which follow a header, begin its table."""
    for row in rows:
        if is_section(row) or (is_data(row) and len(row) >= len(header) / 2):
            return not is_section(row)
    return False


def header_score(head: Sequence[Row], reading: Reading) -> float:
    """About how many signals the first rows of a table name."""
    head = read_head(iter(head), reading) if len(head) > HEAD_ROWS else head
    score, index, _ = _best_row(head, reading)
    # Tabs that only line headings up leave empty ones, and push the last beyond the data.
    cells = head[index] if score and index >= 0 else ()
    width = max((len(row) for row in head[index + 1 :] if is_data(row)), default=len(cells))
    return score - 0.05 * (any(cells[width:]) and not all(cells[1:width]))


def find_header(head: Sequence[Row], reading: Reading) -> Header:
    """Work out the layout from the row that names the most signals, and the rows around it."""
    score, index, long = _best_row(head, reading)
    if not score:
        raise _no_header(head, reading)
    below = head[index + 1 :]
    if in_section := any(map(is_section, head[: max(index, 0)][-_LONG_HEADER_ROWS:])):
        below = list(takewhile(lambda row: not is_section(row), below)) or below
    first = next((k for k, row in enumerate(below) if is_data(row)), len(below))
    data = [row for row in below[first:] if is_data(row)]
    if not any(map(listed, below)):
        raise LogError(f"no row below the header in row {index + 1} has a time and values")
    if index < 0:
        cells = list(reading.settings.columns)
    elif isinstance(head[index], UnalignedRow):
        raise LogError(
            f"row {index + 1}: its {len(head[index])} headings ({listed(head[index])}) do not "
            "match the columns below; give one for each in log.columns"
        )
    else:
        cells = _headings(head[index], below[:first], data)

    if long:
        columns = {"": long.value}
    else:
        columns = {
            signal.name: headings.only(found, signal.name, index)
            for signal in reading.recorded
            if (found := _columns_of(cells, signal, reading))
        }
    wanted = {columns[s.name].index: s.unit for s in reading.signals if s.name in columns}
    taken = {column.index for column in columns.values()}
    free = ["" if position in taken else cell for position, cell in enumerate(cells)]
    if time := headings.first_named(free, TIME_WORDS):
        wanted[time.index] = "s"
    units = {} if long else headings.stated_units(head[: max(index, 0)], below[:first], wanted)
    for position, unit in units.items():
        if position < len(free) and key(free[position]) in ("t", "temps"):
            free[position] += f" [{unit}]"  # It tells a time from a temperature.

    def with_unit(column: Column) -> Column:
        if column.index in units and (column.doubtful or not column.unit):
            column = replace(column, unit=units[column.index], doubtful=False)
        return replace(column, row=index + 1)

    finder, sources = TimeColumns(free, data, index, reading.settings), {}
    outputs = {signal.name for signal in reading.signals if isinstance(signal, Output)}
    # Signals that are all constants still need the times.
    columns = columns or {"": Column(len(cells), "")}
    for name, time in finder.assign(columns, reading.notes).items():
        quality = find_quality(free, data, columns[name], is_output=name in outputs)
        sources[name] = Source(
            with_unit(columns[name]),
            time and with_unit(time),
            time and finder.date_for(time),
            long.quality if long else quality,
        )
    return Header(index, cells, sources, long, in_section)


def is_data(row: Row) -> bool:
    """Whether a row starts with a time, or holds mostly values."""
    cells = [cell for cell in row if cell.strip()]
    if not cells or cells[0].startswith(("#", "%", "!", "//")):
        return False
    if any(map(is_stamp, cells)):
        return any(map(is_value, cells))
    numbers = sum(map(is_number, cells))
    return numbers > 0 and (is_number(cells[0]) or sum(map(is_value, cells)) > len(cells) / 2)


def moved_signal(row: Row, header: Header, reading: Reading) -> str | None:
    """A signal that a repeated header puts in another column, or in another unit."""
    signals = (signal for signal in reading.signals if signal.name in header.sources)
    found = {signal.name: _columns_of(row, signal, reading) for signal in signals}
    if header.index < 0 or sum(map(bool, found.values())) < max(len(found) / 2, 2):
        return None
    shift = len(row) - len(header.cells) if _COMMENT_MARK.fullmatch(row[0]) else 0
    for name, columns in found.items():
        known = header.sources[name].value
        for column in columns[:1]:
            other_unit = column.unit and column.unit != known.unit
            is_above = key(header.cells[known.index]) != key(known.heading.removesuffix(" value"))
            if other_unit or (column.index - shift != known.index and not is_above):
                return name
    return None


def _columns_of(cells: Row, signal: Signal, reading: Reading) -> list[Column]:
    name = reading.heading(signal)
    return headings.matches(cells, name, signal.unit, name != signal.name)


def _best_row(head: Sequence[Row], reading: Reading) -> tuple[float, int, LongColumns | None]:
    """The header's score and position, and its columns if it is of the long format."""
    scores = [
        # Far down, a row that starts with a time is data.
        0 if k >= HEAD_ROWS and row and is_time(row[0]) else _score(row, reading)
        for k, row in enumerate(head)
    ]
    score = max(scores, default=0)
    index, long = scores.index(score) if score else 0, None
    for later in range(index + 1, len(head)):  # Of equal rows, that next to the data counts.
        if is_data(head[later]):
            break
        index = later if scores[later] == score else index
    if score < 2:
        records = [_is_record(row) for row in head]
        # A title with a date looks like a record too.
        firsts = [k for k in range(1, len(head)) if records[k] and not records[k - 1]][:4]
        for first in firsts:
            for position in reversed(range(max(first - _LONG_HEADER_ROWS, 0), first)):
                if not scores[position] and not records[position]:
                    found = long_format.find_columns(head[position], head[first:], reading)
                    if found and found.score > score:
                        score, index, long = found.score, position, found
    if (names := reading.settings.columns) and _fits(names, head):
        given = _score(names, reading)
        found = None if given else long_format.find_columns(names, head, reading)
        if (given := found.score if found else given) > score:
            return given, -1, found
    return score, index, long


def _score(row: Row, reading: Reading) -> float:
    """The signals that a row names. The fractions put a header above a remark that names them."""
    if not row:
        return 0
    cells = [_without_mark(row[0]), *row[1:]]
    found = (_columns_of(cells, signal, reading) for signal in reading.signals)
    count = len({columns[0].index for columns in found if columns})
    if not count or (count == 1 and _is_record(cells)):  # a row of the long format
        return 0
    has_time = headings.first_named(cells, (*TIME_WORDS, "t")) is not None
    return count + 0.1 * has_time - 0.2 * isinstance(row, UnalignedRow)


def _is_record(row: Row) -> bool:
    """Whether a row has a time and a value beside something else, as in the long format."""
    stamped = any(map(is_stamp, row))
    return len(row) > 2 and (stamped or is_data(row) or sum(map(is_number, row)) > 1)


def _without_mark(cell: str) -> str:
    mark = _COMMENT_MARK.match(cell)
    return cell[mark.end() :] or cell if mark else cell


def _fits(names: Row, rows: Sequence[Row]) -> bool:
    shortest = min((len(row) for row in rows if is_data(row)), default=0)
    return 0 < _usual_width(rows) <= len(names) <= max(shortest, _usual_width(rows))


def _usual_width(rows: Sequence[Row]) -> int:
    """The cells in most rows of data, without a column at the end that is always empty."""
    data = [row for row in rows if is_data(row)]
    width = max(Counter(map(len, data)).items(), key=lambda x: x[::-1], default=(0, 0))[0]
    while width and not cells_in(data, width - 1):
        width -= 1
    return width


def _headings(row: Row, between: Sequence[Row], data: Sequence[Row]) -> list[str]:
    """One heading for each column of `data`, also where a tag's name stands over several."""
    cells = [_without_mark(row[0]), *row[1:]]
    width = max(map(len, data), default=len(cells))
    if _COMMENT_MARK.fullmatch(cells[0]) and len(cells) > width and any(cells[width:]):
        del cells[0]
    if _usual_width(data) == len(cells) + 1 and cells[1:] and not cells[-2]:
        cells.append("")  # Every other heading is empty, and so is the last.
    if width == len(cells) + 1 and key(cells[0]) in headings.ROLE_WORDS and _has_row_names(data):
        cells.insert(0, "")  # R gives them no heading.
    for roles in between:
        words = [name_key(cell) for cell in roles]
        if sum(word in headings.ROLE_WORDS for word in words) > max(sum(map(bool, words)) / 2, 1):
            return _with_roles(cells, roles)
    for index, cell in enumerate(cells[:-1]):
        over_times = any(is_time(x) and ":" in x for x in cells_in(data[:10], index))
        over_values = any(map(is_number, cells_in(data[:10], index + 1)))
        is_name = cell.strip() and key(cell) not in TIME_WORDS
        if is_name and over_times and over_values and not cells[index + 1].strip():
            cells[index : index + 2] = f"{split_unit(cell)[0]} time", cell
    return cells


def _has_row_names(data: Sequence[Row]) -> bool:
    return all(row[0].isdigit() and any(map(is_timestamp, row[1:2])) for row in data)


def _with_roles(names: Row, roles: Row) -> list[str]:
    """Join names to the row below them, which says `Time, Value, Quality` under each."""
    names = [*names, *[""] * (len(roles) - len(names))]
    words = [name_key(role) for role in roles]
    first = Counter(filter(None, words)).most_common(1)[0][0]
    cells, starts = list(names), [k for k, word in enumerate(words) if word == first]
    for start, stop in zip(starts, [*starts[1:], len(roles)], strict=True):
        name, unit = split_unit(next((x for x in names[start:stop] if x.strip()), ""))
        for k in range(start, stop):
            role, own_unit = split_unit(roles[k])
            own_unit = own_unit or (unit if words[k] not in TIME_WORDS else None)
            cells[k] = role and f"{name} {role}" + (f" [{own_unit}]" if own_unit else "")
    for k in range(starts[0]):
        cells[k] = roles[k] or names[k]
    return cells


def _no_header(head: Sequence[Row], reading: Reading) -> LogError:
    # After a preamble, the row above the last run of data is likelier than the first wide one.
    above_data = [row for row, below in pairwise(head) if is_data(below) and not is_data(row)]
    widest = max(
        [*above_data[-1:], *head], key=lambda row: sum(bool(x.strip()) for x in row), default=()
    )
    if not listed(widest):
        return LogError("it is empty")
    names = [reading.heading(signal) for signal in reading.signals]
    given, width = reading.settings.columns, _usual_width(head)
    if given and not _fits(given, head):
        return LogError(f"log.columns has {len(given)} names for its {width} columns")
    if given:
        return LogError(f"log.columns names none of {listed(names)}")
    if is_data(widest):
        return LogError(
            f"it has no header row; name its {width} columns in order, such as "
            f'log.columns = ["time", "{names[0]}", ...], with "" for one to leave out'
        )
    return LogError(
        f"no header row names any of {listed(names)}; row {head.index(widest) + 1} has "
        f"{listed(widest)}. Map your columns in the settings, such as "
        f'log.tags.{reading.signals[0].name} = "COLUMN"'
    )
