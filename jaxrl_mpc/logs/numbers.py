"""Turning text cells into numbers, whichever way they are spelled."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.rows import Percentage
from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.logs.units import conversion, converts, is_unit

# What historians, and then what spreadsheets and people, write in place of a value.
_FAULTS = frozenset(
    [
        *("missing", "error", "err", "bad", "bad input", "bad data", "no data", "nodata"),
        *("no sample", "no result", "i/o timeout", "comm fail", "scan off", "intf shut"),
        *("pt created", "calc failed", "not connect", "out of serv", "over range", "under range"),
    ]
)
_NO_VALUE = _FAULTS | {
    *("", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "<na>", "null"),
    *("none", "nil", "\\n", "shutdown", "offline"),
}
_STATES = {
    word: state
    for state, words in enumerate(
        [
            "off false no closed close shut stopped stop inactive disabled aus falsch",
            "on true yes open opened running run started start active enabled ein wahr",
        ]
    )
    for word in words.split()
}
_PLAIN = r"[+-]?(?:inf|\d+\.?\d*(?:e[+-]?\d+)?)"
_REMEDY = "add it to log.missing if it means no value, or give its number in log.words"
_NOT_A_NUMBER = f"is not a number; correct it, {_REMEDY}"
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


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a state such as ON, or a word for a missing value."""
    word = cell.strip().casefold()
    return word in _NO_VALUE or word in _STATES or is_number(word.removesuffix("%"))


def is_fault(cell: str) -> bool:
    """Whether a cell holds a historian's word for a failed reading."""
    return cell.strip().casefold() in _FAULTS


class NumberColumn:
    """Parses one column into `unit`, a block of rows at a time.

    If the settings give a scale, it is `rescaled`, and its numbers count as they are stored.
    """

    def __init__(self, heading: str, unit: str, settings: LogSettings, *, rescaled: bool) -> None:
        self._heading, self._unit, self._rescaled = heading, unit, rescaled
        self._words = {word.strip().casefold(): x for word, x in settings.words.items()}
        self._states: dict[str, float] = {}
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

    def check_states(self, values: np.ndarray, notes: list[str]) -> None:
        """Beside other numbers, OFF may as well be a sensor that was switched off."""
        if not self._states:
            return
        others = values[~np.isin(values, [0, self._whole(), *self._words.values()])]
        if len(others := others[~np.isnan(others)]):
            raise LogError(
                f"column {self._heading!r} has both {next(iter(self._states))!r} and numbers such "
                f"as {others[0]:g}; {_REMEDY}"
            )
        read = ", ".join(f"{word} as {value:g}" for word, value in self._states.items())
        notes.append(f"column {self._heading!r}: read {read}")

    def _whole(self) -> float:
        """What ON and 100% are in this column. Raises `ValueError` for a unit such as L/min."""
        if self._rescaled:
            return 1.0
        if converts("1", self._unit):
            return conversion("1", self._unit).scale
        if is_unit(self._unit):
            raise ValueError(f"is not a number in {self._unit}; correct it, {_REMEDY}")
        return 100.0 if "%" in self._unit else 1.0

    def _number(self, cell: str, mark: str | None) -> float:
        if isinstance(cell, Percentage):
            return float(f"{cell.fraction * self._whole():.15g}")
        if _OTHER_MARK[mark or "."] not in cell:
            try:
                return float(cell.replace(",", "."))
            except ValueError:
                pass
        text = unicodedata.normalize("NFKC", cell).strip(" \t\r\n\0\x1a\u200b\ufeff").casefold()
        if text in self._words:
            return self._words[text]
        if text in self._no_value or _SPREADSHEET_ERROR.fullmatch(text):
            return math.nan
        if text in _STATES:
            return self._states.setdefault(cell.strip(), _STATES[text] * self._whole())
        # Spreadsheets mark a number kept as text with ' or ="...".
        text = text.lstrip("'=").strip('"').replace("−", "-").replace("–", "-")
        parts = _NUMBER_AND_UNIT.fullmatch(_DIGIT_GROUP_SPACE.sub("", text))
        try:
            if parts is None:
                raise ValueError
            # A percentage needs no conversion to wt% or mol%.
            is_plain = not parts[2] or (parts[2] == "%" and "%" in self._unit)
            to_column_unit = conversion(self._unit if is_plain else parts[2], self._unit)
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
