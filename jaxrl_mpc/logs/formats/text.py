"""Text tables, whose cells are separated by a delimiter or by spaces."""

import csv
import json
import re
import statistics
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from pathlib import Path

import pandas as pd

from jaxrl_mpc.logs.formats import labview
from jaxrl_mpc.logs.layout.header import best_header, is_data
from jaxrl_mpc.logs.layout.headings import key
from jaxrl_mpc.logs.log import LogError, check_column_count
from jaxrl_mpc.logs.numbers import is_number
from jaxrl_mpc.logs.reading import ReadContext
from jaxrl_mpc.logs.rows import HEAD_ROWS, SAMPLE_ROWS, TEXT, Row, Sheet, UnalignedRow
from jaxrl_mpc.logs.timestamps import has_clock, is_time

_DELIMITERS = (",", ";", "\t", "|", " ")
_BLOCK_ROWS = 32_768
_SPARE_COLUMNS = 8  # for the cells of a row that is longer than the first rows
_COMMENT_MARK = re.compile(r"\s*(?:[#!;*]+|%+ |//)[^\S\t]*(?:[A-Za-z ]+: +)?(?=[^\W\d]|[\[(\"])")
_SPACED_CELL = re.compile(
    r"""
    "[^"]*" | \[[^\]]*\] | \([^)]*\)                            # in quotes or brackets
    | (?:\d+[-/.]\w+[-/.]\d+\s+)? \d+:\d\d\S* (?:\s(?:[AP]M|UTC|GMT)\b)*  # a timestamp
    | [-+.,]?\d\S*                                              # a number
    | (?i:date\s+(?=time))? [^\s,\[(]+                          # a word, with any unit
      (?: \s*\[[^\]]*\] | \s*\([^)]*\) | \s+/\s+[^\s,]+ )*
    """,
    re.VERBOSE,
)


def read_text(path: Path, start: bytes, context: ReadContext) -> Sheet:
    """Read a text file that begins with the bytes `start`.

    Its delimiter is the one under which its header names the most signals.
    """
    encoding = json.detect_encoding(start)  # UTF-8, unless a byte-order mark says otherwise
    if encoding == "utf-8":
        encoding = context.settings.encoding or encoding
    if len(re.findall("[\0-\b]", start.decode(encoding, errors="replace"))) > 4:
        raise LogError("it is neither a text table (CSV, TSV) nor a workbook or a Parquet file")
    with path.open(encoding=encoding) as file:
        # A logger that appends to its file may write a byte-order mark each time.
        lines = [line.replace("\ufeff", "") for line in islice(file, HEAD_ROWS)]
    for line in lines:
        check_column_count(1 + (max(map(line.count, "\t;|")) or line.count(",")))
    # To save time, the head ends SAMPLE_ROWS below the last line that may be the header.
    untimed = (k for k, line in enumerate(lines) if not (is_time(line) or has_clock(line[:80])))
    last_text = max(untimed, default=0)
    heads = {d: _head(lines[: last_text + SAMPLE_ROWS], d) for d in _DELIMITERS}
    is_labview = "".join(lines[:1]).lstrip('"').startswith(labview.SIGNATURE)
    if is_labview:
        delimiter = max("\t;,", key="".join(lines[:3]).count)
    else:
        delimiter = max(heads, key=lambda d: _merit(heads[d], context))

    def blocks(skip: int) -> Iterator[pd.DataFrame]:
        if delimiter == " ":
            return _spaced_blocks(path, encoding, skip)
        width = max(map(len, heads[delimiter][max(skip - 1, 0) :])) + _SPARE_COLUMNS
        return _delimited_blocks(path, encoding, skip, delimiter, width, context)

    if is_labview:
        return labview.read_labview(pd.concat(blocks(0)), context.notes)
    return Sheet(heads[delimiter], blocks, blank_separated=delimiter == " ")


