"""The rows of text cells that every file format is turned into."""

import datetime
from collections.abc import Sequence

Row = Sequence[str]

HEAD_ROWS = 200  # the layout is worked out from this many rows
PREAMBLE_ROWS = 10_000  # may stand above them


class UnalignedRow(list[str]):
    """A blank-separated row with too few or too many cells, so that their columns are unknown."""


class Percentage(str):
    """A workbook's cell that stores `fraction` and shows it as a percentage."""

    fraction: float

    def __new__(cls, fraction: float) -> "Percentage":
        cell = super().__new__(cls, f"{100 * fraction:.15g}%")
        cell.fraction = fraction
        return cell


def cell_text(cell: object) -> str:
    """The text for a number, date or duration of a file that has such types."""
    if isinstance(cell, float):
        # The exponent keeps 1.234 from being taken for a number with a thousands separator.
        text = repr(cell).removesuffix(".0")
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        sign = "-" * (cell.total_seconds() < 0)
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell)


def cells_in(rows: Sequence[Row], index: int) -> list[str]:
    """The cells of one column that are not empty."""
    return [cell for row in rows if index < len(row) and (cell := row[index].strip())]


def is_section(row: Row) -> bool:
    """Whether a row opens a section, as `[Data]` does."""
    return bool(row) and row[0][:1] + row[0].rstrip()[-1:] == "[]" and not any(row[1:])


def listed(cells: Row, most: int = 16) -> str:
    """The first non-empty cells, for a one-line message."""
    names = [repr(cell.strip()[:40]) for cell in cells if cell.strip()]
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")
