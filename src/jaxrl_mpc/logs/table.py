"""Reading the signals' columns out of a table's rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from jaxrl_mpc.logs.header import HEAD_ROWS, TIME, Column, Header, Row, find_header, listed
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.numbers import NumberColumn, decimal_mark, is_number
from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.logs.timestamps import TimestampColumn, is_clock, is_time, is_timestamp
from jaxrl_mpc.logs.units import Conversion
from jaxrl_mpc.process.signals import Signal

# Text is converted in blocks, so that memory holds the numbers and little else.
_BLOCK_ROWS = 2048


@dataclass(frozen=True)
class Table:
    """Values by signal name (and `time`), in the case's units, with their places in the file."""

    values: dict[str, np.ndarray]
    rows: np.ndarray
    headings: dict[str, str]
    all_headings: Row

    def place(self, name: str, index: int | np.intp) -> str:
        """Where a value stands in the file, for a message."""
        return f"row {self.rows[index]}, column {self.headings.get(name, name)!r}"


def read_table(
    rows: Iterator[Row], signals: Sequence[Signal], settings: LogSettings, notes: list[str]
) -> Table:
    """Read the time and those of `signals` that the table has."""
    head = list(islice(rows, HEAD_ROWS))
    header = find_header(head, signals, settings)
    blocks = _data_blocks(chain(head[header.index + 1 :], rows), header, notes)
    first_block = next(blocks, None)
    if first_block is None:
        raise LogError(f"no row below the header in row {header.index + 1} has a time and values")

    time = header.columns["time"]
    first_time = first_block[1][time.index][0]
    stamped = settings.time_format is not None or is_timestamp(first_time)
    timestamps = TimestampColumn(time.heading, settings)
    date = header.date if is_clock(first_time) else None
    numeric = [s for s in (signals if stamped else (TIME, *signals)) if s.name in header.columns]
    conversions, parsers = {}, {}
    for signal in numeric:
        column = header.columns[signal.name]
        conversions[signal.name] = _conversion(signal, column, header, settings)
        unit = settings.tag(signal.name).recorded_unit(signal, column.unit)
        parsers[signal.name] = NumberColumn(column.heading, unit, settings)

    mark = settings.decimal
    row_blocks, value_blocks = [], {name: [] for name in parsers}
    for numbers, columns in chain([first_block], blocks):
        row_blocks.append(numbers)
        cells = {name: columns[header.columns[name].index] for name in parsers}
        mark = mark or decimal_mark(chain.from_iterable(cells.values()))
        for name, parser in parsers.items():
            value_blocks[name].append(parser.parse(cells[name], numbers, mark))
        if date:
            pairs = zip(columns[date.index], columns[time.index], strict=True)
            timestamps.add([f"{day.partition(' 00:00')[0]} {at}" for day, at in pairs], numbers)
        elif stamped:
            timestamps.add(columns[time.index], numbers)

    row_numbers = np.concatenate(row_blocks)
    values = {
        name: conversions[name].to_signal(np.concatenate(value_blocks.pop(name)))
        for name in parsers
    }
    headings = {name: column.heading for name, column in header.columns.items()}
    table = Table(values, row_numbers, headings, header.cells)
    if stamped:
        values["time"] = timestamps.seconds(row_numbers)
    elif time.unit is None and not settings.tag("time").model_fields_set - {"name"}:
        _check_seconds(table)
    return table


def _conversion(
    signal: Signal, column: Column, header: Header, settings: LogSettings
) -> Conversion:
    try:
        return settings.tag(signal.name).conversion(signal, column.unit)
    except ValueError as error:
        raise LogError(
            f"row {header.index + 1}, column {column.heading!r}: {error}; set "
            f"log.tags.{signal.name}.unit, or its scale and offset"
        ) from None


def _check_seconds(table: Table) -> None:
    """Refuse plain numbers that look like dates in another unit than seconds."""
    time = table.values["time"]
    step = np.median(np.abs(np.diff(time))) if len(time) > 1 else 0.0
    if 30_000 < time[0] < 80_000 and 0 < step < 0.05:
        guess = 'a spreadsheet\'s count of days; set log.tags.time.unit to "d"'
    elif time[0] > 1e11:
        guess = 'milliseconds or a packed date; set log.time_format, or log.tags.time.unit to "ms"'
    else:
        return
    raise LogError(f'{table.place("time", 0)}: {time[0]:.15g} looks like {guess} (or to "s")')


def _data_blocks(
    rows: Iterator[Row], header: Header, notes: list[str]
) -> Iterator[tuple[np.ndarray, list[Row]]]:
    """Yield the data rows' numbers and columns, leaving out empty rows, remarks and totals."""
    width, time = len(header.cells), header.columns["time"]
    next_number = header.index + 2
    text_rows, short_rows, untimed_rows = [], [], []
    while block := list(islice(rows, _BLOCK_ROWS)):
        numbers, data = [], []
        for number, row in enumerate(block, next_number):
            if len(row) > time.index and is_time(row[time.index]) and any(row[1:]):
                if untimed_rows:
                    raise LogError(
                        f"row {untimed_rows[0]}, column {time.heading!r}: the row has values but "
                        "no time; correct or delete it"
                    )
                if len(row) < width:
                    short_rows.append(number)
                    row = [*row, *[""] * (width - len(row))]
                elif len(row) > width:
                    _check_surplus(row, width, number)
                    row = row[:width]
                numbers.append(number)
                data.append(row)
            elif _has_values(row, header):
                untimed_rows.append(number)
            elif any(cell.strip(" \t\0\x1a") for cell in row):
                text_rows.append(number)
        next_number += len(block)
        if data:
            yield np.array(numbers), list(zip(*data, strict=True))
    for numbers, remark in (
        (text_rows, "left out for holding no data"),
        (untimed_rows, "left out below the data for having no time"),
        (short_rows, "shorter than the header; the cells at the end count as missing"),
    ):
        if numbers:
            more = f" and {len(numbers) - 1} more" if len(numbers) > 1 else ""
            notes.append(f"row {numbers[0]}{more}: {remark}")


def _has_values(row: Row, header: Header) -> bool:
    if not row or row[0].lstrip().startswith("# "):
        return False
    signals = (column for name, column in header.columns.items() if name != "time")
    cells = [row[column.index] for column in signals if column.index < len(row)]
    # A row of units may hold a "1", but it is mostly words.
    return sum(map(is_number, cells)) > sum(bool(cell.strip()) for cell in cells) / 2


def _check_surplus(row: Row, width: int, number: int) -> None:
    """A number beyond the last column means that the cells before it may have slipped."""
    if any(map(is_number, row[width:])):
        raise LogError(
            f"row {number} has {len(row)} cells and the header {width}, so "
            f"{listed(row[width:], 3)} has no column; numbers with decimal commas need semicolons "
            "or quotes around them"
        )
