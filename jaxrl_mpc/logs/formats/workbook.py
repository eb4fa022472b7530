"""Excel and OpenDocument workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
from python_calamine import CalamineError

from jaxrl_mpc.logs.formats import labview
from jaxrl_mpc.logs.layout.header import best_header
from jaxrl_mpc.logs.log import LogError, check_size
from jaxrl_mpc.logs.numbers import Percentage
from jaxrl_mpc.logs.reading import ReadContext
from jaxrl_mpc.logs.rows import HEAD_ROWS, Sheet, listed, text_rows

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

# A quoted or escaped percent sign is only a label, and scales nothing.
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_MAY_HAVE_PERCENTAGES = re.compile(rb"%|numFmtId=.(?:9|10)\D")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"


def read_workbook(path: Path, context: ReadContext) -> Sheet:
    """Read the sheet `log.sheet`, or else the one whose header names the most signals."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*load_merged_cells")  # pandas does not pass it.
            frames = pd.read_excel(
                file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine"
            )
    except (CalamineError, zipfile.BadZipFile) as error:
        raise LogError(f"it is damaged, encrypted or no workbook ({error})") from error
    name = _choose_sheet(frames, context)
    cells = frames[name].to_numpy(object, copy=True)
    # pandas reads no cell formats, so another library finds the percentages.
    try:
        percentages = list(_percent_cells(path, name))
    except Exception:  # These libraries report what they cannot read with many unrelated types.
        percentages = []
        context.notes.append("its cell formats cannot be read, so a cell showing 40% counts as 0.4")
    for row, column in percentages:
        if row < len(cells) and column < cells.shape[1]:
            cells[row, column] = Percentage.of(cells[row, column])
    frame = pd.DataFrame(cells, pd.RangeIndex(1, len(cells) + 1), dtype=object)
    frame = frame.where(frame != "")
    if cells.size and cells[0, 0] == labview.SIGNATURE:
        return labview.read_labview(frame, context.notes)
    return Sheet(text_rows(frame.head(HEAD_ROWS)), lambda skip: [frame.iloc[skip:]])


def _choose_sheet(frames: dict[str, pd.DataFrame], context: ReadContext) -> str:
    if (wanted := context.settings.sheet) is not None:
        for name in frames:
            if name.strip().casefold() == wanted.strip().casefold():
                return name
        raise LogError(f"log.sheet is {wanted!r}, but its sheets are {listed(list(frames))}")
    if not frames:
        raise LogError("it is empty")
    scores = {
        name: best_header(text_rows(frame.head(HEAD_ROWS)), context).score
        for name, frame in frames.items()
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise LogError(f"the sheets {listed(best)} all hold a log; choose one with log.sheet")
    chosen = max(best, key=lambda name: len(frames[name]))
    if len(frames) > 1:
        context.notes.append(f"read the sheet {chosen!r}")
    return chosen


def _percent_cells(path: Path, sheet: str) -> Iterator[tuple[int, int]]:
    """Yield the row and column, from 0, of each cell that shows 40% for 0.4."""
    if not zipfile.is_zipfile(path):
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


def _is_percent(number_format: str | None) -> bool:
    return "%" in _LITERALS.sub("", number_format or "")


def _in_xlsx(path: Path, name: str) -> Iterator[tuple[int, int]]:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        sheet = openpyxl.load_workbook(file, read_only=True, data_only=True)[name]
        sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
        for row, cells in enumerate(sheet.iter_rows()):
            yield from ((row, k) for k, x in enumerate(cells) if _is_percent(x.number_format))


def _in_xls(path: Path, name: str) -> Iterator[tuple[int, int]]:
    import xlrd

    content, log = path.read_bytes(), io.StringIO()
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=log)
    percent = [_is_percent(book.format_map[style.format_key].format_str) for style in book.xf_list]
    sheet = book.sheet_by_name(name)
    for row in range(sheet.nrows):
        yield from ((row, k) for k in range(sheet.ncols) if percent[sheet.cell_xf_index(row, k)])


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
