"""LabVIEW measurement files (.lvm): segments of rows, each under a header of keys and values."""

import datetime
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.rows import Row, cell_text
from jaxrl_mpc.logs.timestamps import DAY

SIGNATURE = "LabVIEW Measurement"


@dataclass
class _Channel:
    """`x_column` is None where the times must come from `x0` and `delta_x`.

    `began` is the segment's date and time in seconds, and `shift` is added to its X values.
    """

    name: str
    unit: str
    x_unit: str
    column: int
    x_column: int | None
    x0: float
    delta_x: float
    began: float
    shift: float = 0.0
    last_x: float = -math.inf


def labview_rows(rows: Iterator[Row], notes: list[str]) -> Iterator[Row]:
    """Yield the units, the headings, then a time beside each value. Rows keep their numbers."""
    keys: dict[str, Row] = {}
    channels: list[_Channel] = []
    origin, sample, special, waiting = math.nan, 0, False, 0
    for number, row in enumerate(rows, 1):
        key = _cell(row, 0)
        waiting += 1
        if special or key == "***Start_Special***":
            special = key != "***End_Special***"
        elif key == "X_Value" and not channels:
            channels = _channels(row, keys)
            if not channels:
                break
            origin = _align_starts(channels)
            if any(channel.x_column is None and channel.delta_x > 0 for channel in channels):
                notes.append("where the file stores no times, they follow from X0 and Delta_X")
            units = [cell for c in channels for cell in (c.x_unit, c.unit)]
            yield from [()] * (waiting - 2)
            yield [units[0] or "Y_Unit_Label", *units[1:]]
            yield [cell for channel in channels for cell in ("X_Value", channel.name)]
            waiting = 0
        elif key == "X_Value":
            channels, sample = _continued(channels, _channels(row, keys), number), 0
        elif key[:1].isalpha() or key.startswith("*") or not channels:
            keys[key] = row
        elif any(cell.strip() for cell in row):
            yield from [()] * (waiting - 1)
            yield [cell for channel in channels for cell in _timed(channel, row, sample, origin)]
            sample, waiting = sample + 1, 0
    if not channels:
        raise LogError("it begins as a LabVIEW file, but has no row X_Value with channel names")


def _channels(headings: Row, keys: Mapping[str, Row]) -> list[_Channel]:
    layout = _cell(keys.get("X_Columns", ()), 1)
    columns = [k for k, name in enumerate(headings) if name.strip() not in ("", "X_Value")]
    if columns and _cell(headings, columns[-1]) == "Comment":
        columns.pop()

    def entry(key: str, column: int) -> str:
        return _cell(keys.get(key, ()), column)

    channels = []
    for column in columns:
        # Beside single samples, Delta_X is a placeholder.
        is_waveform = _number(entry("Samples", column)) > 1
        delta_x = _number(entry("Delta_X", column)) if is_waveform else math.nan
        x_column = column - 1 if _cell(headings, column - 1) == "X_Value" else 0
        # A single X column holds the times of the first channel.
        other_rate = not x_column and channels and abs(delta_x - channels[0].delta_x) > 0
        channels.append(
            _Channel(
                name=headings[column],
                unit=entry("Y_Unit_Label", column),
                x_unit=entry("X_Unit_Label", column),
                column=column,
                x_column=None if layout == "No" or other_rate else x_column,
                x0=_number(entry("X0", column) or "0"),
                delta_x=delta_x,
                began=_moment(entry("Date", column), entry("Time", column)),
            )
        )
    return channels


def _align_starts(channels: list[_Channel]) -> float:
    """Shift the channels that count from a later start of their own. Returns the first's start."""
    for channel in channels:
        lag = channel.began - channels[0].began
        if channel.x_column != 0 and channel.x0 == channels[0].x0 and abs(lag) < DAY:
            channel.shift = lag
    return channels[0].began


def _continued(earlier: list[_Channel], channels: list[_Channel], number: int) -> list[_Channel]:
    if [(c.name, c.unit) for c in channels] != [(c.name, c.unit) for c in earlier]:
        raise LogError(f"row {number}: this segment has other channels or units; split the file")
    for channel, before in zip(channels, earlier, strict=True):
        channel.shift, channel.last_x = before.shift, before.last_x
    return channels


def _timed(channel: _Channel, row: Row, sample: int, origin: float) -> tuple[str, str]:
    if channel.x_column is None:
        text, x = "", channel.x0 + (sample and sample * channel.delta_x)
    else:
        text = _cell(row, channel.x_column)
        x = _number(text)
    value = _cell(row, channel.column)
    if math.isnan(x) or (channel.x_column is None and not value):
        return text, value
    # Where a segment counts afresh, its date and time place it.
    if sample == 0 and x <= channel.last_x and not math.isnan(channel.began - origin):
        channel.shift = channel.began - origin
    channel.last_x = x
    return cell_text(round(x + channel.shift, 6)), value


def _cell(row: Row, index: int) -> str:
    return row[index].strip() if index < len(row) else ""


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _moment(date: str, clock: str) -> float:
    try:
        day = datetime.date(*map(int, date.split("/"))) - datetime.date(2020, 1, 1)
        hours, minutes, seconds = map(_number, clock.split(":"))
    except (ValueError, TypeError):
        return math.nan
    return day.days * DAY + 3600 * hours + 60 * minutes + seconds
