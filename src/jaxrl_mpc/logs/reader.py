"""The one reader of plant logs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxrl_mpc.logs import quality
from jaxrl_mpc.logs.header import header_score, listed
from jaxrl_mpc.logs.log import KINDS, Kind, Log, LogError, hold
from jaxrl_mpc.logs.settings import LogSettings, check_tag_names
from jaxrl_mpc.logs.sources import check_size, read_rows
from jaxrl_mpc.logs.table import Table, read_table
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.signals import Output, Signal


def read_log(
    path: str | Path,
    case: Case,
    settings: LogSettings | None = None,
    *,
    need: Collection[Kind] = KINDS,
) -> Log:
    """Read a CSV, TSV or Excel file, or a file of a type in `case.log_readers`.

    Only the kinds of signal in `need` are read; the others are NaN. Every needed input and
    disturbance must be in the file, and at least one output. Raises `LogError`, a `ValueError`.
    """
    if isinstance(need, str) or not set(need) <= set(KINDS):
        raise ValueError(f"need must be a tuple drawn from {KINDS}, not {need!r}")
    path, settings = Path(path), settings or LogSettings()
    names = [signal.name for kind in KINDS for signal in getattr(case, kind)]
    check_tag_names(settings.tags, ["time", *names])
    signals = [signal for kind in KINDS if kind in need for signal in getattr(case, kind)]
    if not signals:
        raise LogError(f"{path}: the case {case.name} has no {' or '.join(need)} to read")

    notes: list[str] = []
    try:
        table = _read_file(path, case, signals, settings, notes)
        table = _checked(table, signals, settings, notes)
    except LogError as error:
        raise LogError(f"{path}: {error}") from None
    except OSError as error:
        raise LogError(f"{path}: {error.strerror or error}") from error

    time = table.values["time"]
    max_gap = quality.longest_hold(time, case.sample_time, settings)
    quality.note_gaps(table, max_gap, notes)
    inputs, disturbances, outputs = (_stack(table, getattr(case, kind)) for kind in KINDS)
    inputs, disturbances = hold(time, inputs, max_gap), hold(time, disturbances, max_gap)
    return Log(time, inputs, disturbances, outputs, path.name, tuple(notes), max_gap)


def _read_file(
    path: Path, case: Case, signals: Sequence[Signal], settings: LogSettings, notes: list[str]
) -> Table:
    check_size(path.stat().st_size)
    if not path.is_file():
        raise LogError("it is not a file")
    if own_reader := case.log_readers.get(path.suffix.lower()):
        return _read_own_format(path, own_reader, signals)
    score = partial(header_score, signals=signals, settings=settings)
    with closing(read_rows(path, score, settings, notes)) as rows:
        return read_table(rows, signals, settings, notes)


def _read_own_format(
    path: Path, reader: Callable[[Path], Mapping[str, Any]], signals: Sequence[Signal]
) -> Table:
    try:
        columns = reader(path)
    except ValueError as error:
        raise LogError(str(error)) from error
    names = ["time", *(signal.name for signal in signals)]
    values = {name: np.array(columns[name], dtype=float) for name in names if name in columns}
    time = values.get("time", np.empty(0))
    if not time.size or any(column.shape != (time.size,) for column in values.values()):
        raise LogError("the case's reader must return 'time' and signals as vectors of one length")
    return Table(values, np.arange(1, time.size + 1), {}, list(columns))


def _checked(
    table: Table, signals: Sequence[Signal], settings: LogSettings, notes: list[str]
) -> Table:
    table = quality.in_time_order(table, notes)
    absent, sensors = [], []
    for signal in signals:
        tag = settings.tag(signal.name)
        if tag.constant is not None:
            constant = tag.conversion(signal).to_signal(tag.constant)
            table.values[signal.name] = np.full(len(table.rows), constant)
        if signal.name not in table.values:
            absent.append(signal)
            continue
        quality.note_missing(table, signal, notes)
        quality.check_plausible(table, signal, settings, notes)
        if isinstance(signal, Output):
            sensors.append(signal)
        elif np.isnan(table.values[signal.name]).all():
            raise LogError(
                f"column {table.headings.get(signal.name, signal.name)!r} has no values; if it "
                f"was constant, set log.tags.{signal.name}.constant"
            )
    _report_absent(table, absent, bool(sensors), settings, notes)
    quality.drop_frozen(table, sensors, settings, notes)
    if sensors and all(np.isnan(table.values[sensor.name]).all() for sensor in sensors):
        raise LogError(f"no output has a usable value: {listed([s.name for s in sensors])}")
    return table


def _report_absent(
    table: Table,
    absent: Sequence[Signal],
    has_outputs: bool,
    settings: LogSettings,
    notes: list[str],
) -> None:
    """An output may be left out of a log, unless it is the last or the settings name its tag."""
    tags = {signal.name: settings.tag(signal.name).name for signal in absent}
    required = [
        signal.name
        for signal in absent
        if tags[signal.name] or not (isinstance(signal, Output) and has_outputs)
    ]
    if required:
        wanted = ", ".join(f"{name} ({tags[name]!r})" if tags[name] else name for name in required)
        raise LogError(
            f"no column for {wanted} among {listed(table.all_headings)}; set "
            f'log.tags.{required[0]} in the settings file (--config) to its "COLUMN", '
            "or, for an input or disturbance, to {constant = VALUE}"
        )
    if absent:
        notes.append(f"no column for {', '.join(tags)}, so taken as not measured")


def _stack(table: Table, signals: Sequence[Signal]) -> np.ndarray:
    stacked = np.full((len(table.rows), len(signals)), np.nan)
    for column, signal in zip(stacked.T, signals, strict=True):
        column[:] = table.values.pop(signal.name, np.nan)
    return stacked
