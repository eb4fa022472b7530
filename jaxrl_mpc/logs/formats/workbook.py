"""Excel and OpenDocument workbooks."""

import io
import re
import unicodedata
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from jaxrl_mpc.logs.layout.header import header_score
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.reading import Reading
from jaxrl_mpc.logs.rows import HEAD_ROWS, Percentage, Row, cell_text, listed

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

# A quoted or escaped percent sign is only a label, and scales nothing.
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_MAY_HAVE_PERCENTAGES = re.compile(rb"%|numFmtId=.(?:9|10)\D")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"


def unpacked_size(path: Path) -> int:
    """The bytes that reading a workbook takes, or 0 if it is not a whole zip archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        return 0


def workbook_rows(path: Path, reading: Reading) -> Iterator[Row]:
    """Yield the rows of the sheet `log.sheet`, or else of the one that names most signals."""
    notes, percentages = reading.notes, defaultdict(list)
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
            sheet = _choose_sheet(workbook, reading)
            if len(workbook.sheet_names) > 1 and reading.settings.sheet is None:
                notes.append(f"read the sheet {sheet.name!r}")
    except CalamineError as error:
        raise LogError(f"it is damaged, encrypted or no workbook ({error})") from error
    try:
        for row, column in _percent_cells(path, sheet.name):
            percentages[row].append(column)
    except Exception:  # These libraries report what they cannot read with many unrelated types.
        percentages.clear()
        notes.append("its cell formats cannot be read, so a cell that shows 40% counts as 0.4")
    yield from _sheet_rows(sheet, percentages)


def _choose_sheet(workbook: CalamineWorkbook, reading: Reading) -> CalamineSheet:
    names, wanted = workbook.sheet_names, reading.settings.sheet
    if wanted is not None:
        for name in names:
            if name.strip().casefold() == wanted.strip().casefold():
                return workbook.get_sheet_by_name(name, load_merged_cells=False)
        raise LogError(f"log.sheet is {wanted!r}, but its sheets are {listed(names)}")
    if not names:
        raise LogError("it is empty")
    sheets = [workbook.get_sheet_by_name(name, load_merged_cells=False) for name in names]
    scores = [header_score(list(islice(_sheet_rows(s, {}), HEAD_ROWS)), reading) for s in sheets]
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


def _percent_cells(path: Path, sheet: str) -> Iterator[tuple[int, int]]:
    """The row and column, from 0, of each cell that shows 40% for 0.4. Calamine cannot tell."""
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive:
        yield from _in_xls(path, sheet)
        return
    with zipfile.ZipFile(path) as archive:
        if "content.xml" in archive.namelist():
            yield from _in_ods(archive.read("content.xml"), sheet)
        elif any(
            name.endswith(".bin") or _MAY_HAVE_PERCENTAGES.search(archive.read(name))
            for name in archive.namelist()
            if Path(name).stem == "styles"
        ):
            yield from _in_xlsx(path, sheet)


def _scales(number_format: str | None) -> bool:
    return bool(number_format and "%" in number_format and "%" in _LITERALS.sub("", number_format))


def _in_xlsx(path: Path, name: str) -> Iterator[tuple[int, int]]:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        sheet = openpyxl.load_workbook(file, read_only=True, data_only=True)[name]
        sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
        for row, cells in enumerate(sheet.iter_rows()):
            yield from ((row, k) for k, cell in enumerate(cells) if _scales(cell.number_format))


def _in_xls(path: Path, name: str) -> Iterator[tuple[int, int]]:
    import xlrd

    content, log = path.read_bytes(), io.StringIO()
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=log)
    scales = [_scales(book.format_map[style.format_key].format_str) for style in book.xf_list]
    sheet = book.sheet_by_name(name)
    for row in range(sheet.nrows):
        yield from ((row, k) for k in range(sheet.ncols) if scales[sheet.cell_xf_index(row, k)])


def _in_ods(content: bytes, name: str) -> Iterator[tuple[int, int]]:
    if b'"percentage"' not in content:
        return
    tables = ElementTree.fromstring(content).iter(f"{_TABLE}table")
    table = next(table for table in tables if table.get(f"{_TABLE}name") == name)
    top = 0
    for row in table.iter(f"{_TABLE}table-row"):
        height, left = int(row.get(f"{_TABLE}number-rows-repeated", 1)), 0
        for cell in row:
            width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if cell.get(_VALUE_TYPE) == "percentage":
                yield from ((top + i, left + k) for i in range(height) for k in range(width))
            left += width
        top += height
