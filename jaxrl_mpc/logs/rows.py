"""The table of cells that every file format is read into."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import pandas as pd

Row = Sequence[str]

TEXT = "string[pyarrow]"
SAMPLE_ROWS = 200  # The layout is worked out from this many rows of data.
HEAD_ROWS = 10_000 + SAMPLE_ROWS  # Titles may stand above the header.


class Sheet(NamedTuple):
    """A file's cells.

    Attributes:
        head: The first rows as text. They only show the layout, and no value is taken from them.
        blocks: Given a number of rows to skip, it returns the rest in data frames. Their index is
            the row's number from 1, their columns count from 0, and an empty cell is NA.
        blank_separated: Whether spaces separate the cells, so that none can be empty.
    """

    head: Sequence[Row]
    blocks: Callable[[int], Iterable[pd.DataFrame]]
    blank_separated: bool = False


class UnalignedRow(list[str]):
    """A row whose cells cannot be assigned to the columns of the data."""


def as_text(cells: pd.Series) -> pd.Series:
    """Return a column as text, with "" for an empty cell."""
    return cells.astype(TEXT).fillna("").str.strip()


def text_rows(frame: pd.DataFrame) -> list[Row]:
    """Return the rows of a data frame as text."""
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return [[str(cell).strip() for cell in row] for row in rows]


def cells_in(rows: Sequence[Row], index: int) -> list[str]:
    """Return the cells of one column that are not empty."""
    return [cell for row in rows if index < len(row) and (cell := row[index].strip())]


def is_section(row: Row) -> bool:
    """Whether a row opens a section, as `[Data]` does."""
    return bool(row) and row[0][:1] + row[0].rstrip()[-1:] == "[]" and not any(row[1:])


def listed(cells: Row, most: int = 16) -> str:
    """Quote the first non-empty cells for a one-line message."""
    names = [repr(cell.strip()[:40]) for cell in cells if cell.strip()]
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")
