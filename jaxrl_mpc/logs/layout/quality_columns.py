"""Columns in which a historian or an OPC server says whether each value is good."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from jaxrl_mpc.logs.layout import headings
from jaxrl_mpc.logs.layout.headings import QUALITY_WORDS, Column, column_at, key
from jaxrl_mpc.logs.numbers import is_fault, is_number
from jaxrl_mpc.logs.rows import Row, cells_in
from jaxrl_mpc.logs.settings import LogSettings

VALIDITY_WORDS = ("validity", "valid", "isvalid", "isgood", "good", "ok")
DOUBT_WORDS = ("questionable", "invalid", "bad", "isbad")
STATUS_WORDS = ("statuscode", "status", "sts", "flag", "flags", "q")
WORDS = (*QUALITY_WORDS, *VALIDITY_WORDS, *DOUBT_WORDS, *STATUS_WORDS)

_GOOD = re.compile(r"(?:statuscode|quality)?(?:good.*|ok(?:ay)?|valid|normal|gut|noerror)")
_BAD = re.compile(
    r"(?:statuscode|quality)?(?:bad|uncertain|questionable|doubtful|suspect|invalid|unreliable"
    r"|stale|error|fault|fail|not(?:ok|good|valid)|nok$|schlecht)|.*(?:fail(?:ure|ed)?|fault)$"
)
_OPC_DA_GOOD = 0xC0  # both quality bits set
_OPC_UA_NOT_GOOD = 0x40000000  # either severity bit set


@dataclass(frozen=True)
class QualityColumn:
    """A column of ratings, whose heading has the `word` "quality", "status" or the like.

    Unless it is `certain`, it may hold something other than ratings.
    """

    column: Column
    word: str
    certain: bool

    def bad_cells(self, cells: Collection[str], settings: LogSettings) -> set[str] | None:
        """Return those of the distinct cells that mark a bad value, or None if that is unclear."""
        marks = {cell for cell in cells if cell.strip()}
        good = {cell for cell in marks if _GOOD.fullmatch(key(cell))}
        declared = {_spelling(str(entry)) for entry in settings.good_quality}
        if declared and (self.certain or declared & set(map(_spelling, marks))):
            return {cell for cell in marks - good if _spelling(cell) not in declared}
        bad = set(filter(says_bad, marks))
        codes = {cell: code for cell in marks if (code := _code(cell)) is not None}
        if good and self.certain and (codes or self.word not in STATUS_WORDS):
            return marks - good
        if codes and len(codes) == len(marks - good - bad):
            by_code = self._bad_codes(set(codes.values()))
            # A single code among empty cells is a flag, which may mean either good or bad.
            is_flag = self.word in STATUS_WORDS and len(marks) < len(cells) and not by_code
            if by_code is None or (is_flag and not set(codes.values()) & {0, _OPC_DA_GOOD}):
                return None
            return bad | {cell for cell, code in codes.items() if code in by_code}
        return bad if good or bad or len(set(map(key, cells))) == 1 else None

    def _bad_codes(self, codes: set[int]) -> set[int] | None:
        if self.word in VALIDITY_WORDS:
            return codes - {1, -1}
        if self.word in DOUBT_WORDS:
            return codes - {0}
        if any(not 0 <= code < _OPC_UA_NOT_GOOD for code in codes) and min(codes) != -1:
            return {code for code in codes if not 0 <= code < _OPC_UA_NOT_GOOD}
        if _OPC_DA_GOOD in codes and (self.certain or len(codes) < 8):
            return {code for code in codes if code & _OPC_DA_GOOD != _OPC_DA_GOOD}
        if len(codes) == 1:
            return codes if self.word == "opcquality" and max(codes) < _OPC_DA_GOOD else set()
        return {0} if self.certain and codes == {0, 100} else None


def says_bad(cell: str) -> bool:
    """Whether a cell is a word that marks a value as bad."""
    spelled = key(cell)
    return bool(_BAD.match(spelled) and not spelled.endswith("default")) or is_fault(cell)


def find_quality(
    cells: Row, data: Sequence[Row], column: Column, *, is_output: bool
) -> QualityColumn | None:
    """Return the column that rates `column`. In `cells`, the signals' headings are blank."""
    cells = ["(measured)" if _is_measured(x, data, k) else x for k, x in enumerate(cells)]
    for word, found in headings.companions(cells, column, WORDS):
        # The status of a pump or a valve may be its on/off state, and Q may be a heat flow.
        certain = word not in STATUS_WORDS or (is_output and word != "q")
        if word != "q" or _holds_ratings(data, found.index):
            return QualityColumn(found, word, certain)
    plain = [k for k, cell in enumerate(cells) if _role(cell) in WORDS[:-1]]
    after, between = column.index + 1, (*headings.UNIT_WORDS, *headings.TIME_WORDS)
    while after < len(cells) and _role(cells[after]) in between:
        after += 1
    if after < len(cells) and not cells[after] and _holds_ratings(data, after):
        return QualityColumn(column_at(cells, after), "quality", certain=True)
    words = [_role(cells[index]) for index in plain]
    single = [word for word in WORDS if words.count(word) == 1]
    if after in plain and (word := _role(cells[after])) not in single:
        return QualityColumn(column_at(cells, after), word, is_output or word not in STATUS_WORDS)
    if single:  # It rates the whole row, or is the quality of a product.
        return QualityColumn(column_at(cells, plain[words.index(single[0])]), single[0], False)
    return None


def _is_measured(heading: str, data: Sequence[Row], index: int) -> bool:
    """Whether a "quality" column holds fractional numbers, and so measures steam or a product."""
    rates = key(heading).endswith(WORDS) or key(heading).startswith(WORDS)
    return rates and any(is_number(cell) and _code(cell) is None for cell in cells_in(data, index))


def _role(heading: str) -> str:
    return key(heading).rstrip("0123456789")


def _holds_ratings(data: Sequence[Row], index: int) -> bool:
    cells = set(cells_in(data, index))
    if cells and all(_code(cell) in (0, 24, 64, _OPC_DA_GOOD) for cell in cells):
        return _OPC_DA_GOOD in map(_code, cells)
    return any(_GOOD.fullmatch(key(cell)) for cell in cells) and not any(map(_code, cells))


def _spelling(cell: str) -> str | int:
    code = _code(cell)
    return key(cell) if code is None else code


def _code(cell: str) -> int | None:
    text = cell.strip().casefold()
    if re.fullmatch(r"0x[\da-f]+", text):
        return int(text, 16)
    if whole := re.fullmatch(r"(-?\d{1,12})(?:[.,]0*)?", text):
        return int(whole[1])
    return {"true": 1, "yes": 1, "false": 0, "no": 0}.get(text)
