"""Turning a time column into seconds."""

import datetime
import re
import zoneinfo
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.settings import LogSettings

DAY = 86400.0
_EPOCH = datetime.datetime(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STARTS_LIKE_TIME = re.compile(
    rf"[\s'=\"]*(?:[-+−.,]?\d|(?:(?:mon|tue|wed|thu|fri|sat|sun|{'|'.join(_MONTHS)})"
    r"[a-z]*[\s.,-]+){1,2}\d)",
    re.IGNORECASE,
)
_CLOCK_START = re.compile(r"(?<![\d:])\d+:\d\d")
_CLOCK = re.compile(
    r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*"
    r"(z|utc|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?)?\s*",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+|[a-z]{3}.*\d{4}|\d[- ][a-z]{3}[- ]\d", re.IGNORECASE)
# A date and a time of day without colons, as in a file's name.
_COLONLESS = re.compile(
    r"(\s*(?:\d+(?P<mark>[-/._])\w+?(?P=mark)\d+|(?:19|20)\d{6}))[-_T ]+"
    r"([0-2]?\d)(?:[-_.h]|(?<=\d\d))([0-5]\d)(?:[-_.m]?([0-5]\d)(?:[-_.,](\d+))?)?s?"
    r"(\s*(?:Z|UTC|[AP]M|\+\d{4})?\s*)"
)
_DAYS = re.compile(r"\s*(\d+) days?,? ")
_UNREADABLE = 'is not a time; correct it, or give log.time_format, such as "%d.%m.%Y %H.%M.%S"'


def is_time(cell: str) -> bool:
    """Whether a cell starts like a number or a date, as the time of a data row does."""
    return _STARTS_LIKE_TIME.match(cell) is not None


def is_timestamp(cell: str) -> bool:
    """Whether a time cell holds a date or a clock time, not a plain number."""
    return ":" in cell or _DATE.search(cell) is not None or ":" in with_clock(cell)


def is_stamp(cell: str) -> bool:
    """Whether a cell of any column holds a date or a clock time."""
    return is_time(cell) and is_timestamp(cell)


def with_clock(cell: str) -> str:
    """A timestamp such as 2025-03-17-23-50-00, with colons in its time of day."""
    if ":" in cell or not (parts := _COLONLESS.fullmatch(cell)):
        return cell
    date, _, hours, minutes, seconds, fraction, rest = parts.groups()
    return f"{date} {hours}:{minutes}:{seconds or '00'}.{fraction or 0}{rest}"


def is_clock(cell: str) -> bool:
    """Whether a time cell holds a time of day without a date."""
    return _CLOCK.fullmatch(cell.strip()) is not None


def with_colons(clock: str) -> str:
    """A time of day such as 18.00.00, which beside a date can be nothing else."""
    return re.sub(r"^(\s*\d\d?)([.-])(\d\d)\2(?=\d\d(?!\d))", r"\1:\3:", clock)


class Timestamps:
    """Parses the dates and clock times of one or more series, a block of rows at a time.

    A log has few distinct dates. They are read at the end, when all of them can show whether the
    day or the month comes first.
    """

    def __init__(self, settings: LogSettings) -> None:
        self._settings = settings
        self._dates: dict[str, int] = {}
        self._first_places: list[str] = []
        self._headings: dict[Hashable, str] = {}
        self._blocks: dict[Hashable, list[np.ndarray]] = {}
        self._has_seconds = False

    def add(self, series: Hashable, heading: str, cells: Sequence[str], rows: np.ndarray) -> None:
        """Take the next block of cells of one series."""
        split = self._split_by_format if self._settings.time_format else _split
        parsed = []
        for cell, row in zip(cells, rows.tolist(), strict=True):
            try:
                date, clock, utc_offset = split(cell)
            except ValueError as error:
                raise _error(f"row {row}, column {heading!r}", cell, str(error)) from None
            if date not in self._dates:
                self._dates[date] = len(self._dates)
                self._first_places.append(f"row {row}, column {heading!r}")
            parsed.append((self._dates[date], clock, utc_offset, row))
        self._has_seconds = self._has_seconds or any(cell.count(":") > 1 for cell in cells)
        self._headings[series] = heading
        self._blocks.setdefault(series, []).append(np.array(parsed, dtype=float).reshape(-1, 4))

    def seconds(self) -> dict[Hashable, np.ndarray]:
        """Return the times of each series, in seconds after the earliest of all. Call it once."""
        if not self._blocks:
            return {}
        parsed = {series: np.concatenate(self._blocks.pop(series)).T for series in self._headings}
        if any(date.strip() for date in self._dates):
            seconds = self._with_dates(parsed)
        else:
            seconds = self._without_dates({series: x[1] for series, x in parsed.items()})
        earliest = min(times.min() for times in seconds.values())
        return {series: np.round(times - earliest, 6) for series, times in seconds.items()}

    def _with_dates(self, parsed: Mapping[Hashable, np.ndarray]) -> dict[Hashable, np.ndarray]:
        all_days, seconds = self._days(), {}
        zoned = not np.isnan(next(iter(parsed.values()))[2, 0])
        for series, (date_index, clock, utc_offset, rows) in parsed.items():
            days = all_days[date_index.astype(int)]
            if (unlike := np.isnan(utc_offset) == zoned).any():
                place = f"row {rows[np.argmax(unlike)]:.0f}, column {self._headings[series]!r}"
                raise LogError(f"{place}: only some times have a UTC offset")
            if not zoned:
                utc_offset = _utc_offsets(days * DAY + clock, self._settings.timezone)
            # Whole days come off first, so that fractions of a second keep their precision.
            seconds[series] = (days - all_days.min()) * DAY + clock - utc_offset
        return seconds

    def _split_by_format(self, cell: str) -> tuple[str, float, float]:
        time_format = self._settings.time_format or ""
        try:
            moment = datetime.datetime.strptime(cell.strip(), time_format)
        except (ValueError, re.error):
            raise ValueError(f"does not fit log.time_format, {time_format!r}") from None
        offset = moment.utcoffset()
        dated = re.search("%[djcx]", time_format)
        return (
            moment.date().isoformat() if dated else "",
            3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6,
            np.nan if offset is None else offset.total_seconds(),
        )

    def _without_dates(self, clocks: Mapping[Hashable, np.ndarray]) -> dict[Hashable, np.ndarray]:
        if not self._has_seconds and not self._settings.time_format:
            raise LogError(
                f"{self._first_places[0]}: the times may be hours:minutes or minutes:seconds; set "
                'log.time_format to "%H:%M" or "%M:%S"'
            )
        period = 3600.0 if (self._settings.time_format or "").startswith("%M") else DAY
        if max(clock.max() for clock in clocks.values()) >= period:
            return dict(clocks)
        # A series may begin just after the midnight that another begins before.
        start = next(iter(clocks.values()))[0]
        return {
            series: np.unwrap(np.append(start, clock), period=period)[1:]
            for series, clock in clocks.items()
        }

    def _days(self) -> np.ndarray:
        """Each distinct date in days since 1970, if all orders that fit agree."""
        dates = list(self._dates)
        chosen = self._settings.date_order
        orders = [chosen] if chosen else _customary_orders(dates[0])
        readings = {order: [_day(date, order) for date in dates] for order in orders}
        fitting = [days for days in readings.values() if None not in days]
        if not fitting:
            index = max(days.index(None) for days in readings.values())
            problem = "is not a date like those above; correct it, or set log.date_order"
            if not index and not any(_day(dates[0], order) for order in ("dmy", "mdy", "ymd")):
                problem = _UNREADABLE
            raise _error(self._first_places[index], dates[index], problem)
        # Only differences matter, so a log within one day is never ambiguous.
        spans = [np.array(days, dtype=float) - (days[0] or 0) for days in fitting]
        if (disputed := np.ptp(spans, axis=0) > 0).any():
            index = int(np.argmax(disputed))
            problem = 'reads in more than one way; set log.date_order to "dmy", "mdy" or "ymd"'
            raise _error(self._first_places[index], dates[index], problem)
        return np.array(fitting[0], dtype=float)


def _error(place: str, cell: str, problem: str) -> LogError:
    return LogError(f"{place}: {cell.strip()[:40]!r} {problem}")


def _split(cell: str) -> tuple[str, float, float]:
    """A timestamp's date as text, its seconds after midnight and its UTC offset (or NaN)."""
    clock = _CLOCK_START.search(cell := with_clock(cell))
    if clock is None:
        # Spreadsheets leave out the clock at midnight.
        if not is_timestamp(cell):
            raise ValueError(_UNREADABLE)
        return cell, 0.0, np.nan
    date, (seconds, utc_offset) = cell[: clock.start()], _clock(cell[clock.start() :])
    if "day" in date and (days := _DAYS.fullmatch(date)):  # a duration, as Python writes it
        return "", int(days[1]) * DAY + seconds, utc_offset
    return date, seconds, utc_offset


@lru_cache(maxsize=1 << 17)
def _clock(text: str) -> tuple[float, float]:
    parts = _CLOCK.fullmatch(text)
    if parts is None:
        raise ValueError(_UNREADABLE)
    hours, minutes, seconds, half, utc, sign, offset_hours, offset_minutes = parts.groups()
    hours = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    offset = 0.0 if utc else np.nan
    if sign:
        offset = int(sign + "1") * (3600 * int(offset_hours) + 60 * int(offset_minutes or 0))
    return 3600 * hours + 60 * int(minutes) + float((seconds or "0").replace(",", ".")), offset


def _customary_orders(date: str) -> list[str]:
    """The orders in which people write dates with these separators."""
    if re.search(r"\d\.\d+\.\d", date):
        return ["dmy"]
    return ["dmy", "mdy", "ymd"] if re.search(r"\d-\d+-\d", date) else ["dmy", "mdy"]


def _day(date: str, order: str) -> int | None:
    """The days from 1970 to `date`, or None if it is no date in that order."""
    numbers = re.findall(r"\d+", date)
    named = [word[:3] for word in re.findall("[a-z]+", date.casefold()) if word[:3] in _MONTHS]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if numbers and len(numbers[0]) == 4:
        order = "ymd"
    if named:
        order = "m" + order.replace("m", "")
        numbers.insert(0, str(_MONTHS.index(named[0]) + 1))
    if len(numbers) != 3:
        return None
    field = dict(zip(order, map(int, numbers), strict=True))
    year = field["y"] + 2000 * (field["y"] < 100)
    try:
        return (datetime.datetime(year, field["m"], field["d"]) - _EPOCH).days
    except (ValueError, OverflowError):
        return None


def _utc_offsets(local: np.ndarray, timezone: str | None) -> np.ndarray:
    """The UTC offset of each local time. The rows' order tells a repeated hour's passes apart."""
    if timezone is None:
        return np.zeros_like(local)
    zone = zoneinfo.ZoneInfo(timezone)
    # Clocks change on a quarter of an hour.
    quarters, index = np.unique(local // 900, return_inverse=True)
    moments = [_EPOCH + datetime.timedelta(seconds=900 * quarter) for quarter in quarters]
    offsets = [[m.replace(tzinfo=zone, fold=fold).utcoffset() for m in moments] for fold in (0, 1)]
    first, second = np.array(offsets, "timedelta64[s]").astype(float)[:, index]
    step = -1 if np.sign(np.diff(local)).sum() < 0 else 1
    forward = local[::step]
    seen_before = np.append(False, forward[1:] <= np.maximum.accumulate(forward)[:-1])[::step]
    return np.where(seen_before, second, first)
