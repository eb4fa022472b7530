"""Turning text cells into numbers, whichever way they are spelled."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.logs.units import conversion

# What spreadsheets and historians write in place of a value.
_NO_VALUE = frozenset(
    [
        *("", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "<na>", "null"),
        *("none", "nil", "\\n", "missing", "error", "err", "bad", "bad input", "bad data"),
        *("no data", "nodata", "no sample", "no result", "i/o timeout", "comm fail", "scan off"),
        *("shutdown", "intf shut", "offline", "pt created", "calc failed", "not connect"),
        *("out of serv", "over range", "under range"),
    ]
)
_PLAIN = r"[+-]?(?:inf|\d+\.?\d*(?:e[+-]?\d+)?)"
_NOT_A_NUMBER = "is not a number; correct it, or add it to log.missing if it means no value"
_SPREADSHEET_ERROR = re.compile(r"#[a-z/0]+[!?]?")
_NUMBER_AND_UNIT = re.compile(r"([+-]?[\d.,]*\d[.,]?(?:e[+-]?\d+)?)\s*(.*)", re.IGNORECASE)
_DIGIT_GROUP_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}]\d{{2,3}})*[{other}]\d{{3}}(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
# Uses of a mark that cannot be a thousands separator.
_CERTAINLY_DECIMAL = {
    mark: re.compile(
        rf"[{mark}](?:\d{{1,2}}(?![\d.,])|\d{{4}}|\d+[eE]"
        rf"|(?<=\d{{4}}.)\d|(?<=[{other}]\d{{3}}.)\d|(?<=0.)(?<![\d.,]0.)\d)"
    )
    for mark, other in _OTHER_MARK.items()
}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that these cells prove, if they prove just one."""
    text = "\n".join(cells)
    marks = [mark for mark, use in _CERTAINLY_DECIMAL.items() if mark in text and use.search(text)]
    return marks[0] if len(marks) == 1 else None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number and nothing else."""
    parts = _NUMBER_AND_UNIT.fullmatch(cell.strip())
    return parts is not None and not parts[2]


class NumberColumn:
    """Parses one column, a block of rows at a time."""

    def __init__(self, heading: str, unit: str, settings: LogSettings) -> None:
        self._heading = heading
        self._unit = unit
        self._declared_mark = settings.decimal
        self._mark: str | None = settings.decimal
        words = {str(entry).strip().casefold() for entry in settings.missing}
        self._no_value = _NO_VALUE | words
        self._no_value_numbers = [float(word) for word in words if re.fullmatch(_PLAIN, word)]

    def parse(self, cells: Sequence[str], rows: np.ndarray, file_mark: str | None) -> np.ndarray:
        """Return the cells' values. `file_mark` is the decimal mark that other columns prove."""
        self._mark = self._mark or decimal_mark(cells)
        mark = self._mark or file_mark
        try:
            values = _plain_numbers(cells, mark)
        except ValueError:
            spelled = {}
            for cell in dict.fromkeys(cells):
                try:
                    spelled[cell] = self._number(cell, mark)
                except ValueError as error:
                    place = f"row {rows[cells.index(cell)]}, column {self._heading!r}"
                    raise LogError(f"{place}: {cell.strip()[:40]!r} {error}") from None
            values = np.array([spelled[cell] for cell in cells])
        if self._no_value_numbers:
            values[np.isin(values, self._no_value_numbers)] = np.nan
        return values

    def _number(self, cell: str, mark: str | None) -> float:
        if _OTHER_MARK[mark or "."] not in cell:
            try:
                return float(cell.replace(",", "."))
            except ValueError:
                pass
        text = unicodedata.normalize("NFKC", cell).strip(" \t\r\n\0\x1a\u200b\ufeff").casefold()
        if text in self._no_value or _SPREADSHEET_ERROR.fullmatch(text):
            return math.nan
        # Spreadsheets mark a number kept as text with ' or ="...".
        text = text.lstrip("'=").strip('"').replace("−", "-").replace("–", "-")
        parts = _NUMBER_AND_UNIT.fullmatch(_DIGIT_GROUP_SPACE.sub("", text))
        try:
            if parts is None:
                raise ValueError
            to_column_unit = conversion(parts[2] or self._unit, self._unit)
        except ValueError:
            raise ValueError(_NOT_A_NUMBER) from None
        return to_column_unit.to_signal(self._digits(parts[1], mark))

    def _digits(self, text: str, mark: str | None) -> float:
        mark = self._declared_mark or decimal_mark([text]) or mark
        if mark is None and text.count(",") == 1:
            raise ValueError("may have a decimal comma or a thousands separator; set log.decimal")
        mark = mark or ("," if text.count(".") > 1 else ".")
        if _GROUPED[mark].fullmatch(text):
            text = text.replace(_OTHER_MARK[mark], "")
        elif _OTHER_MARK[mark] in text or text.count(mark) > 1:
            raise ValueError(f"is not a number with the decimal mark {mark!r}; check log.decimal")
        return float(text.replace(",", "."))


def _plain_numbers(cells: Sequence[str], mark: str | None) -> np.ndarray:
    """The fast path, for a block of nothing but plain numbers and empty cells."""
    if mark == ",":
        text = "\0".join(cells)
        if "." in text or text.count("\0") >= len(cells):
            raise ValueError
        cells = text.replace(",", ".").split("\0")
    if "" in cells:
        cells = [cell or "nan" for cell in cells]
    return np.fromiter(map(float, cells), float, len(cells))
