"""Reading a column's numbers, which may have units, thousands separators or words among them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.reading import ReadContext
from jaxrl_mpc.logs.rows import TEXT
from jaxrl_mpc.logs.units import conversion, converts, is_unit

# Historians write these words for a failed reading.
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
# In these places a mark cannot be a thousands separator.
_CERTAINLY_DECIMAL = {
    mark: re.compile(
        rf"[{mark}](?:\d{{1,2}}(?![\d.,])|\d{{4}}|\d+[eE]"
        rf"|(?<=\d{{4}}.)\d|(?<=[{other}]\d{{3}}.)\d|(?<=0.)(?<![\d.,]0.)\d)"
    )
    for mark, other in _OTHER_MARK.items()
}


@dataclass(frozen=True)
class Percentage:
    """A workbook's cell that stores `fraction` and shows it as a percentage."""

    fraction: float

    @classmethod
    def of(cls, cell: object) -> object:
        """Wrap a number, even one that is stored as text. Other cells are returned unchanged."""
        try:
            return cls(float(unicodedata.normalize("NFKC", str(cell)).replace(",", ".")))
        except ValueError:
            return cell

    def __str__(self) -> str:
        return f"{100 * self.fraction:.15g}%"


def decimal_mark(cells: Iterable[object]) -> str | None:
    """Return the decimal mark that the text among these cells proves, if it proves just one."""
    text = "\n".join(cell for cell in cells if isinstance(cell, str))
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
    """Converts the cells of one column to numbers in `unit`.

    A column is `rescaled` if its tag has a scale or an offset. ON and 100% then count as 1.
    """

    def __init__(self, heading: str, unit: str, context: ReadContext, *, rescaled: bool) -> None:
        self._heading, self._unit, self._rescaled = heading, unit, rescaled
        self._notes, self._declared_mark = context.notes, context.settings.decimal
        self._words = {word.strip().casefold(): x for word, x in context.settings.words.items()}
        self._missing = [str(entry).strip().casefold() for entry in context.settings.missing]
        self._states: dict[str, float] = {}

    def parse(self, cells: pd.Series, file_mark: str | None) -> np.ndarray:
        """Return the cells' values. `file_mark` is the decimal mark that other columns prove."""
        if cells.dtype.kind in "fiu":
            values = cells.to_numpy(float, na_value=np.nan, copy=True)
        else:
            values = self._from_text(cells, file_mark)
        plain = (x for x in self._missing if re.fullmatch(r"[+-]?(inf|\d+\.?\d*(e[+-]?\d+)?)", x))
        stored_type = np.float32 if str(cells.dtype).lower() == "float32" else float
        values[np.isin(values, np.array(list(map(float, plain)), stored_type))] = np.nan
        if self._states:
            self._check_states(values)
        return values

    def _from_text(self, cells: pd.Series, file_mark: str | None) -> np.ndarray:
        codes, distinct = pd.factorize(cells)
        distinct = distinct.tolist()
        mark = self._declared_mark or decimal_mark(distinct) or file_mark
        text = pd.Series([cell if isinstance(cell, str) else "" for cell in distinct], dtype=TEXT)
        plain = text.str.fullmatch(rf" *[+-]?\d+[{mark or '.'}]?\d*(?:[eE][+-]?\d+)? *")
        values = np.full(len(distinct) + 1, np.nan)  # The code of an empty cell is -1.
        values[np.flatnonzero(plain)] = text.loc[plain].str.replace(",", ".").astype(float)
        for code in np.flatnonzero(~plain):
            try:
                values[code] = self._number(distinct[code], mark)
            except ValueError as error:
                place = (
                    f"row {cells.index[int(np.argmax(codes == code))]}, column {self._heading!r}"
                )
                raise LogError(f"{place}: {str(distinct[code]).strip()[:40]!r} {error}") from None
        return values[codes]

    def _check_states(self, values: np.ndarray) -> None:
        """Refuse OFF among other numbers, since it may mean that the sensor was switched off."""
        others = values[~np.isin(values, [0, self._full_scale(), *self._words.values()])]
        if len(others := others[~np.isnan(others)]):
            raise LogError(
                f"column {self._heading!r} has both {next(iter(self._states))!r} and numbers such "
                f"as {others[0]:g}; {_REMEDY}"
            )
        read = ", ".join(f"{word} as {value:g}" for word, value in self._states.items())
        self._notes.append(f"column {self._heading!r}: read {read}")

    def _full_scale(self) -> float:
        """Return the value of ON and of 100%. Raises `ValueError` for a unit such as L/min."""
        if self._rescaled:
            return 1.0
        if converts("1", self._unit):
            return conversion("1", self._unit).scale
        if is_unit(self._unit):
            raise ValueError(f"is not a number in {self._unit}; correct it, {_REMEDY}")
        return 100.0 if "%" in self._unit else 1.0

    def _number(self, cell: object, mark: str | None) -> float:
        if isinstance(cell, Percentage):
            return float(f"{cell.fraction * self._full_scale():.15g}")
        if isinstance(cell, int | float | Decimal) and not isinstance(cell, bool):
            return float(cell)
        text = unicodedata.normalize("NFKC", str(cell)).casefold()
        text = text.strip(" \t\r\n\0\x1a\u200b\ufeff")
        if text in self._words:
            return self._words[text]
        if text in _NO_VALUE or text in self._missing or _SPREADSHEET_ERROR.fullmatch(text):
            return math.nan
        if re.fullmatch("[+-]?(nan|inf|infinity)", text):
            return float(text)
        if text in _STATES:
            return self._states.setdefault(str(cell).strip(), _STATES[text] * self._full_scale())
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
