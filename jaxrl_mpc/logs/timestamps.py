"""Converting dates and times of day to seconds."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.rows import TEXT, as_text
from jaxrl_mpc.logs.settings import LogSettings

DAY = 86400.0
_EPOCH = pd.Timestamp(0, unit="s", tz="UTC")
_WEEKDAYS, _MONTHS = (
    "mon|tue|wed|thu|fri|sat|sun",
    "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec",
)
_TIME_START = rf"(?i:[\s'=\"]*(?:[-+−.,]?|(?:(?:{_WEEKDAYS}|{_MONTHS})[a-z]*[\s.,-]+){{1,2}})\d)"
_DATE = r"(?i:\d+[-/.]\d+[-/.]\d+|[a-z]{3}.*\d{4}|\d[- ][a-z]{3}[- ]\d|\d{8}[-_T]\d)"
_ZONE = r"(?:Z|UTC|GMT|[+-]\d\d?:?(?:\d\d)?)"
_CLOCK = rf"\d+:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?\s*(?i:[ap]\.?m\.?)?(?:\s*(?i:{_ZONE})){{0,2}}"
# A date and a time of day without colons, as in 20250317_235700, and its replacement.
_COLONLESS = (
    r"^(\d+[-/._]\w+?[-/._]\d+|(?:19|20)\d{6})[-_T ]+([0-2]?\d)[-_.h]?([0-5]\d)[-_.m]?([0-5]\d)s?",
    r"\1 \2:\3:\4",
)
# The formats of a date whose separators have been replaced by spaces.
_UNAMBIGUOUS_DATES = ("%Y %m %d", "%Y%m%d", "%Y %b %d", "%d %b %Y", "%b %d %Y")
_DATES_BY_ORDER = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d %b %y"),
    "mdy": ("%m %d %Y", "%m %d %y", "%b %d %y", "%d %b %y"),
    "ymd": ("%y %m %d", "%y %b %d"),
}
_UNREADABLE = 'is not a time; correct it, or give log.time_format, such as "%d.%m.%Y %H.%M.%S"'


class _Moments(NamedTuple):
    """Parsed times. Those that state no UTC offset are labelled as UTC for now."""

    values: pd.Series
    have_dates: bool
    have_offsets: bool


def is_time(cell: str) -> bool:
    """Whether a cell starts like a number or a date, as the time of a data row does."""
    return re.match(_TIME_START, cell) is not None


def are_times(cells: pd.Series) -> pd.Series:
    """Apply `is_time` to a whole column."""
    return cells.notna() if cells.dtype.kind in "fiumM" else as_text(cells).str.match(_TIME_START)


def has_clock(cell: str) -> bool:
    """Whether a cell holds a time of day, with or without a date."""
    return bool(re.search(r"\d:\d\d", cell) or re.match(_COLONLESS[0], cell))


def is_clock(cell: str) -> bool:
    """Whether a cell holds only a time of day, such as 18:00 or 18.00.00."""
    return re.fullmatch(rf"{_CLOCK}|\d\d?([.-])\d\d\1\d\d([.,]\d+)?", cell) is not None


def is_timestamp(cell: str) -> bool:
    """Whether a cell holds a date or a time of day, and not a plain number or a word."""
    return is_time(cell) and (has_clock(cell) or re.search(_DATE, cell) is not None)


def to_seconds(columns: Sequence[pd.Series], settings: LogSettings) -> list[np.ndarray]:
    """Return each column's times in seconds after the earliest of all.

    The columns are parsed together, so that all their dates can show whether the day or the month
    comes first. Each must be named after its heading, and indexed by its rows' numbers.
    """
    cells = pd.concat(columns, keys=[column.name for column in columns])
    moments, ends = _parse(cells, settings), np.cumsum([len(column) for column in columns])
    parts = [moments.values.iloc[end - len(x) : end] for x, end in zip(columns, ends, strict=True)]
    if settings.timezone and moments.have_dates and not moments.have_offsets:
        parts = [_localized(part, settings.timezone) for part in parts]
    midnight = moments.values.min().normalize()
    seconds = [(part - midnight).dt.total_seconds().to_numpy() for part in parts]
    period = 3600.0 if (settings.time_format or "").startswith("%M") else DAY
    if not moments.have_dates and max(times.max() for times in seconds) < period:
        # One column may begin just after the midnight that another begins before.
        seconds = [np.unwrap(np.append(seconds[0][0], x), period=period)[1:] for x in seconds]
    earliest = min(times.min() for times in seconds)
    return [np.round(times - earliest, 6) for times in seconds]


def _parse(cells: pd.Series, settings: LogSettings) -> _Moments:
    if cells.dtype.kind == "M":
        return _Moments(pd.to_datetime(cells, utc=True), True, cells.dt.tz is not None)
    if cells.dtype.kind == "m":
        return _Moments(_EPOCH + cells, False, False)
    cells = as_text(cells)
    if pattern := settings.time_format:
        try:
            values = pd.to_datetime(cells, format=pattern, utc=True, errors="coerce")
        except (ValueError, re.error) as error:
            raise LogError(f"log.time_format, {pattern!r}, is not valid: {error}") from None
        _refuse(cells, values.isna(), f"does not fit log.time_format, {pattern!r}")
        return _Moments(values, bool(re.search("%[djcx]", pattern)), "%z" in pattern.lower())

    text = cells.str.replace(*_COLONLESS, regex=True)
    dates = text.str.replace(r"\d+:\d\d.*", "", regex=True)
    clocks = text.str.replace(r"^.*?(\d+:\d\d.*)?$", r"\1", regex=True)
    have_dates = not dates.str.fullmatch(r"(?:\d+ days?,? )?").all()
    if have_dates:
        days = _days(dates, cells, settings.date_order)
    else:  # These are times of day, or durations as Python writes them.
        days = _EPOCH + pd.to_timedelta(("0" + dates.str.rstrip("days, ")).astype(int), unit="D")
        _refuse(
            cells,
            np.full(len(cells), not clocks.str.contains(r"^\d+:\d\d:").any()),
            'may be hours:minutes or minutes:seconds; set log.time_format to "%H:%M" or "%M:%S"',
        )
    values = days + _times_of_day(clocks)
    _refuse(cells, values.isna(), _UNREADABLE)
    zoned = clocks.str.contains(f"(?i:{_ZONE})$").to_numpy(bool)
    _refuse(cells, zoned != zoned[0], "differs from the first time: only some have a UTC offset")
    return _Moments(values, have_dates, zoned[0])


def _times_of_day(clocks: pd.Series) -> np.ndarray:
    """Return the time since midnight, less any UTC offset. Spreadsheets leave out 00:00."""
    codes, distinct = pd.factorize(clocks)
    text = pd.Series(distinct, dtype=TEXT).replace("", "0:00").str.upper().str.replace(",", ".")
    text = text.where(text.str.fullmatch(_CLOCK))
    # In "GMT+1", pandas would take the sign as POSIX does, which is the other way round.
    text = text.str.replace(r"(?:UTC|GMT)\s*([+-])", r"\1", regex=True)
    text = text.str.replace(r"([AP])\.?M\.?", r"\1M", regex=True)
    text = text.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
    plain = text.str.fullmatch(r"\d+:\d\d:[\d.]+", na=False)  # These may exceed 24 hours.
    others = pd.to_datetime("1970-01-01 " + text[~plain], format="mixed", utc=True, errors="coerce")
    parsed = pd.concat([pd.to_timedelta(text[plain], errors="coerce"), others - _EPOCH])
    return parsed.sort_index().to_numpy()[codes]


def _days(dates: pd.Series, cells: pd.Series, order: str | None) -> pd.Series:
    """Parse the dates in every customary order of day and month, and refuse any disagreement."""
    codes, distinct = pd.factorize(dates)
    if order or re.search(r"\d\.\d+\.\d", distinct[0]):
        orders = [order or "dmy"]
    else:
        orders = ["dmy", "mdy", "ymd"] if re.search(r"\d-\d+-\d", distinct[0]) else ["dmy", "mdy"]
    fields = [" ".join(re.findall(rf"\d+|{_MONTHS}", date.casefold())) for date in distinct]
    formats = [*_UNAMBIGUOUS_DATES, *(x for order in orders for x in _DATES_BY_ORDER[order])]
    parsed = [pd.to_datetime(fields, format=x, utc=True, errors="coerce") for x in formats]
    best = max(parsed, key=lambda days: np.cumprod(days.notna()).sum())
    problem = "is not a date like those above; correct it, or set log.date_order"
    if best.isna()[0]:
        problem = f"is not a date in the order {order} of log.date_order" if order else _UNREADABLE
    _refuse(cells, np.asarray(best.isna())[codes], problem)
    # Only differences matter, so a log within one day is never ambiguous.
    problem = 'reads in more than one way; set log.date_order to "dmy", "mdy" or "ymd"'
    for days in (days for days in parsed if not days.hasnans):
        _refuse(cells, np.asarray(days - days[0] != best - best[0])[codes], problem)
    return pd.Series(best[codes], cells.index)


def _localized(moments: pd.Series, timezone: str) -> pd.Series:
    """Convert local times to UTC. When an hour repeats, the rows' order shows which pass it is."""
    local = moments.dt.tz_localize(None)
    step = -1 if np.sign(local.diff().dt.total_seconds()).sum() < 0 else 1
    forward = local.iloc[::step]
    first_pass = ~(forward <= forward.cummax().shift()).to_numpy()[::step]
    zoned = local.dt.tz_localize(timezone, ambiguous=first_pass, nonexistent=pd.Timedelta(hours=1))
    return zoned.dt.tz_convert("UTC")


def _refuse(cells: pd.Series, wrong: np.ndarray | pd.Series, problem: str) -> None:
    """Raise `LogError` for the first of the cells that are `wrong`, if there is one."""
    for index in np.flatnonzero(wrong)[:1]:
        heading, row = cells.index[index]
        raise LogError(f"row {row}, column {heading!r}: {cells.iloc[index][:40]!r} {problem}")