def parser_problem(error: Exception) -> str:
    """Reword an error of the CSV parser. pandas counts its rows from 0."""
    if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
        return f"line {int(unclosed[1]) + 1}: a quotation mark is never closed"
    return f"a line is too long, or has too many cells ({' '.join(str(error).split())})"


def _merit(head: Sequence[Row], context: ReadContext) -> tuple[bool, float, int]:
    score = best_header(head, context).score
    data = [row for row in head if len(row) > 1 and is_data(row)][-SAMPLE_ROWS:]
    # Without a header, the delimiter that finds the most numbers gives the best error message.
    numbers = 0 if score else sum(is_number(cell) for row in data for cell in row)
    return bool(score and data), score, numbers


def _head(lines: Sequence[str], delimiter: str) -> list[Row]:
    """Split the first lines into cells, and remove the comment mark before a header."""
    marks = [_COMMENT_MARK.match(line) for line in lines]
    marks = [m if m and not m[0].startswith(delimiter.strip() or "\0") else None for m in marks]
    bare = [line[mark.end() :] if mark else line for line, mark in zip(lines, marks, strict=True)]
    if delimiter == " ":
        rows = [_spaced_cells(re.sub(r"^#\t", "", line)) for line in bare]
    else:
        rows = list(csv.reader(bare, delimiter=delimiter, skipinitialspace=True))
    widths = [len(row) for row in rows if is_data(row)]
    if not widths:
        return [*rows]
    usual, widest = statistics.mode(reversed(widths)), max(widths)

    def aligned(row: Row, is_comment: bool) -> Row:
        if is_data(row):
            return row
        # A header that was typed as a comment may have other separators than the data.
        if delimiter == " " or (is_comment and len(row) == 1):
            row = row if delimiter == " " else _spaced_cells(row[0])
            return row if len(row) == usual else UnalignedRow(row)
        # Tabs that only line up the headings leave empty ones, and push the last beyond the data.
        return UnalignedRow(row) if any(row[widest:]) and not all(map(key, row[:widest])) else row

    return [aligned(row, bool(mark)) for row, mark in zip(rows, marks, strict=False)]


def _spaced_cells(line: str) -> list[str]:
    return [cell.strip('"') for cell in _SPACED_CELL.findall(line.replace("\ufeff", ""))]


def _spaced_blocks(path: Path, encoding: str, skip: int) -> Iterator[pd.DataFrame]:
    """`read_csv` would also split at the space within a timestamp."""
    with path.open(encoding=encoding) as file:
        lines = islice(enumerate(file, 1), skip, None)
        while block := dict(islice(lines, _BLOCK_ROWS)):
            rows = {k: cells for k, line in block.items() if (cells := _spaced_cells(line))}
            columns = dict(enumerate(zip_longest(*rows.values())))
            yield pd.DataFrame(columns, pd.Index(list(rows), int), dtype=TEXT)


def _delimited_blocks(
    path: Path, encoding: str, skip: int, delimiter: str, width: int, context: ReadContext
) -> Iterator[pd.DataFrame]:
    with (
        path.open(encoding=encoding) as file,
        pd.read_csv(
            file,
            sep=delimiter,
            names=range(width),
            skiprows=skip,
            dtype=TEXT,
            na_values=[""],
            keep_default_na=False,
            skipinitialspace=True,
            # If the rows are counted in place of a time, a blank line must not count.
            skip_blank_lines=context.settings.row_spacing is not None,
            chunksize=_BLOCK_ROWS,
        ) as reader,
    ):
        for block in reader:
            block.index += skip + 1
            block[0] = block[0].str.strip('\ufeff"')
            # Two stray quotation marks would hide the rows between them in one cell.
            hidden = rf"\n\d(?:.*[{delimiter}]){{{min(max(width - _SPARE_COLUMNS - 1, 1), 3)}}}"
            for _, cells in block.items():
                if (hides := cells.str.contains(hidden, na=False)).any():
                    raise LogError(f"row {hides.idxmax()}: a quotation mark is never closed")
            yield block
