"""Which column holds the times of each signal."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxrl_mpc.logs.layout import headings
from jaxrl_mpc.logs.layout.headings import TIME_WORDS, Column, column_at, key, matches
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.rows import Row, cells_in, listed
from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.logs.timestamps import is_clock, is_time, is_timestamp, with_clock, with_colons
from jaxrl_mpc.logs.units import converts

_TIME_UNITS = ("seconds", "secs", "sec", "minutes", "hours")
_DATE_WORDS = ("date", "datum", "dato", "fecha")
_OWN_WORDS = (*TIME_WORDS, "date", "ts", "t")
_ALSO_TEMPERATURES = ("t", "temps")
_UNIT_IN_CELL = re.compile(r"\s*[a-z]+$")
_RATES = re.compile("qual|stat|comment")
_SPEAKS_OF_TIME = re.compile("time|zeit|elapsed")
_NAMELESS = re.compile(r"(unnamed\d*|index|ts|.*(epoch|unix|posix|utc).*)?")
_EPOCH_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EPOCH_SECONDS = 6e8, 4e9  # the years 1989 to 2096
_UNIT_WORDS = {
    "d": r"day\W?fraction|(fraction(al)?|decimal)( of)?( a| the)?\W?day|day\W?of\W?year|\bdays\b",
    "h": r"\bhours\b|decimal hour",
    "min": r"\bminutes\b",
    "ms": r"\bmilliseconds\b",
    "s": r"\bseconds\b",
}
_COUNTS_TIME = re.compile("since|midnight|fraction|decimal|ofyear")


class TimeColumns:
    """Finds them among a header's cells, in which those of the signals are blanked."""

    def __init__(
        self, cells: Row, data: Sequence[Row], header_index: int, settings: LogSettings
    ) -> None:
        self._cells, self._data, self._settings = cells, data, settings
        self._header_index = header_index

    def assign(self, columns: Mapping[str, Column], notes: list[str]) -> dict[str, Column | None]:
        """The time column of each signal, or None where `log.row_spacing` stands in for it."""
        taken = {column.index for column in columns.values()}
        named = self._named()
        shared = named or self._unnamed(taken)
        times: dict[str, Column | None] = {}
        for name, column in columns.items():
            time_column = self._own(column, named[0] if len(named) == 1 else None, taken)
            time = time_column or (self._nearest(shared, column) if shared else None)
            times[name] = time and replace(time, unit=time.unit or _spelled_unit(time.heading))
        if None in times.values() and (self._settings.row_spacing is None or any(times.values())):
            remedy = "give the seconds from row to row as log.row_spacing"
            among = f" among {listed(self._cells)}" if listed(self._cells) else ""
            if among:
                remedy = f'name it with log.tags.time = "COLUMN", or {remedy}'
            unnamed = [k for k, x in enumerate(self._cells) if not x.strip() and k not in taken]
            if rising := [k for k in unnamed if self._advances(k)]:
                remedy = f'if column {rising[0] + 1} is, head it "time"; else {remedy}'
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
        """The column of dates that completes a column of clock times."""
        first = next(iter(self._times(time.index)), "")
        if not is_clock(first if self._settings.time_format else with_colons(first)):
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
        """The column that its heading marks as the time, with any repeats of that heading."""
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
        """LabVIEW heads a column for times that it does not store."""
        empty = len(self._data) > 1 and all(len(cells_in(self._data, c.index)) < 2 for c in columns)
        return [] if empty else columns

    def _unnamed(self, taken: set[int]) -> list[Column]:
        """The columns that look like times, where no heading says so plainly."""
        free = [index for index in range(len(self._cells)) if index not in taken]
        if stamps := [index for index in free if self._holds_stamps(index)]:
            moving = [index for index in stamps if self._varies(index)] or stamps[:1]
            return [column_at(self._cells, index) for index in moving if index - 1 not in moving]
        for name in _TIME_UNITS:
            if found := matches(self._cells, name, "s"):
                return [replace(headings.only(found, "time", self._header_index), unit=name)]
        doubtful = [c for word in _ALSO_TEMPERATURES for c in matches(self._cells, word, "s")]
        certain = [column for column in doubtful if self._is_no_temperature(column)]
        likely = [
            _with_unit_suffix(column)
            for column in (column_at(self._cells, index) for index in free)
            if _speaks_of_time(column) and self._advances(column.index)
        ]
        if certain and (not likely or certain[0].unit or certain[0].heading == "t"):
            return certain
        if len(likely) == 1 and self._settings.row_spacing is None:
            return likely
        if epochs := [column for index in free if (column := self._as_epoch(index))]:
            return epochs[:1]
        return next((found[:1] for w in _DATE_WORDS if (found := matches(self._cells, w, "s"))), [])

    def _as_epoch(self, index: int) -> Column | None:
        """A column without a telling name, if it counts from 1970."""
        if not (_NAMELESS.fullmatch(key(self._cells[index])) and self._advances(index)):
            return None
        (low, high), first = _EPOCH_SECONDS, self._numbers(index)[0]
        units = [unit for unit, count in _EPOCH_UNITS.items() if low < first / count < high]
        return replace(column_at(self._cells, index), unit=units[0]) if units else None

    def _is_no_temperature(self, column: Column) -> bool:
        if column.unit is not None:
            return converts(column.unit, "s")
        values = self._numbers(column.index)
        if self._settings.row_spacing is not None or not len(values):
            return False
        steps = np.diff(values)
        ordered = np.all(steps >= 0) or np.all(steps <= 0)
        if column.heading == "t" and column.index == 0:
            return bool(ordered)
        counts = column.index == 0 and len(set(steps)) == 1 and steps[0] % 1 == 0
        return self._advances(column.index) and bool(values.min() == 0 or counts)

    def _own(self, column: Column, shared: Column | None, taken: set[int]) -> Column | None:
        """The times of one signal alone, as in `flow time`."""
        for word, time in headings.companions(self._cells, column, _OWN_WORDS):
            if self._holds_stamps(time.index) or (word == "date" and self._holds_dates(time.index)):
                return time
            if not self._times(time.index) and not cells_in(self._data, column.index):
                return time
            values = self._numbers(time.index)
            rises = len(values) > 1 and np.all(np.diff(values) > 0)
            if word not in TIME_WORDS:  # T_feed is a temperature, t_feed a time
                is_own = shared is None and rises and re.search(f"^{word}|{word}$", time.heading)
            elif shared:  # Beside the file's own time, "pump time" may count running hours.
                fits = rises or self._end_together(time.index, column.index)
                is_own = fits and not self._holds_stamps(shared.index)
            else:
                is_own = len(values) > 0
            if is_own:
                return time
        left = column.index - 1
        if shared and left > shared.index + 1 and left not in taken:
            heading = key(self._cells[left])
            if self._holds_stamps(left):
                fits = self._holds_stamps(shared.index) and self._varies(left)
            else:
                fits = self._advances(left) and self._end_together(left, column.index)
            if fits and (not heading or _SPEAKS_OF_TIME.search(heading)):
                return column_at(self._cells, left)
        return None

    def _end_together(self, first: int, second: int) -> bool:
        """Whether two columns are shorter than the table, and equally long."""
        one, other = ([bool(cells_in([row], k)) for row in self._data] for k in (first, second))
        return one == other == sorted(one, reverse=True) and any(one) and not all(one)

    def _nearest(self, times: list[Column], column: Column) -> Column:
        """Each time column serves the values up to the next, on the side where values stand."""
        if len(times) > 1 and times[0].index > 0 and not self._values_follow(times[-1]):
            return next((time for time in times if time.index > column.index), times[-1])
        return next((time for time in reversed(times) if time.index < column.index), times[0])

    def _values_follow(self, time: Column) -> bool:
        later = range(time.index + 1, len(self._cells))
        return any(
            cells_in(self._data, k) and not _RATES.search(key(self._cells[k])) for k in later
        )

    def _times(self, index: int) -> list[str]:
        return [cell for cell in cells_in(self._data, index) if is_time(cell)]

    def _holds_stamps(self, index: int) -> bool:
        return any(re.search(r"\d:\d\d", with_clock(cell)) for cell in self._times(index)[:10])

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
        if _counts_time(self._cells[index]) and len(steps) > 2:  # It may pass midnight.
            steps = steps[np.sign(steps) == np.sign(np.median(steps))]
        return bool(steps.any() and (steps.min() >= 0 or steps.max() <= 0) and self._varies(index))


def _unnumbered(heading: str) -> str:
    """The key of a heading that may have been numbered to keep it unique, as in `Time.1`."""
    return headings.name_key(heading).rstrip("0123456789")


def _speaks_of_time(column: Column) -> bool:
    is_first_and_timed = column.index == 0 and converts(column.unit or "", "s")
    speaks = _SPEAKS_OF_TIME.search(key(column.heading)) is not None
    return is_first_and_timed or speaks or (column.index == 0 and _counts_time(column.heading))


def _counts_time(heading: str) -> bool:
    """As `Seconds since midnight` does."""
    return bool(_spelled_unit(heading) and _COUNTS_TIME.search(key(heading)))


def _spelled_unit(heading: str) -> str | None:
    words = heading.casefold().replace("_", " ")
    units = [unit for unit, pattern in _UNIT_WORDS.items() if re.search(pattern, words)]
    return units[0] if len(units) == 1 else None


def _with_unit_suffix(column: Column) -> Column:
    """Reads the unit of `runtime_min`."""
    suffix = re.split(r"[\s_/]+", column.heading)[-1]
    return replace(column, unit=suffix) if not column.unit and converts(suffix, "s") else column
