"""Excel and OpenDocument workbooks."""

import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from jaxrl_mpc.logs.formats.percent_cells import percent_cells
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.rows import HEAD_ROWS, Percentage, Row, cell_text, listed

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def unpacked_size(path: Path) -> int:
    """The bytes that reading a workbook takes, or 0 if it is not a whole zip archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        return 0


def workbook_rows(
    path: Path, score: Callable[[Sequence[Row]], float], name: str | None, notes: list[str]
) -> Iterator[Row]:
    """Yield the rows of the sheet `name`, or else of the one with the highest score."""
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
            sheet = _choose_sheet(workbook, score, name)
            if len(workbook.sheet_names) > 1 and name is None:
                notes.append(f"read the sheet {sheet.name!r}")
    except CalamineError as error:
        raise LogError(f"it is damaged, encrypted or no workbook ({error})") from error
    percentages = percent_cells(path, sheet.name)
    if percentages is None:
        notes.append("its cell formats cannot be read, so a cell that shows 40% counts as 0.4")
    yield from _sheet_rows(sheet, percentages or {})


def _choose_sheet(
    workbook: CalamineWorkbook, score: Callable[[Sequence[Row]], float], wanted: str | None
) -> CalamineSheet:
    names = workbook.sheet_names
    if wanted is not None:
        for name in names:
            if name.strip().casefold() == wanted.strip().casefold():
                return workbook.get_sheet_by_name(name)
        raise LogError(f"log.sheet is {wanted!r}, but its sheets are {listed(names)}")
    if not names:
        raise LogError("it is empty")
    sheets = [workbook.get_sheet_by_name(name) for name in names]
    scores = [score(list(islice(_sheet_rows(sheet, {}), HEAD_ROWS))) for sheet in sheets]
    best = [sheet for sheet, points in zip(sheets, scores, strict=True) if points == max(scores)]
    if len(best) > 1 and max(scores):
        tied = listed([sheet.name for sheet in best])
        raise LogError(f"the sheets {tied} all hold a log; choose one with log.sheet")
    return max(best, key=lambda sheet: sheet.height)


def _sheet_rows(sheet: CalamineSheet, percentages: dict[int, list[int]]) -> Iterator[Row]:
    if sheet.end is None:
        return
    for index, row in enumerate(sheet.iter_rows()):
        cells = [cell_text(cell) for cell in row]
        first = sheet.end[1] + 1 - len(row)  # Empty columns on the left are left out.
        for column in percentages.get(index, ()):
            if 0 <= column - first < len(row) and (fraction := _fraction(cells[column - first])):
                cells[column - first] = Percentage(fraction)
        yield cells


def _fraction(cell: str) -> float | None:
    """A number kept as text counts too, as it would in the spreadsheet's own formulas."""
    try:
        return float(unicodedata.normalize("NFKC", cell).replace(",", "."))
    except ValueError:
        return None
