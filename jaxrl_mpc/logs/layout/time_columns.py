"""Finding the column that holds the times of each signal."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxrl_mpc.logs.layout import headings
from jaxrl_mpc.logs.layout.headings import TIME_WORDS, Column, column_at, key, matches
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.rows import Row, cells_in, listed
from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.logs.timestamps import has_clock, is_clock, is_time, is_timestamp
from jaxrl_mpc.logs.units import converts

_DATE_WORDS = ("date", "datum", "dato", "fecha")
_COMPANION_WORDS = (*TIME_WORDS, "date", "ts", "t")
_UNIT_IN_CELL = re.compile(r"\s*[a-z]+$")
_RATING_OR_REMARK = re.compile("qual|stat|comment")
_MENTIONS_TIME = re.compile("time|zeit|elapsed")
_NAMELESS = re.compile(r"(unnamed\d*|index|ts|.*(epoch|unix|posix|utc).*)?")
_EPOCH_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EPOCH_SECONDS = 6e8, 4e9  # the years 1989 to 2096
_UNIT_WORDS = {
    "d": r"day\W?fraction|(fraction(al)?|decimal)( of)?( a| the)?\W?day|day\W?of\W?year|\bdays\b",
    "h": r"\bhours\b|decimal hour",
    "min": r"\bminutes\b",
    "ms": r"\bmilliseconds\b",
    "s": r"\b(seconds|secs?)\b",
}


class TimeColumns:
    """Finds the time columns among a header's cells, in which the signals' headings are blank."""

    def __init__(
        self, cells: Row, data: Sequence[Row], header_index: int, settings: LogSettings
    ) -> None:
        self._cells, self._data, self._settings = cells, data, settings
        self._header_index = header_index

    def assign(self, columns: Mapping[str, Column], notes: list[str]) -> dict[str, Column | None]:
        """Return each signal's time column, or None where `log.row_spacing` stands in for it."""
        taken = {column.index for column in columns.values()}
        named = self._named()
        shared = named or self._guessed(taken)
        times: dict[str, Column | None] = {}
        for name, column in columns.items():
            time_column = self._dedicated(column, named[0] if len(named) == 1 else None, taken)
            time = time_column or (self._nearest(shared, column) if shared else None)
            times[name] = time and replace(time, unit=time.unit or _spelled_unit(time.heading))
        if None in times.values() and (self._settings.row_spacing is None or any(times.values())):
            remedy = "give the seconds from row to row as log.row_spacing"
            among = f" among {listed(self._cells)}" if listed(self._cells) else ""
            if among:
                remedy = f'name it with log.tags.time = "COLUMN", or {remedy}'
            unnamed = [k for k, x in enumerate(self._cells) if not x.strip() and k not in taken]
            if rising := [k for k in unnamed if self._advances(k)]:
                remedy = f'if column {rising[0] + 1} is the time, head it "time"; else {remedy}'
            place = f"row {self._header_index + 1}" if self._header_index >= 0 else "log.columns"
            raise LogError(f"{place} has no time column{among}; {remedy}")
        used = {time for time in times.values() if time}
        if not named and len(used) == 1:
            (time,) = used
            if headings.split_unit(time.heading)[0] != "t" and not self._holds_stamps(time.index):
                taken_for = repr(time.heading) if time.heading else f"column {time.index + 1}"
                notes.append(f"took {taken_for} for the time; log.tags.time names another")
        return times

    def date_for(self, time: Column) -> Column | None:
        """Return the column of dates that belongs to a column of times of day."""
        first = next(iter(self._times(time.index)), "")
        if not is_clock(first) or (self._settings.time_format and ":" not in first):
            return None
        dated = [
            index
            for index, cell in enumerate(self._cells)
            if index != time.index
            and self._times(index)
            and (
                _unnumbered(cell) in _DATE_WORDS
                or (abs(index - time.index) == 1 and self._holds_dates(index))
            )
        ]
        nearest = min(dated, key=lambda index: abs(index - time.index), default=None)
        return None if nearest is None else column_at(self._cells, nearest)

    def _named(self) -> list[Column]:
        """Return the column that is headed as the time, with any repeats of that heading."""
        chosen = self._settings.tag("time").name
        for name in [chosen] if chosen else TIME_WORDS:
            found = matches(self._cells, name, "s", bool(chosen))
            numbered = [
                column_at(self._cells, index)
                for index, cell in enumerate(self._cells)
                if _unnumbered(cell) == key(name) != headings.name_key(cell)
                and (self._holds_stamps(index) or self._advances(index))
            ]
            repeats = sorted({*found, *numbered}, key=lambda column: column.index)
            if len(repeats) > 1 and min(np.diff([column.index for column in repeats])) > 1:
                return self._if_filled(repeats)
            if found:
                return self._if_filled([headings.only(found, "time", self._header_index)])
        if chosen:
            row = self._header_index + 1
            raise LogError(f"row {row} has no column {chosen!r}, which log.tags.time names")
        return []

    def _if_filled(self, columns: list[Column]) -> list[Column]:
        """Return the columns unless they are empty, as LabVIEW's are when it stores no times."""
        empty = len(self._data) > 1 and all(len(cells_in(self._data, c.index)) < 2 for c in columns)
        return [] if empty else columns

    def _guessed(self, taken: set[int]) -> list[Column]:
        """Return the columns of timestamps, or else the only column that looks like a time."""
        free = [column_at(self._cells, k) for k in range(len(self._cells)) if k not in taken]
        if stamps := [column.index for column in free if self._holds_stamps(column.index)]:
            moving = [index for index in stamps if self._varies(index)] or stamps[:1]
            return [column_at(self._cells, index) for index in moving if index - 1 not in moving]
        found = [time for column in free if (time := self._as_time(column))]
        if lower_t := [c for c in found if headings.split_unit(c.heading)[0] == "t"]:
            return lower_t
        found = [column for column in found if column.heading != "T"] or found
        dates = [column for column in free if key(column.heading) in _DATE_WORDS]
        return found if len(found) == 1 else dates[:1]

    def _as_time(self, column: Column) -> Column | None:
        """Return the column with its unit, if its heading and its numbers suggest a time."""
        *stem, suffix = re.split(r"[\s_/]+", column.heading)
        if not column.unit and converts(suffix, "s"):  # as in `runtime_min`
            column = replace(column, unit=suffix)
        name = key("".join(stem)) if column.unit == suffix else headings.name_key(column.heading)
        if name in ("t", "temps") and column.unit:
            return column if converts(column.unit, "s") else None
        if self._settings.row_spacing is not None:
            return None
        numbers, is_first = self._numbers(column.index), column.index == 0
        if is_first and column.heading == "t" and len(numbers):
            steps = np.diff(numbers)
            return column if np.all(steps >= 0) or np.all(steps <= 0) else None
        if not self._advances(column.index):
            return None
        if name in ("t", "temps"):  # Without a unit, it may be a temperature.
            return column if numbers.min() == 0 else None
        if _NAMELESS.fullmatch(key(column.heading)):
            for unit, count in _EPOCH_UNITS.items():
                if _EPOCH_SECONDS[0] < numbers[0] / count < _EPOCH_SECONDS[1]:
                    return replace(column, unit=unit)
        has_time_unit = converts(column.unit or _spelled_unit(column.heading) or "", "s")
        return column if _MENTIONS_TIME.search(name) or (is_first and has_time_unit) else None

    def _dedicated(self, column: Column, shared: Column | None, taken: set[int]) -> Column | None:
        """Return the column that holds the times of this signal alone, such as `flow time`."""
        for word, time in headings.companions(self._cells, column, _COMPANION_WORDS):
            if self._holds_stamps(time.index) or (word == "date" and self._holds_dates(time.index)):
                return time
            if not self._times(time.index) and not cells_in(self._data, column.index):
                return time
            values = self._numbers(time.index)
            rises = len(values) > 1 and np.all(np.diff(values) > 0)
            if word not in TIME_WORDS:  # T_feed is a temperature, t_feed a time
                belongs = shared is None and rises and re.search(f"^{word}|{word}$", time.heading)
            elif shared:  # Beside the file's own time, "pump time" may count running hours.
                fits = rises or self._end_together(time.index, column.index)
                belongs = fits and not self._holds_stamps(shared.index)
            else:
                belongs = len(values) > 0
            if belongs:
                return time
        left = column.index - 1
        if shared and left > shared.index + 1 and left not in taken:
            heading = key(self._cells[left])
            if self._holds_stamps(left):
                fits = self._holds_stamps(shared.index) and self._varies(left)
            else:
                fits = self._advances(left) and self._end_together(left, column.index)
            if fits and (not heading or _MENTIONS_TIME.search(heading)):
                return column_at(self._cells, left)
        return None

    def _end_together(self, first: int, second: int) -> bool:
        """Whether two columns end in the same row, before the table does."""
        one, other = ([bool(cells_in([row], k)) for row in self._data] for k in (first, second))
        return one == other == sorted(one, reverse=True) and any(one) and not all(one)

    def _nearest(self, times: list[Column], column: Column) -> Column:
        """Return the nearest time column on the left, or on the right if times follow values."""
        if len(times) > 1 and times[0].index > 0 and not self._values_follow(times[-1]):
            return next((time for time in times if time.index > column.index), times[-1])
        return next((time for time in reversed(times) if time.index < column.index), times[0])

    def _values_follow(self, time: Column) -> bool:
        later = range(time.index + 1, len(self._cells))
        return any(
            cells_in(self._data, k) and not _RATING_OR_REMARK.search(key(self._cells[k]))
            for k in later
        )

    def _times(self, index: int) -> list[str]:
        return [cell for cell in cells_in(self._data, index) if is_time(cell)]

    def _holds_stamps(self, index: int) -> bool:
        return any(map(has_clock, self._times(index)[:10]))

    def _holds_dates(self, index: int) -> bool:
        cells = self._times(index)[:10]
        days = [cell.partition(" 00:00")[0] for cell in cells]
        return bool(days) and all(is_timestamp(day) and ":" not in day for day in days)

    def _varies(self, index: int) -> bool:
        cells = self._times(index)
        return len(set(cells)) >= len(cells) / 2

    def _numbers(self, index: int) -> np.ndarray:
        try:
            cells = (_UNIT_IN_CELL.sub("", cell).replace(",", ".") for cell in self._times(index))
            return np.array(list(map(float, cells)))
        except ValueError:
            return np.empty(0)

    def _advances(self, index: int) -> bool:
        steps = np.diff(self._numbers(index))
        if _spelled_unit(self._cells[index]) and len(steps) > 2:  # It may restart at midnight.
            steps = steps[np.sign(steps) == np.sign(np.median(steps))]
        return bool(steps.any() and (steps.min() >= 0 or steps.max() <= 0) and self._varies(index))


def _unnumbered(heading: str) -> str:
    """Return a heading's key without the number that keeps it unique, as in `Time.1`."""
    return headings.name_key(heading).rstrip("0123456789")


def _spelled_unit(heading: str) -> str | None:
    """Return the unit of time that a heading such as `Seconds since midnight` spells out."""
    words = heading.casefold().replace("_", " ")
    units = [unit for unit, pattern in _UNIT_WORDS.items() if re.search(pattern, words)]
    return units[0] if len(units) == 1 else None
