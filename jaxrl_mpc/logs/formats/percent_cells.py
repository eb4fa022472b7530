"""Which cells of a workbook show 40% and store 0.4. The reader of its values cannot tell."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

# A quoted or escaped percent sign is only a label, and scales nothing.
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_MAY_HAVE_PERCENTAGES = re.compile(rb"%|numFmtId=.(?:9|10)\D")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"


def percent_cells(path: Path, sheet: str) -> dict[int, list[int]] | None:
    """The columns of such cells by row, both from 0, or None if the formats cannot be read."""
    found = defaultdict(list)
    try:
        for row, column in _places(path, sheet):
            found[row].append(column)
    except Exception:  # These libraries report what they cannot read with many unrelated types.
        return None
    return found


def _places(path: Path, sheet: str) -> Iterator[tuple[int, int]]:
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
