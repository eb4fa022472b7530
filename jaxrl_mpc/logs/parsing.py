"""Reading the signals' times and values out of a sheet."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrl_mpc.logs.data_rows import data_rows, untimed_error
from jaxrl_mpc.logs.layout.header import Header, Source, find_header
from jaxrl_mpc.logs.layout.headings import QUALITY_WORDS, Column, matches
from jaxrl_mpc.logs.layout.quality_columns import QualityColumn, says_bad
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.numbers import NumberColumn, decimal_mark, is_number
from jaxrl_mpc.logs.reading import Origin, ReadContext, Table
from jaxrl_mpc.logs.rows import HEAD_ROWS, Sheet, as_text, listed
from jaxrl_mpc.logs.timestamps import DAY, are_times, is_timestamp, to_seconds
from jaxrl_mpc.process.signals import Signal

_TIME = Signal("time", "s")


class _Group(NamedTuple):
    """Signals that were recorded at the same times, and the rows that hold them."""

    cells: pd.DataFrame
    time: Column | None
    date: Column | None
    sources: dict[Signal, Source]


def read_tables(sheet: Sheet, context: ReadContext) -> tuple[list[Table], list[str]]:
    """Return a table for each column of times, or for each tag, and the headings not used."""
    header = find_header(sheet.head, context)
    data = data_rows(sheet, header, context)
    groups, unused = (_by_tag if header.long else _by_time_column)(data, header, context)
    sources = [(group, source) for group in groups for source in group.sources.values()]
    sample = [x for group, s in sources for x in group.cells.loc[:, s.value.index].head(HEAD_ROWS)]
    for cells, time, _, _ in groups:
        times = cells.loc[:, time.index].head(HEAD_ROWS) if time else ()
        sample += [cell for cell in times if isinstance(cell, str) and is_number(cell)]
    mark = decimal_mark(sample)
    # If any tag is rated 192, the file uses OPC DA's codes, also for a tag that is never good.
    ratings = (group.cells.loc[:, s.quality.column.index] for group, s in sources if s.quality)
    good_codes = {"192"} if any((as_text(cells) == "192").any() for cells in ratings) else set()

    tables = []
    for group, time in zip(groups, _times(groups, mark, context), strict=True):
        heading = group.time and group.time.heading
        table = Table(time, group.cells.index.to_numpy(), {}, {}, heading or "")
        for signal, (column, _, _, quality) in group.sources.items():
            cells = group.cells.loc[:, column.index]
            table.origins[signal.name] = Origin(column.heading, column.unit, heading)
            if quality is None:
                table.values[signal.name] = _values(cells, signal, column, mark, context)
                continue
            rated = as_text(group.cells.loc[:, quality.column.index])
            # Next to a bad rating, the cell may hold any text.
            suspect = as_text(cells.loc[rated.isin(list(filter(says_bad, rated.unique())))])
            cells = cells.mask(
                cells.index.isin([k for k, x in suspect.items() if not is_number(x)])
            )
            table.values[signal.name] = _values(cells, signal, column, mark, context)
            _leave_out_bad(table, signal.name, quality, rated, good_codes, context)
        tables.append(table)
    return tables, unused


def _by_time_column(
    data: pd.DataFrame, header: Header, context: ReadContext
) -> tuple[list[_Group], list[str]]:
    by_time = defaultdict(dict)
    for signal in context.signals:
        if source := header.sources.get(signal.name):
            by_time[source.time][signal] = source
    groups = []
    for sources in list(by_time.values()) or [{}]:
        _, time, date, _ = next(iter((sources or header.sources).values()))
        cells = data
        if time and len(by_time) > 1:  # The columns of tags with fewer records end early.
            timed = are_times(data.loc[:, time.index])
            for source in sources.values():
                for number, cell in data.loc[~timed, source.value.index].dropna().items():
                    if is_number(str(cell)):
                        raise untimed_error(number, time.heading)
            cells = data.loc[timed]
        groups += [_Group(cells, time, date, sources)] if len(cells) else []
    used = header.used_columns
    return groups, [x.strip() for k, x in enumerate(header.cells) if k not in used and x.strip()]


def _by_tag(
    data: pd.DataFrame, header: Header, context: ReadContext
) -> tuple[list[_Group], list[str]]:
    assert header.long is not None
    long, shared = header.long, header.sources[""]
    row_tags = as_text(data.loc[:, long.tag.index])
    tags, groups, used = list(row_tags.unique()), [], set()
    for signal in context.recorded:
        name = context.heading(signal)
        found = [tags[column.index] for column in matches(tags, name, signal.unit)]
        if len(found) > 1:
            raise LogError(
                f"the tags {listed(found)} could all be {signal.name}; set log.tags.{signal.name} "
                "to the exact one"
            )
        for tag in found:
            cells = data.loc[row_tags == tag]
            units = (
                sorted({*as_text(cells.loc[:, long.unit.index]).unique()} - {""})
                if long.unit
                else []
            )
            if len(units) > 1:
                raise LogError(f"the tag {tag!r} has the units {listed(units)}; split the file")
            stated = units[0] if units else long.value.unit
            (value,) = matches([tag], name, signal.unit, name != signal.name and not stated)
            value = replace(value, index=long.value.index, unit=value.unit or stated)
            source = shared._replace(value=value)
            groups.append(_Group(cells, shared.time, shared.date, {signal: source}))
            used.add(tag)
    if not groups:
        names = listed([context.heading(signal) for signal in context.recorded])
        raise LogError(
            f"no tag in the column {long.tag.heading!r} is any of {names}; it has {listed(tags)}. "
            f'Map your tags in the settings, such as log.tags.{context.signals[0].name} = "TAG"'
        )
    return groups, [tag for tag in tags if tag not in used]


def _times(groups: list[_Group], mark: str | None, context: ReadContext) -> list[np.ndarray]:
    """Return each group's times in seconds."""
    settings, columns = context.settings, []
    for cells, time, date, _ in groups:
        if time is None:
            spacing = settings.row_spacing or 0.0
            context.notes.append(f"it has no time column, so the rows are {spacing:g} s apart")
            return [spacing * np.arange(len(group.cells)) for group in groups]
        column = cells.loc[:, time.index]
        if date:
            days = as_text(cells.loc[:, date.index]).str.replace(" 00:00.*", "", regex=True)
            column = days + " " + as_text(column)
        columns.append((column.rename(time.heading), time))
    stamped = {bool(settings.time_format) or is_timestamp(str(x.iloc[0])) for x, _ in columns}
    if len(stamped) > 1:
        headings = listed([time.heading for _, time in columns])
        raise LogError(f"only some of the time columns {headings} hold timestamps; make them alike")
    if stamped.pop():
        return to_seconds([cells for cells, _ in columns], settings)
    times = []
    for cells, time in columns:
        seconds = _values(cells, _TIME, time, mark, context)
        times.append(_past_midnight(seconds, time.heading, context.notes))
        if time.unit is None and settings.tag("time").model_fields_set <= {"name"}:
            _check_seconds(times[-1], f"row {cells.index[0]}, column {time.heading!r}")
    return times


