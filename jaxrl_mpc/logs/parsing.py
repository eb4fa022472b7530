"""Reading the signals' numbers out of a table's rows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress

import numpy as np

from jaxrl_mpc.logs.data_rows import Blocks, data_blocks, untimed_error
from jaxrl_mpc.logs.layout.header import Header, Source, find_header, read_head
from jaxrl_mpc.logs.layout.headings import QUALITY_WORDS, matches
from jaxrl_mpc.logs.layout.quality_columns import says_bad
from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.numbers import NumberColumn, decimal_mark, is_number
from jaxrl_mpc.logs.reading import Origin, Reading, Table
from jaxrl_mpc.logs.rows import Row, cells_in, listed
from jaxrl_mpc.logs.timestamps import DAY, Timestamps, is_time, is_timestamp, with_colons
from jaxrl_mpc.process.signals import Signal

_TIME = Signal("time", "s")


def read_tables(rows: Iterator[Row], reading: Reading) -> tuple[list[Table], list[str]]:
    """Return a table for each column of times, or for each tag, and the headings not used."""
    head = read_head(rows, reading)
    header = find_header(head, reading)
    blocks = data_blocks(chain(head[header.index + 1 :], rows), header, reading)
    if (first := next(blocks, None)) is None:
        raise LogError(f"no row below the header in row {header.index + 1} has a time and values")
    timestamps = Timestamps(reading.settings)
    read = _read_long if header.long else _read_wide
    parsers, unused = read(chain([first], blocks), header, reading, timestamps)
    if len({parser.is_stamped for parser in parsers}) > 1:
        headings = listed([parser.time_heading for parser in parsers])
        raise LogError(
            f"of the time columns {headings}, only some hold timestamps; make them alike"
        )
    stamped = timestamps.seconds()
    # One tag's code for good shows what the codes of a tag that is never good mean.
    seen = {x for parser in parsers for values in parser.columns.values() for x in values.ratings}
    known_good = seen & {"192"}
    return [parser.table(stamped.get(parser), known_good) for parser in parsers], unused


def _read_wide(
    blocks: Blocks, header: Header, reading: Reading, timestamps: Timestamps
) -> tuple[list["_TableParser"], list[str]]:
    groups = defaultdict(dict)
    for signal in reading.signals:
        if source := header.sources.get(signal.name):
            groups[source.time][signal] = source
    any_source = next(iter(header.sources.values()))
    parsers = [
        _TableParser(next(iter(sources.values()), any_source), sources, reading, timestamps)
        for sources in list(groups.values()) or [{}]
    ]
    mark = reading.settings.decimal
    for numbers, rows in blocks:
        mark = mark or decimal_mark(chain.from_iterable(p.number_cells(rows) for p in parsers))
        for parser in parsers:
            parser.add(*(parser.own_rows(numbers, rows) if parsers[1:] else (numbers, rows)), mark)
    used = {
        column.index
        for source in header.sources.values()
        for column in (*source[:3], source.quality and source.quality.column)
        if column
    }
    unused = [cell.strip() for k, cell in enumerate(header.cells) if k not in used and cell.strip()]
    return [parser for parser in parsers if parser.rows], unused


def _read_long(
    blocks: Blocks, header: Header, reading: Reading, timestamps: Timestamps
) -> tuple[list["_TableParser"], list[str]]:
    assert header.long is not None
    long, shared, mark = header.long, header.sources[""], reading.settings.decimal
    names = {signal: reading.heading(signal) for signal in reading.recorded}
    parsers: dict[str, _TableParser | None] = {}
    units: dict[str, set[str]] = defaultdict(set)
    for numbers, rows in blocks:
        places = defaultdict(list)
        for place, row in enumerate(rows):
            places[row[long.tag.index].strip()].append(place)
        mark = mark or decimal_mark(row[long.value.index] for row in rows)
        for tag, positions in places.items():
            own_rows = [rows[place] for place in positions]
            if long.unit:
                units[tag].update(cells_in(own_rows, long.unit.index))
            if tag not in parsers:
                stated, sources = max(units[tag], default=long.value.unit), {}
                for signal, name in names.items():
                    chosen = name != signal.name and not stated
                    for found in matches([tag], name, signal.unit, chosen):
                        value = replace(found, index=long.value.index, unit=found.unit or stated)
                        sources[signal] = shared._replace(value=value)
                parser = _TableParser(shared, sources, reading, timestamps)
                parsers[tag] = parser if sources else None
            if parser := parsers[tag]:
                if len(units[tag]) > 1:
                    mixed = listed(sorted(units[tag]))
                    raise LogError(
                        f"from row {numbers[positions[0]]} on, one tag has the units {mixed}"
                    )
                parser.add(numbers[positions], own_rows, mark)

    tags = list(parsers)
    for signal, name in names.items():
        best = [tags[column.index] for column in matches(tags, name, signal.unit)]
        if len(best) > 1:
            raise LogError(
                f"the tags {listed(best)} could all be {signal.name}; set log.tags.{signal.name} "
                "to the exact one"
            )
        for tag, parser in parsers.items():
            if parser and tag not in best:
                parser.columns.pop(signal.name, None)
    used = {tag: parser for tag, parser in parsers.items() if parser and parser.columns}
    if not used:
        raise LogError(
            f"no tag in the column {long.tag.heading!r} is any of {listed(list(names.values()))}; "
            f"it has {listed(tags)}. Map your tags in the settings, such as "
            f'log.tags.{reading.signals[0].name} = "TAG"'
        )
    return list(used.values()), [tag for tag in tags if tag not in used]


class _TableParser:
    """Collects the signals that share the time and date columns of `clock`, block by block."""

    def __init__(
        self,
        clock: Source,
        sources: Mapping[Signal, Source],
        reading: Reading,
        timestamps: Timestamps,
    ) -> None:
        self._time, self._date = clock.time, clock.date
        self._reading, self._settings, self._timestamps = reading, reading.settings, timestamps
        self.time_heading = clock.time.heading if clock.time else ""
        self.columns = {s.name: _Values(s, source, reading) for s, source in sources.items()}
        self.rows: list[np.ndarray] = []
        self.is_stamped = False
        self._seconds: _Values | None = None

    def number_cells(self, rows: Sequence[Row]) -> Iterator[str]:
        """The cells that can show the file's decimal mark."""
        for values in self.columns.values():
            yield from (row[values.column.index] for row in rows)
        if self._time:
            yield from filter(is_number, (row[self._time.index] for row in rows))

    def own_rows(self, numbers: np.ndarray, rows: list[Row]) -> tuple[np.ndarray, list[Row]]:
        """Where each tag has its own times, the shorter columns end early."""
        assert self._time is not None
        timed = [is_time(row[self._time.index]) for row in rows]
        for number, row, has_time in zip(numbers, rows, timed, strict=True):
            if not has_time and any(is_number(row[v.column.index]) for v in self.columns.values()):
                raise untimed_error(number, self.time_heading)
        return numbers[timed], list(compress(rows, timed))

    def add(self, numbers: np.ndarray, rows: list[Row], mark: str | None) -> None:
        if not rows:
            return
        if self._time and not self.rows:
            first = rows[0][self._time.index]
            self.is_stamped = self._settings.time_format is not None or is_timestamp(first)
            if not self.is_stamped:
                self._seconds = _Values(_TIME, Source(self._time), self._reading)
        self.rows.append(numbers)
        for values in (*self.columns.values(), *filter(None, [self._seconds])):
            values.add(numbers, rows, mark)
        if self._time and self.is_stamped:
            cells = [row[self._time.index] for row in rows]
            if self._date:
                days = (row[self._date.index].partition(" 00:00")[0] for row in rows)
                cells = [f"{day} {with_colons(at)}" for day, at in zip(days, cells, strict=True)]
            self._timestamps.add(self, self.time_heading, cells, numbers)

    def table(self, stamped: np.ndarray | None, known_good: set[str]) -> Table:
        rows, notes = np.concatenate(self.rows), self._reading.notes
        if self._seconds:
            time = _past_midnight(self._seconds.values(), self.time_heading, notes)
        elif stamped is None:
            spacing = self._settings.row_spacing or 0.0
            time = spacing * np.arange(len(rows))
            notes.append(f"it has no time column, so the rows are {spacing:g} s apart")
        else:
            time = stamped
        values = {name: column.values() for name, column in self.columns.items()}
        origins = {
            name: Origin(x.column.heading, x.column.unit, self._time and self._time.heading)
            for name, x in self.columns.items()
        }
        table = Table(time, rows, values, origins, self.time_heading)
        for name, column in self.columns.items():
            column.leave_out_bad(table, name, known_good)
        unit_given = self._settings.tag("time").model_fields_set - {"name"}
        if self._time and self._seconds and self._time.unit is None and not unit_given:
            _check_seconds(table)
        return table


