"""Opening text files and workbooks as rows of text cells."""

import codecs
import csv
import datetime
import io
import zipfile
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from jaxrl_mpc.logs.header import HEAD_ROWS, Row, listed
from jaxrl_mpc.logs.log import MAX_BYTES, MAX_ROWS, LogError
from jaxrl_mpc.logs.settings import LogSettings

# Rates the first rows of a table: how many of the wanted signals their header names.
Score = Callable[[Sequence[Row]], int]

_HEAD_BYTES = 1 << 20
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_SIGNATURES = (b"MATLAB ", b"\x1f\x8b", b"%PDF", b"PAR1")
_DELIMITERS = (",", ";", "\t", "|", " ")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk")


def check_size(size: int) -> None:
    """Refuse a file of more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise LogError(
            f"it holds {size / 1e9:.1f} GB and the limit is {MAX_BYTES / 1e9:g} GB; split it, or "
            "export fewer columns"
        )


def read_rows(
    path: Path, score: Score, settings: LogSettings, notes: list[str]
) -> Generator[Row, None, None]:
    """Yield a file's rows, empty ones included. Its content decides its format, not its name."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(_WORKBOOK_SIGNATURES):
        yield from _workbook_rows(path, score, settings, notes)
    else:
        yield from _text_rows(path, head, score, settings, notes)


def _text_rows(
    path: Path, head: bytes, score: Score, settings: LogSettings, notes: list[str]
) -> Iterator[Row]:
    encodings = _encodings(head, settings)
    texts = {encoding: head.decode(encoding, errors="replace") for encoding in encodings}
    if texts[encodings[0]][:256].count("\0") > 4 or head.startswith(_OTHER_SIGNATURES):
        raise LogError("it is neither a text table (CSV, TSV) nor a workbook that this case reads")
    _check_row_count(path, b"\n" if b"\n" in head else b"\r")

    def first_rows(encoding: str, delimiter: str) -> list[Row]:
        reader = _csv_reader(io.StringIO(texts[encoding], newline=""), delimiter)
        try:
            return list(islice(reader, HEAD_ROWS))
        except csv.Error:
            return []

    def merit(choice: tuple[str, str]) -> tuple[int, int]:
        rows = first_rows(*choice)
        named = score(rows)
        # Without a header, the delimiter that splits most gives the best error message.
        return named, 0 if named or choice[1] == " " else sum(map(len, rows))

    encoding, delimiter = max(((e, d) for e in encodings for d in _DELIMITERS), key=merit)
    if len(encodings) > 1:
        notes.append(f"not UTF-8, so read as {encoding}; set log.encoding if that is wrong")
    # A byte that does not decode can stand in a comment. In a number it is refused later.
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        reader = _csv_reader(file, delimiter)
        line = 0
        try:
            for row in reader:
                if reader.line_num > line + 1 and _swallowed_rows(row, delimiter):
                    raise csv.Error
                line = reader.line_num
                yield row
        except csv.Error:
            raise LogError(
                f"line {line + 1}: a quotation mark is never closed, or the line is not text"
            ) from None


def _csv_reader(lines: Iterator[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _swallowed_rows(row: Row, delimiter: str) -> bool:
    """Whether a cell of several lines holds what looks like further rows of the table."""
    later_lines = (line for cell in row for line in cell.splitlines()[1:])
    least = max(len(row) - 1, 1)
    return any(line[:1].isdigit() and line.count(delimiter) >= least for line in later_lines)


def _encodings(head: bytes, settings: LogSettings) -> Sequence[str]:
    """The file's encoding, or the code pages that it may be in."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return [encoding]
    if settings.encoding:
        return [settings.encoding]
    for start, encoding in (1, "utf-16-le"), (0, "utf-16-be"):
        if head[start::2].count(0) > len(head) / 4:
            return [encoding]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _CODE_PAGES
    return ["utf-8"]


def _check_row_count(path: Path, line_end: bytes) -> None:
    lines = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            lines += block.count(line_end)
            if lines > MAX_ROWS:
                raise LogError(f"it has more than the limit of {MAX_ROWS:,} rows; split it")


def _workbook_rows(
    path: Path, score: Score, settings: LogSettings, notes: list[str]
) -> Iterator[Row]:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
            sheet = _choose_sheet(workbook, score, settings)
            if len(workbook.sheet_names) > 1 and settings.sheet is None:
                notes.append(f"read the sheet {sheet.name!r}")
    except (CalamineError, zipfile.BadZipFile) as error:
        raise LogError(f"it is damaged, encrypted or no workbook ({error})") from error
    yield from _sheet_rows(sheet)


def _choose_sheet(workbook: CalamineWorkbook, score: Score, settings: LogSettings) -> CalamineSheet:
    names = workbook.sheet_names
    if settings.sheet is not None:
        for name in names:
            if name.strip().casefold() == settings.sheet.strip().casefold():
                return workbook.get_sheet_by_name(name)
        raise LogError(f"log.sheet is {settings.sheet!r}, but its sheets are {listed(names)}")
    if not names:
        raise LogError("it is empty")
    sheets = [workbook.get_sheet_by_name(name) for name in names]
    scores = [score(list(islice(_sheet_rows(sheet), HEAD_ROWS))) for sheet in sheets]
    best = [sheet for sheet, points in zip(sheets, scores, strict=True) if points == max(scores)]
    if len(best) > 1 and max(scores):
        tied = listed([sheet.name for sheet in best])
        raise LogError(f"the sheets {tied} all hold a log; choose one with log.sheet")
    return max(best, key=lambda sheet: sheet.height)


def _sheet_rows(sheet: CalamineSheet) -> Iterator[Row]:
    if sheet.start is not None:
        for row in sheet.iter_rows():
            yield [_cell_text(cell) for cell in row]


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        # The exponent keeps 1.234 from being taken for a number with a thousands separator.
        text = repr(cell).removesuffix(".0")
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
