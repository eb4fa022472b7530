"""Telling a table's rows of data from its remarks, totals and empty rows."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from jaxrl_mpc.logs.layout.header import Header, moved_signal
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.numbers import is_number, is_value
from jaxrl_mpc.logs.reading import Reading
from jaxrl_mpc.logs.rows import Row, UnalignedRow, is_section, listed
from jaxrl_mpc.logs.timestamps import is_time

# Text is converted in blocks, so that memory holds the numbers and little else.
_BLOCK_ROWS = 2048

Blocks = Iterator[tuple[np.ndarray, list[Row]]]


def data_blocks(rows: Iterator[Row], header: Header, reading: Reading) -> Blocks:
    """Yield the numbers and the cells of the rows of data, which are as wide as the header."""
    width, next_number = len(header.cells), header.index + 2
    timed = list(dict.fromkeys(source.time for source in header.sources.values() if source.time))
    times = [column.index for column in timed]
    values = [source.value.index for source in header.sources.values()]
    text_rows, short_rows, untimed_rows, empty_rows, other_rows = [], [], [], [], []
    unaligned, started, elsewhere = None, False, False

    def holds_data(row: Row) -> bool:
        for index in times:
            if len(row) > index and is_time(row[index]):
                return any(row[1:]) or width == 1
        is_rule = not started and not "".join(row).strip("-– ")  # under the header
        return not times and not is_rule and _has_values(row, values, untimed=True)

    while block := list(islice(rows, _BLOCK_ROWS)):
        numbers, data = [], []
        for number, row in enumerate(block, next_number):
            if header.in_section and started and (elsewhere or is_section(row)):
                # A later section that repeats the header goes on with the table.
                elsewhere = [x.strip() for x in row] != [x.strip() for x in header.cells]
                other_rows += [number] * any(row)
            elif holds_data(row):
                if untimed_rows:
                    raise untimed_error(untimed_rows[0], timed[0].heading)
                if unaligned:  # The last row alone may have been cut short.
                    raise LogError(
                        f"row {unaligned} has too few cells, and spaces do not show which are "
                        "empty; write NaN in their place"
                    )
                if len(row) < width:
                    unaligned = number if isinstance(row, UnalignedRow) else None
                    if max(values) >= len(row):
                        short_rows.append(number)
                    row = [*row, *[""] * (width - len(row))]
                elif len(row) > width:
                    _check_surplus(row, width, number)
                    row = row[:width]
                numbers += [*empty_rows, number]
                data += [*[[""] * width] * len(empty_rows), row]
                started, empty_rows = True, []
            # WinCC puts rows of its own, such as `$RT_COUNT$`, among those of the tags.
            elif _has_values(row, values) and not (header.long and row[0].startswith("$")):
                untimed_rows.append(number)
            elif any(cell.strip(" \t\0\x1a") for cell in row):
                if started and (name := moved_signal(row, header, reading)):
                    raise LogError(
                        f"row {number}: this header gives {name} another column or unit than row "
                        f"{header.index + 1} does; split the file here"
                    )
                text_rows.append(number)
            elif started and not times and len(row) == width:
                empty_rows.append(number)  # Without times, it takes its turn if data follow.
        next_number += len(block)
        if data:
            yield np.array(numbers), data
    for numbers, remark in (
        (text_rows, "left out for holding no data"),
        (other_rows, "left out for standing in another section than the table"),
        (untimed_rows, "left out below the data for having no time"),
        (short_rows, "shorter than the header; the cells at the end count as missing"),
    ):
        if numbers:
            more = f" and {len(numbers) - 1} more" if len(numbers) > 1 else ""
            reading.notes.append(f"row {numbers[0]}{more}: {remark}")


def untimed_error(number: int, heading: str) -> LogError:
    """For a row among the data whose time is missing."""
    place = f"row {number}, column {heading!r}"
    return LogError(f"{place}: the row has values but no time; correct or delete it")


def _has_values(row: Row, columns: Sequence[int], *, untimed: bool = False) -> bool:
    if not row or row[0].lstrip().startswith(("# ", "#\t")):
        return False
    cells = [row[index] for index in columns if index < len(row) and row[index].strip()]
    # Without times, a row whose values are all missing still takes its turn.
    if untimed and not cells:
        return any(map(is_number, row))
    # A row of units may hold a "1", but it is mostly words.
    return sum(map(is_value if untimed else is_number, cells)) > len(cells) / 2


def _check_surplus(row: Row, width: int, number: int) -> None:
    """A number beyond the last column means that the cells before it may have slipped."""
    if any(map(is_number, row[width:])):
        raise LogError(
            f"row {number} has {len(row)} cells and the header {width}, so "
            f"{listed(row[width:], 3)} has no column; numbers with decimal commas need semicolons "
            "or quotes around them"
        )
