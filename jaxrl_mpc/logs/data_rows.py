"""Separating a table's rows of data from its remarks, totals and empty rows."""

import re

import pandas as pd

from jaxrl_mpc.logs.layout.header import Header, moved_signal
from jaxrl_mpc.logs.log import LogError, check_row_count
from jaxrl_mpc.logs.numbers import is_number, is_value
from jaxrl_mpc.logs.reading import ReadContext
from jaxrl_mpc.logs.rows import Row, Sheet, as_text, is_section, listed, text_rows
from jaxrl_mpc.logs.timestamps import are_times


def data_rows(sheet: Sheet, header: Header, context: ReadContext) -> pd.DataFrame:
    """Return the rows of data, with only the columns that are used. The others get a note."""
    width, blocks, others, surplus = len(header.cells), [], {}, {}
    times = list(dict.fromkeys(source.time for source in header.sources.values() if source.time))
    for block in sheet.blocks(header.index + 1):
        check_row_count(max(block.index[-1:], default=0))
        block = block.reindex(columns=range(max(width, block.shape[1])))
        if times:
            timed = pd.concat([are_times(block.loc[:, time.index]) for time in times], axis=1).any(
                axis=1
            )
            is_data = timed & (block.iloc[:, 1:].notna().any(axis=1) | (width == 1))
        else:
            is_data = pd.Series(
                [_is_untimed_data(x, header) for x in text_rows(block)], block.index
            )
        data = block.loc[is_data.astype(bool)]
        others |= _by_number(block.drop(data.index).dropna(how="all"))
        surplus |= _by_number(data.iloc[:, width:].dropna(how="all"))
        blocks.append(data.loc[:, sorted({*header.used_columns, width - 1})])
    data = pd.concat(blocks) if blocks else pd.DataFrame()
    if not times and not data.empty:
        # A line of dashes under the header is no sample, nor are empty rows at either end.
        filled = data.apply(lambda cells: as_text(cells).str.strip("-–") != "").any(axis=1)
        data = data.loc[pd.Series(filled, dtype=bool).idxmax() : data.last_valid_index()]
    if data.empty:
        raise LogError(f"no row below the header in row {header.index + 1} has a time and values")

    first, outside = data.index[0], []
    if header.in_section:
        # The table ends at the next section, and goes on where its header is repeated.
        inside = {k: _is_header(row, header) for k, row in others.items() if k > first}
        inside = {k: repeats for k, repeats in inside.items() if repeats or is_section(others[k])}
        numbers = data.index.union(list(others))
        in_table = pd.Series({0: True} | inside).reindex(numbers, method="ffill")
        outside = list(numbers[~in_table])
        data = data.loc[in_table.loc[data.index]]
        others = {number: row for number, row in others.items() if in_table.loc[number]}
    for number, cells in surplus.items():
        if any(map(is_number, cells)) and number in data.index:
            count = width + max(k + 1 for k, cell in enumerate(cells) if cell)
            raise LogError(
                f"row {number} has {count} cells and the header {width}, so {listed(cells, 3)} has "
                "no column; numbers with decimal commas need semicolons or quotes around them, and "
                "log.columns can name columns that have no heading"
            )
    # Only the last row may have been cut short.
    if sheet.blank_separated and (short := data.loc[:, width - 1].iloc[:-1].isna()).any():
        raise LogError(
            f"row {short.idxmax()} has too few cells, and spaces do not show which are empty; "
            "write NaN in their place"
        )

    remarks, untimed = [], []
    for number, row in others.items():
        if times and _has_numbers(row, header):
            if number < data.index[-1]:
                raise untimed_error(number, times[0].heading)
            untimed.append(number)
        elif number > first and (name := moved_signal(row, header, context)):
            raise LogError(
                f"row {number}: this header gives {name} another column or unit than row "
                f"{header.index + 1} does; split the file here"
            )
        elif "".join(row).strip("\0\x1a"):
            remarks.append(number)
    for numbers, reason in (
        (remarks, "for holding no data"),
        (outside, "for standing in another section than the table"),
        (untimed, "below the data for having no time"),
    ):
        if numbers:
            more = f" and {len(numbers) - 1} more" if len(numbers) > 1 else ""
            context.notes.append(f"row {numbers[0]}{more}: left out {reason}")
    return data


def untimed_error(number: object, heading: str) -> LogError:
    """Return the error for a row among the data whose time is missing."""
    place = f"row {number}, column {heading!r}"
    return LogError(f"{place}: the row has values but no time; correct or delete it")


def _by_number(frame: pd.DataFrame) -> dict[int, Row]:
    return dict(zip(frame.index, text_rows(frame), strict=True))


def _is_comment(row: Row) -> bool:
    return re.match(r"#(?![A-Z]{3}|N/A)", row[0]) is not None  # #N/A and #REF! are values.


def _is_header(row: Row, header: Header) -> bool:
    return all(cell == heading.strip() for cell, heading in zip(row, header.cells, strict=False))


def _value_cells(row: Row, header: Header) -> list[str]:
    indices = (source.value.index for source in header.sources.values())
    return [row[index] for index in indices if index < len(row) and row[index]]


def _has_numbers(row: Row, header: Header) -> bool:
    """Whether most signals have a number in this row. A row of units may hold a "1" as well."""
    # WinCC puts rows such as `$RT_COUNT$` among those of the tags.
    if _is_comment(row) or (header.long and row[0].startswith("$")):
        return False
    cells = _value_cells(row, header)
    return sum(map(is_number, cells)) > len(cells) / 2


def _is_untimed_data(row: Row, header: Header) -> bool:
    """Whether a row of a file without times is a sample, even one whose values are all missing."""
    cells = _value_cells(row, header)
    if _is_comment(row):
        return False
    if not cells:
        return not any(row) or any(map(is_number, row))
    return sum(map(is_value, cells)) > len(cells) / 2