class _Values:
    """One signal's column of values, with the column that rates them."""

    def __init__(self, signal: Signal, source: Source, reading: Reading) -> None:
        self.column, self._quality, self._reading = source.value, source.quality, reading
        settings, tag = reading.settings, reading.settings.tag(signal.name)
        try:
            self._conversion = tag.conversion(signal, self.column.unit)
            if self.column.doubtful and self._conversion != tag.conversion(signal):
                raise ValueError(f"{self.column.unit!r} may be its unit or a part of its name")
        except ValueError as error:
            place = f"row {self.column.row}, " if self.column.row else ""
            raise LogError(
                f"{place}column {self.column.heading!r}: {error}; set "
                f"log.tags.{signal.name}.unit, or its scale and offset"
            ) from None
        unit = tag.recorded_unit(signal, self.column.unit)
        self._numbers = NumberColumn(self.column.heading, unit, settings, rescaled=tag.rescales)
        self._blocks: list[np.ndarray] = []
        self.ratings: dict[str, int] = {}
        self._rating_blocks: list[np.ndarray] = []

    def add(self, numbers: np.ndarray, rows: list[Row], mark: str | None) -> None:
        cells = [row[self.column.index] for row in rows]
        if self._quality:
            ratings = [row[self._quality.column.index] for row in rows]
            known = self.ratings
            codes = [known.setdefault(rating, len(known)) for rating in ratings]
            self._rating_blocks.append(np.array(codes, np.int32))
            # Beside a bad rating, the cell may hold anything.
            if bad := set(filter(says_bad, set(ratings))):
                pairs = zip(cells, ratings, strict=True)
                cells = ["" if r in bad and not is_number(cell) else cell for cell, r in pairs]
        self._blocks.append(self._numbers.parse(cells, numbers, mark))

    def values(self) -> np.ndarray:
        values, self._blocks = np.concatenate(self._blocks), []
        self._numbers.check_states(values, self._reading.notes)
        return self._conversion.to_signal(values)

    def leave_out_bad(self, table: Table, name: str, known_good: set[str]) -> None:
        if self._quality is None:
            return
        heading, notes = self._quality.column.heading, self._reading.notes
        ratings = {*self.ratings, *(known_good if self._quality.word in QUALITY_WORDS else ())}
        bad = self._quality.bad_cells(ratings, self._reading.settings)
        if bad is None:
            doubt = f"column {heading!r} holds {listed(list(self.ratings), 6)}"
            remedy = "list the entries that mean a good value in log.good_quality"
            if self._quality.certain:
                raise LogError(f"{doubt}; {remedy}")
            if len(self.ratings) <= 6:
                notes.append(f"{doubt} and was not used; if it rates the values, {remedy}")
            return
        table.origins[name].quality = heading
        rated_bad = np.array([rating in bad for rating in self.ratings])
        rows = rated_bad[np.concatenate(self._rating_blocks)]
        if rows.any():
            notes.append(
                f"{name} is rated {listed(sorted(bad), 4)} in column {heading!r}, first in row "
                f"{table.rows[np.argmax(rows)]}; values left out: {rows.sum()}"
            )
            table.leave_out(name, rows, "bad quality")


def _past_midnight(time: np.ndarray, heading: str, notes: list[str]) -> np.ndarray:
    """A time of day that is written as a number starts again at midnight."""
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


def _check_seconds(table: Table) -> None:
    """Refuse plain numbers that look like dates in another unit than seconds."""
    time = table.time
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
    raise LogError(f'{table.place(None, 0)}: {time[0]:.15g} looks like {guess} (or to "s")')