def _values(
    cells: pd.Series, signal: Signal, column: Column, mark: str | None, context: ReadContext
) -> np.ndarray:
    """Return a column's numbers in the signal's unit."""
    tag = context.settings.tag(signal.name)
    try:
        conversion = tag.conversion(signal, column.unit)
        if column.doubtful and conversion != tag.conversion(signal):
            raise ValueError(f"{column.unit!r} may be its unit or a part of its name")
    except ValueError as error:
        place = f"row {column.row}, " if column.row else ""
        raise LogError(
            f"{place}column {column.heading!r}: {error}; set log.tags.{signal.name}.unit, or its "
            "scale and offset"
        ) from None
    unit = tag.recorded_unit(signal, column.unit)
    numbers = NumberColumn(column.heading, unit, context, rescaled=tag.rescales)
    return conversion.to_signal(numbers.parse(cells, mark))


def _leave_out_bad(
    table: Table,
    name: str,
    quality: QualityColumn,
    ratings: pd.Series,
    good_codes: set[str],
    context: ReadContext,
) -> None:
    """Mark the values of the signal `name` as missing where their ratings are bad."""
    heading, distinct = quality.column.heading, list(ratings.unique())
    implied = good_codes if quality.word in QUALITY_WORDS else ()
    bad = quality.bad_cells({*distinct, *implied}, context.settings)
    if bad is None:
        doubt = f"column {heading!r} holds {listed(distinct, 6)}"
        remedy = "list the entries that mean a good value in log.good_quality"
        if quality.certain:
            raise LogError(f"{doubt}; {remedy}")
        if len(distinct) <= 6:
            context.notes.append(f"{doubt} and was not used; if it rates the values, {remedy}")
        return
    table.origins[name].quality = heading
    if (rows := ratings.isin(bad).to_numpy(bool)).any():
        context.notes.append(
            f"{name} is rated {listed(sorted(bad), 4)} in column {heading!r}, first in row "
            f"{table.rows[np.argmax(rows)]}; values left out: {rows.sum()}"
        )
        table.leave_out(name, rows, "bad quality")


def _past_midnight(time: np.ndarray, heading: str, notes: list[str]) -> np.ndarray:
    """Unwrap a time of day that is written as a number, and so starts again at midnight."""
    steps = np.abs(np.diff(time))
    wraps = steps > DAY / 2
    if not wraps.any() or wraps.all() or not np.all((time >= 0) & (time <= DAY)):
        return time
    # A counter that was reset would not fit the spacing of the rows.
    fits = np.all(DAY - steps[wraps] <= 3.5 * np.median(steps[~wraps]))
    forward = np.sign(np.median(np.diff(time)[~wraps]))
    if np.all(forward * np.diff(time)[wraps] < 0) and (fits or "midnight" in heading.casefold()):
        notes.append(f"{heading!r} is a time of day, and passes midnight")
        return np.unwrap(time, period=DAY)
    return time


def _check_seconds(time: np.ndarray, place: str) -> None:
    """Refuse plain numbers that look like dates in another unit than seconds."""
    steps = np.abs(np.diff(time))
    step = np.median(steps) if len(steps) else 0.0
    if 30_000 < time[0] < 80_000 and 0 < step < 0.05:
        guess = 'a spreadsheet\'s count of days; set log.tags.time.unit to "d"'
    elif time.min() >= 0 and time.max() <= 1 and step < 0.05 and steps.max(initial=0) > 0.9:
        guess = 'a fraction of the day; set log.tags.time.unit to "d"'
    elif time[0] > 1e11:
        guess = 'milliseconds or a packed date; set log.time_format, or log.tags.time.unit to "ms"'
    else:
        return
    raise LogError(f'{place}: {time[0]:.15g} looks like {guess} (or to "s")')
