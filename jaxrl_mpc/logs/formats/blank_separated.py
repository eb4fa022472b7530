"""Text whose columns are separated by spaces, which headings and timestamps contain too."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, pairwise

from jaxrl_mpc.logs.numbers import is_value
from jaxrl_mpc.logs.rows import HEAD_ROWS, PREAMBLE_ROWS, Row, UnalignedRow
from jaxrl_mpc.logs.timestamps import is_stamp, is_time
from jaxrl_mpc.logs.units import is_unit

_COMMENT_MARK = re.compile(r"(?:[#%!;*]+|//)\s*(?:[A-Za-z ]+[:=]\s)?\s*")
_WORD = re.compile(r'"[^"]*"|(?:\[[^\]]*\]|\([^)]*\)|\{[^}]*\}|\S)+')
_STAMP = re.compile(
    r"(?<!\S)(?:\d+[-/.]\w+[-/.]\d+\s+)?\d+:\d\d\S*(?:\s[AP]M\b)?(?:\s(?:UTC|GMT)\b)?|\S+"
)
_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks", "event")


def blank_separated_rows(lines: Iterator[str]) -> Iterator[Row]:
    """Yield a row for each line. One that cannot be cut like the data is an `UnalignedRow`."""
    head = list(islice(lines, HEAD_ROWS))
    while len(head) <= PREAMBLE_ROWS and not all(map(is_time, head[-10:])):
        if not (more := list(islice(lines, HEAD_ROWS))):
            break
        head += more
    widths = Counter(len(cells) for cells in map(_data_cells, head) if _is_data(cells))
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    for line in chain(head, lines):
        cells = _data_cells(line)
        if (len(cells) >= width and cells and is_time(cells[0])) or _is_data(cells):
            yield cells if len(cells) >= width else UnalignedRow(cells)
        else:
            yield _headings(line.strip(), width)


def with_spaced_header(rows: Iterator[Row]) -> Iterator[Row]:
    """Cut a header behind `#` at its spaces, if the rows below have another delimiter."""
    head = []
    for row in islice(rows, HEAD_ROWS):
        head.append(row)
        if len(row) > 1:
            break
    if head and len(head[-1]) > 1 and _is_data(head[-1]):
        for index, row in enumerate(head[:-1]):
            if row and _COMMENT_MARK.match(row[0]):
                cut = _headings(row[0].strip(), len(head[-1]))
                head[index] = row if isinstance(cut, UnalignedRow) else cut
    return chain(head, rows)


def _data_cells(line: str) -> list[str]:
    if '"' in line:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    return _STAMP.findall(line) if ":" in line else line.split()


def _is_data(cells: Row) -> bool:
    values = sum(is_value(cell) or is_stamp(cell) for cell in cells)
    return values > len(cells) / 2 and not _COMMENT_MARK.match(cells[0])


def _headings(line: str, width: int) -> Row:
    """The first way of cutting a line of words that gives `width` cells."""
    mark = _COMMENT_MARK.match(line)
    bare = line[mark.end() :] if mark else line
    if mark and _is_data(_data_cells(bare)):
        return [line]  # a row that is commented out
    # A lone "#" may also head a column of row numbers.
    cuts = [cut for text in dict.fromkeys([bare, line]) for cut in _cuts(text)]
    for cut in cuts:
        if len(cut) == width or (len(cut) == width + 1 and cut[-1].casefold() in _REMARKS):
            return cut
    return UnalignedRow(cuts[1]) if width else cuts[1]


def _cuts(line: str) -> Iterator[list[str]]:
    words = [word.strip('"') for word in _WORD.findall(line)]
    cells = _joined(words, [word.startswith(("[", "(", "{")) for word in words])
    names = [cell.casefold() for cell in cells]
    pairs = pairwise(["", *names])
    cells = _joined(cells, [last == "date" and name.startswith("time") for last, name in pairs])
    yield re.split(r"\s*[,;]\s*", line)
    yield cells
    yield re.split(r"\s{2,}|\t", line)
    yield words
    for link in "/", "in":
        yield _joined(cells, [link in pair for pair in pairwise(["", *cells])])
    yield _joined(cells, [cell[:1].isdigit() for cell in cells])
    # A single capital is more often a name, such as T or F, than a unit. K is not.
    units = [is_unit(cell) and not re.fullmatch("[A-JL-Z]", cell) for cell in cells]
    yield _joined(cells, [u or c[:1].isdigit() for u, c in zip(units, cells, strict=True)])


def _joined(words: list[str], continues: list[bool]) -> list[str]:
    cells = words[:1]
    for word, joins in zip(words[1:], continues[1:], strict=True):
        if joins:
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells
