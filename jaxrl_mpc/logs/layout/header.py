"""Finding a table's header, and from it the columns of each signal."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from typing import NamedTuple

from jaxrl_mpc.logs.layout import headings, long_format
from jaxrl_mpc.logs.layout.headings import TIME_WORDS, Column, key, name_key, split_unit
from jaxrl_mpc.logs.layout.long_format import LongColumns
from jaxrl_mpc.logs.layout.quality_columns import QualityColumn, find_quality
from jaxrl_mpc.logs.layout.time_columns import TimeColumns
from jaxrl_mpc.logs.log import LogError, check_column_count
from jaxrl_mpc.logs.numbers import is_number, is_value
from jaxrl_mpc.logs.reading import ReadContext
from jaxrl_mpc.logs.rows import SAMPLE_ROWS, Row, UnalignedRow, cells_in, is_section, listed
from jaxrl_mpc.logs.timestamps import has_clock, is_timestamp
from jaxrl_mpc.process.signals import Output, Signal

_NEARBY_ROWS = 10  # how far a header may stand above its data, or below its section's title


class Source(NamedTuple):
    """The columns of one signal. Without `time`, the rows are `log.row_spacing` apart."""

    value: Column
    time: Column | None = None
    date: Column | None = None
    quality: QualityColumn | None = None


@dataclass(frozen=True)
class Header:
    """A table's header, and the columns of each signal.

    Attributes:
        index: The header's position among the rows, or −1 if `log.columns` stands in for it.
        cells: A heading for each column.
        sources: The columns by signal name. In the long format all signals share the entry "".
        long: The columns that tell the signals' rows apart, in the long format.
        in_section: Whether the table stands under a line such as `[Data]`, and ends at the next.
    """

    index: int
    cells: Row
    sources: dict[str, Source]
    long: LongColumns | None = None
    in_section: bool = False

    @property
    def used_columns(self) -> set[int]:
        """The positions of the columns that are read."""
        columns = [self.long.tag, self.long.unit] if self.long else []
        for value, time, date, quality in self.sources.values():
            columns += [value, time, date, quality and quality.column]
        return {column.index for column in columns if column and column.index < len(self.cells)}


class Candidate(NamedTuple):
    """A row that may be the header. Its `score` is about the number of signals that it names."""

    score: float
    position: int
    long: LongColumns | None = None


def find_header(head: Sequence[Row], context: ReadContext) -> Header:
    """Work out the layout from the row that names the most signals, and the rows around it."""
    check_column_count(max(map(len, head), default=0))
    score, index, long = best_header(head, context)
    if not score:
        raise _no_header(head, context)
    below = head[index + 1 :]
    if in_section := any(map(is_section, head[: max(index, 0)][-_NEARBY_ROWS:])):
        below = list(takewhile(lambda row: not is_section(row), below)) or below
    first = next((k for k, row in enumerate(below) if is_data(row)), len(below))
    data = [row for row in below[first:][:SAMPLE_ROWS] if is_data(row)]
    if not any(map(listed, below)):
        raise LogError(f"no row below the header in row {index + 1} has a time and values")
    if index < 0:
        cells = list(context.settings.columns)
    elif isinstance(head[index], UnalignedRow):
        raise LogError(
            f"row {index + 1}: its {len(head[index])} headings ({listed(head[index])}) do not "
            "match the columns below; give one for each in log.columns, with any unit in brackets"
        )
    else:
        cells = _headings(head[index], below[:first], data)

    if long:
        columns = {"": long.value}
    else:
        columns = {
            signal.name: headings.only(found, signal.name, index)
            for signal in context.recorded
            if (found := _columns_of(cells, signal, context))
        }
    wanted = {columns[s.name].index: s.unit for s in context.signals if s.name in columns}
    taken = {column.index for column in columns.values()}
    free = ["" if position in taken else cell for position, cell in enumerate(cells)]
    if time := headings.first_named(free, TIME_WORDS):
        wanted[time.index] = "s"
    between = [row for row in below[:first] if index >= 0 or _score(row, context) < 1]
    units = {} if long else headings.stated_units(head[: max(index, 0)], between, wanted)
    for position, unit in units.items():
        if position < len(free) and key(free[position]) in ("t", "temps"):
            free[position] += f" [{unit}]"  # The unit tells a time from a temperature.

    def with_unit(column: Column) -> Column:
        if column.index in units and (column.doubtful or not column.unit):
            column = replace(column, unit=units[column.index], doubtful=False)
        return replace(column, row=index + 1)

    finder, sources = TimeColumns(free, data, index, context.settings), {}
    outputs = {signal.name for signal in context.signals if isinstance(signal, Output)}
    # Signals that are all constants still need the times.
    columns = columns or {"": Column(len(cells), "")}
    for name, time in finder.assign(columns, context.notes).items():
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
    if is_number(cells[0]):
        return True
    if any(map(is_timestamp, cells)):
        return any(map(is_value, cells))
    return any(map(is_number, cells)) and sum(map(is_value, cells)) > len(cells) / 2


def moved_signal(row: Row, header: Header, context: ReadContext) -> str | None:
    """Return a signal that a repeated header puts in another column, or in another unit."""
    if not any(row[1:]) and len(row[0].split()) == len(header.cells) + 1:
        row = row[0].split()  # A header behind a comment mark may be separated by spaces.
    signals = (signal for signal in context.signals if signal.name in header.sources)
    found = {signal.name: _columns_of(row, signal, context) for signal in signals}
    if header.index < 0 or sum(map(bool, found.values())) < max(len(found) / 2, 2):
        return None
    shift = (
        row[0] in ("#", "%", "//") and row[0] != header.cells[0]
    )  # a comment mark in its own cell
    for name, columns in found.items():
        known = header.sources[name].value
        for column in columns[:1]:
            other_unit = column.unit and column.unit != known.unit
            is_above = key(header.cells[known.index]) != key(known.heading.removesuffix(" value"))
            if other_unit or (column.index - shift != known.index and not is_above):
                return name
    return None


def _columns_of(cells: Row, signal: Signal, context: ReadContext) -> list[Column]:
    name = context.heading(signal)
    return headings.matches(cells, name, signal.unit, name != signal.name)


def best_header(head: Sequence[Row], context: ReadContext) -> Candidate:
    """Return the row that is most likely the header."""
    best, data_follows = Candidate(0, 0), False
    for index, row in enumerate(head):
        # Near the top, a row of numbers may be a header whose tags are numbers.
        score = 0 if (numeric := is_data(row)) and index >= SAMPLE_ROWS else _score(row, context)
        # Among rows with equal scores, the one just above the first data counts.
        if score > best.score or (score == best.score and not data_follows and not numeric):
            best, data_follows = Candidate(score, index), False
        data_follows |= numeric
    if best.score < 2:
        records = [_is_record(row) for row in head]
        # A title with a date looks like a record too, so several places are tried.
        for first in [k for k in range(1, len(head)) if records[k] and not records[k - 1]][:4]:
            for index in reversed(range(max(first - _NEARBY_ROWS, 0), first)):
                if not records[index] and not _score(head[index], context):
                    long = long_format.find_columns(head[index], head[first:], context)
                    if long and long.score > best.score:
                        best = Candidate(long.score, index, long)
    if (names := context.settings.columns) and _fits(names, head):
        score = _score(names, context)
        long = None if score else long_format.find_columns(names, head, context)
        given = Candidate(long.score if long else score, -1, long)
        if (given.score, len(names)) > (best.score, len(head[best.position])):
            return given
    return best


def _score(row: Row, context: ReadContext) -> float:
    """Count the signals that a row names. The fractions rank a header above a remark."""
    found = (_columns_of(row, signal, context) for signal in context.signals)
    count = len({columns[0].index for columns in found if columns})
    if not count or (count == 1 and _is_record(row)):  # a row of the long format
        return 0
    has_time = headings.first_named(row, (*TIME_WORDS, "t")) is not None
    return count + 0.1 * has_time - 0.2 * isinstance(row, UnalignedRow)


def _is_record(row: Row) -> bool:
    """Whether a row has a time and a value beside something else, as in the long format."""
    stamped = any(map(is_timestamp, row))
    return len(row) > 2 and (stamped or is_data(row) or sum(map(is_number, row)) > 1)


def _fits(names: Row, rows: Sequence[Row]) -> bool:
    shortest = min((len(row) for row in rows if is_data(row)), default=0)
    return 0 < _usual_width(rows) <= len(names) <= max(shortest, _usual_width(rows))


def _usual_width(rows: Sequence[Row]) -> int:
    """Return the usual length of a row of data, less any last columns that are always empty."""
    data = [row for row in rows if is_data(row)]
    width = max(Counter(map(len, data)).items(), key=lambda x: x[::-1], default=(0, 0))[0]
    while width and not cells_in(data, width - 1):
        width -= 1
    return width


def _headings(row: Row, between: Sequence[Row], data: Sequence[Row]) -> list[str]:
    """Return a heading for each column of `data`, also where one name stands over several."""
    cells = list(row)
    if _usual_width(data) == len(cells) + 1 and cells[1:] and not cells[-2]:
        cells.append("")  # Every other heading is empty, and so is the last.
    for roles in between:
        words = [name_key(cell) for cell in roles]
        if sum(word in headings.ROLE_WORDS for word in words) > max(sum(map(bool, words)) / 2, 1):
            return _with_roles(cells, roles)
    for index, cell in enumerate(cells[:-1]):
        over_times = any(map(has_clock, cells_in(data[:10], index)))
        over_values = any(map(is_number, cells_in(data[:10], index + 1)))
        is_name = cell.strip() and key(cell) not in TIME_WORDS
        if is_name and over_times and over_values and not cells[index + 1].strip():
            cells[index : index + 2] = f"{split_unit(cell)[0]} time", cell
    return cells


def _with_roles(names: Row, roles: Row) -> list[str]:
    """Join a row of names with the row below, which says `Time, Value, Quality` under each."""
    names = [*names, *[""] * (len(roles) - len(names))]
    words = [name_key(role) for role in roles]
    first = Counter(filter(None, words)).most_common(1)[0][0]
    cells, starts = list(names), [k for k, word in enumerate(words) if word == first]
    for start, stop in zip(starts, [*starts[1:], len(roles)], strict=True):
        name, unit = split_unit(next((x for x in names[start:stop] if x.strip()), ""))
        for k in range(start, stop):
            role, role_unit = split_unit(roles[k])
            role_unit = role_unit or (unit if words[k] not in TIME_WORDS else None)
            cells[k] = role and f"{name} {role}" + (f" [{role_unit}]" if role_unit else "")
    for k in range(starts[0]):
        cells[k] = roles[k] or names[k]
    return cells


def _no_header(head: Sequence[Row], context: ReadContext) -> LogError:
    # After a preamble, the row above the last run of data is likelier than the first wide one.
    above_data = [row for row, below in pairwise(head) if is_data(below) and not is_data(row)]
    widest = max(
        [*above_data[-1:], *head], key=lambda row: sum(bool(x.strip()) for x in row), default=()
    )
    if not listed(widest):
        return LogError("it is empty")
    names = [context.heading(signal) for signal in context.signals]
    given, width = context.settings.columns, _usual_width(head)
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
        f'log.tags.{context.signals[0].name} = "COLUMN"'
    )
