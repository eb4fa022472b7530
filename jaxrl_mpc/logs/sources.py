"""Opening a file of any format as rows of text cells."""

import codecs
import contextlib
import csv
import io
from collections.abc import Generator, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from jaxrl_mpc.logs.formats import labview, parquet, workbook
from jaxrl_mpc.logs.formats.blank_separated import blank_separated_rows, with_spaced_header
from jaxrl_mpc.logs.layout.header import header_score, is_data
from jaxrl_mpc.logs.log import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, LogError
from jaxrl_mpc.logs.numbers import is_number
from jaxrl_mpc.logs.reading import Reading
from jaxrl_mpc.logs.rows import HEAD_ROWS, PREAMBLE_ROWS, Row

_HEAD_BYTES = 1 << 20
_OTHER_SIGNATURES = (b"MATLAB ", b"\x1f\x8b", b"%PDF")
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


def _check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise LogError(f"it has more than the limit of {MAX_COLUMNS:,} columns; export fewer tags")


def read_rows(path: Path, reading: Reading) -> Generator[Row, None, None]:
    """Yield a file's rows, empty ones included. Its content decides its format, not its name."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(workbook.SIGNATURES):
        check_size(workbook.unpacked_size(path))
        rows = workbook.workbook_rows(path, reading)
    elif head.startswith(parquet.SIGNATURE) and b"\x15" in head[:16]:  # PAR1 may head a column
        rows = parquet.parquet_rows(path)
    else:
        rows = _text_rows(path, head, reading)
    first = list(islice(rows, 1))
    _check_width(len(first[0]) if first else 0)
    if first and first[0] and first[0][0].strip() == labview.SIGNATURE:
        yield from labview.labview_rows(chain(first, rows), reading.notes)
    else:
        yield from first
        yield from rows


def _text_rows(path: Path, head: bytes, reading: Reading) -> Iterator[Row]:
    encodings = _encodings(head, reading.settings.encoding)
    texts = {encoding: head.decode(encoding, errors="replace") for encoding in encodings}
    if texts[encodings[0]][:256].count("\0") > 4 or head.startswith(_OTHER_SIGNATURES):
        raise LogError("it is neither a text table (CSV, TSV) nor a workbook or a Parquet file")
    _check_row_count(path, b"\n" if b"\n" in head else b"\r")
    for line in texts[encodings[0]].splitlines():
        if len(line) > MAX_COLUMNS:
            delimiters = max(map(line.count, "\t;|")) or line.count(",")
            _check_width(delimiters + 1 if delimiters else len(line.split()))

    def merit(choice: tuple[str, str], count: int) -> tuple[bool, float, int, int]:
        encoding, delimiter = choice
        rows: list[Row] = []
        with contextlib.suppress(LogError):  # It is raised again if this delimiter wins.
            lines = io.StringIO(texts[encoding], newline="")
            rows.extend(islice(_split_lines(lines, delimiter), count))
        named = header_score(rows, reading)
        # Without a header, the delimiter that finds most numbers gives the best error message.
        numbers = 0 if named else sum(is_number(x) for row in rows[:HEAD_ROWS] for x in row)
        # A header that was typed by hand may have another delimiter than the data.
        splits = any(len(row) > 1 and is_data(row) for row in rows)
        cells = 0 if named or delimiter == " " else sum(map(len, rows))
        return bool(named) and splits, named, numbers, cells

    choices = [(encoding, delimiter) for encoding in encodings for delimiter in _DELIMITERS]
    merits = {choice: merit(choice, HEAD_ROWS) for choice in choices}
    if not max(merits.values())[0]:
        merits = {choice: merit(choice, PREAMBLE_ROWS + HEAD_ROWS) for choice in choices}
    encoding, delimiter = max(choices, key=merits.__getitem__)
    if len(encodings) > 1:
        reading.notes.append(f"not UTF-8, so read as {encoding}; set log.encoding if that is wrong")
    # A byte that does not decode can stand in a comment. In a number it is refused later.
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        yield from _split_lines(file, delimiter)


def _split_lines(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    # A logger that appends to its file may write a byte-order mark each time.
    lines = (line.replace("\ufeff", "") for line in lines)
    if delimiter == " ":
        return blank_separated_rows(lines)
    return with_spaced_header(_csv_rows(lines, delimiter))


def _csv_rows(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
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


def _swallowed_rows(row: Row, delimiter: str) -> bool:
    """Whether a cell of several lines holds what looks like further rows of the table."""
    later_lines = (line for cell in row for line in cell.splitlines()[1:])
    least = max(len(row) - 1, 1)
    return any(line[:1].isdigit() and line.count(delimiter) >= least for line in later_lines)


def _encodings(head: bytes, declared: str | None) -> Sequence[str]:
    """The file's encoding, or the code pages that it may be in."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return [encoding]
    if declared:
        return [declared]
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
