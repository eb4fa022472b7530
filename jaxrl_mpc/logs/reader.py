"""Reading a plant log from a file of any supported format."""

import csv
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrl_mpc.logs import quality, timeline
from jaxrl_mpc.logs.formats import parquet, text, workbook
from jaxrl_mpc.logs.log import KINDS, Kind, Log, LogError, check_size
from jaxrl_mpc.logs.parsing import read_tables
from jaxrl_mpc.logs.reading import Origin, ReadContext, Table
from jaxrl_mpc.logs.rows import Sheet, listed
from jaxrl_mpc.logs.settings import LogSettings, check_tag_names
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.sensors import sampled_outputs
from jaxrl_mpc.process.signals import Disturbance, Input, Output, Signal


@dataclass(frozen=True)
class Inspection:
    """A log, with the details of how it was read from its file.

    Attributes:
        log: The log, as far as it could be read. A signal without a column is NaN.
        tables: By signal name, the table that holds its recorded values and their origin.
        unused: The headings or tags that belong to no signal.
        absent: The names of the signals that the log should have and lacks.
        errors: The reasons for which `read_log` would refuse the file.
    """

    log: Log
    tables: dict[str, Table]
    unused: tuple[str, ...]
    absent: tuple[str, ...]
    errors: tuple[str, ...]


def read_log(
    path: str | Path,
    case: Case,
    settings: LogSettings | None = None,
    *,
    need: Collection[Kind] = KINDS,
) -> Log:
    """Read a plant log, and convert it to the order and the units of a case.

    Args:
        path: A text table (CSV, TSV, blank-separated, LabVIEW), a workbook, a Parquet file, or a
            file of a type in `case.log_readers`.
        case: The case whose signals are looked for, by their names and units.
        settings: Facts that the file does not state, such as which tag is which signal.
        need: The kinds of signal to read, from "inputs", "disturbances" and "outputs". The others
            are NaN. The file must have every needed input and disturbance, and at least one output.

    Returns:
        The log. Its `notes` say what was repaired or left out.

    Raises:
        LogError: A `ValueError` that names the place, the cause and the setting that resolves it.
    """
    inspection = inspect_log(path, case, settings, need=need)
    if inspection.errors:
        raise LogError(f"{path}: {inspection.errors[0]}")
    return inspection.log


def inspect_log(
    path: str | Path,
    case: Case,
    settings: LogSettings | None = None,
    *,
    need: Collection[Kind] = KINDS,
) -> Inspection:
    """Read a log as `read_log` does, but continue past missing columns and implausible values."""
    if isinstance(need, str) or not set(need) <= set(KINDS):
        raise ValueError(f"need must be a tuple drawn from {KINDS}, not {need!r}")
    path, settings = Path(path), settings or LogSettings()
    names = [signal.name for kind in KINDS for signal in getattr(case, kind)]
    check_tag_names(settings.tags, ["time", *names])
    signals = [signal for kind in KINDS if kind in need for signal in getattr(case, kind)]
    if not signals:
        raise LogError(f"{path}: the case {case.name} has no {' or '.join(need)} to read")

    context = ReadContext(signals, settings)
    try:
        check_size(path.stat().st_size)
        if not path.is_file():
            raise LogError("it is not a file")
        if custom_reader := case.log_readers.get(path.suffix.lower()):
            tables, unused = _read_custom_format(path, custom_reader, signals)
        else:
            tables, unused = read_tables(_read_sheet(path, context), context)
        tables = [timeline.oldest_first(table, context.notes) for table in tables]
        return _assemble(path.name, case, tables, unused, context)
    except LogError as error:
        raise LogError(f"{path}: {error}") from None
    except UnicodeDecodeError as error:
        raise LogError(
            f"{path}: it is not {error.encoding} text; save it as UTF-8, or set log.encoding, such "
            'as "cp1252" for a file from Windows in a western language'
        ) from None
    except (csv.Error, pd.errors.ParserError) as error:
        raise LogError(f"{path}: {text.parser_problem(error)}") from None
    except OSError as error:
        raise LogError(f"{path}: {error.strerror or error}") from error


def _read_sheet(path: Path, context: ReadContext) -> Sheet:
    """Read a file in the format that its first bytes show, whatever its name."""
    with path.open("rb") as file:
        start = file.read(256)
    if start.startswith(workbook.SIGNATURES):
        return workbook.read_workbook(path, context)
    if start.startswith(parquet.SIGNATURE):
        return parquet.read_parquet(path)
    return text.read_text(path, start, context)


def _read_custom_format(
    path: Path, reader: Callable[[Path], Mapping[str, Any]], signals: Sequence[Signal]
) -> tuple[list[Table], list[str]]:
    try:
        columns = reader(path)
    except ValueError as error:
        raise LogError(str(error)) from error
    found = [signal for signal in signals if signal.name in columns]
    values = {signal.name: np.array(columns[signal.name], dtype=float) for signal in found}
    time = np.array(columns.get("time", ()), dtype=float)
    if not time.size or any(x.shape != (time.size,) for x in (time, *values.values())):
        raise LogError("the case's reader must return 'time' and signals as vectors of one length")
    origins = {signal.name: Origin(signal.name, signal.unit, "time") for signal in found}
    unused = [name for name in columns if name != "time" and name not in values]
    return [Table(time, np.arange(1, time.size + 1), values, origins)], unused


def _assemble(
    name: str, case: Case, tables: list[Table], unused: list[str], context: ReadContext
) -> Inspection:
    """Check the tables' values, and join the tables on one time axis."""
    signals, settings, notes = context.signals, context.settings, context.notes
    held_names = [signal.name for signal in signals if isinstance(signal, Input | Disturbance)]
    before_step: dict[str, float] = {}
    for index, table in enumerate(tables):
        for signal in signals:
            if signal.name in table.values:
                quality.check_values(table, signal, context)
        tables[index], before = timeline.one_row_per_time(table, held_names, notes)
        before_step |= before if table.time[0] == min(t.time[0] for t in tables) else {}

    time = np.unique(np.concatenate([table.time for table in tables]))
    max_gap = settings.max_gap or timeline.longest_hold(tables, case.sample_time)
    if any(len(table.time) < len(time) for table in tables):
        notes.append(
            "the signals were recorded at different times, so there is a row for each time; "
            "inputs and disturbances hold from one record to the next"
        )
    by_signal = {name: table for table in tables for name in table.values}
    for signal in signals:
        if (tag := settings.tag(signal.name)).constant is not None:
            column = np.full(len(time), tag.conversion(signal).to_signal(tag.constant))
            rows, origins = np.arange(1, len(time) + 1), {signal.name: Origin("(constant)")}
            by_signal[signal.name] = Table(time, rows, {signal.name: column}, origins)
            quality.check_values(by_signal[signal.name], signal, context)
    absent = _absent(by_signal, unused, context)
    found = {signal: by_signal[signal.name] for signal in signals if signal.name in by_signal}
    held = {
        signal: timeline.held_at_times(table, signal.name, time, max_gap, notes)
        for signal, table in found.items()
        if isinstance(signal, Input | Disturbance) and not np.isnan(table.values[signal.name]).all()
    }
    sensors = [(signal, table) for signal, table in found.items() if isinstance(signal, Output)]
    sampled = tuple(np.flatnonzero(sampled_outputs(case)).tolist())
    labs = [case.outputs[index] for index in sampled]
    for signal, table in (pair for pair in sensors if pair[0] in labs):
        column = table.values[signal.name]  # A historian holds a lab value until the next.
        table.values[signal.name] = np.where(np.diff(column, prepend=np.nan) == 0, np.nan, column)
    quality.leave_out_dead([pair for pair in sensors if pair[0] not in labs], time, held, context)
    if sensors and all(np.isnan(table.values[s.name]).all() for s, table in sensors):
        names = listed([signal.name for signal, _ in sensors])
        context.errors.append(f"no output has a usable value: {names}")
    timeline.note_gaps(tables, time, max_gap, notes)

    values = {signal.name: column for signal, column in held.items()}
    values |= {s.name: timeline.at_times(table, s.name, time) for s, table in sensors}
    if before_step:
        # The plant starts at rest under the values before the step. Adding a whole sample keeps
        # the other rows on the sampling grid.
        lead = min(case.sample_time, max_gap)
        notes.append(
            f"it begins with a step, so the row before the step was moved {lead:g} s earlier"
        )
        time = np.append(time[0] - lead, time)
        values = {key: np.append(x[0], x) for key, x in values.items()}
        for key, value in before_step.items():
            values[key][0] = value
    inputs, disturbances, outputs = (_stack(values, getattr(case, k), len(time)) for k in KINDS)
    unique_notes = tuple(dict.fromkeys(notes))
    log = Log(time, inputs, disturbances, outputs, name, unique_notes, max_gap, sampled)
    return Inspection(log, by_signal, tuple(unused), absent, tuple(context.errors))


def _absent(found: Collection[str], unused: Sequence[str], context: ReadContext) -> tuple[str, ...]:
    """Return the required signals that have no column, and report all that have none.

    Outputs and unmeasured disturbances are optional, unless the settings name their tags. But at
    least one output, and at least one signal of any kind, must be present.
    """
    absent = [signal for signal in context.signals if signal.name not in found]
    has_outputs = any(isinstance(s, Output) and s.name in found for s in context.signals)
    tags = {signal.name: context.settings.tag(signal.name).name for signal in absent}
    optional = [s for s in absent if isinstance(s, Output) and has_outputs]
    optional += [s for s in absent if isinstance(s, Disturbance) and not s.measured and found]
    required = [s.name for s in absent if tags[s.name] or s not in optional]
    if required:
        wanted = ", ".join(f"{name} ({tags[name]!r})" if tags[name] else name for name in required)
        among = f" among {listed(unused)}" if unused else ""
        context.errors.append(
            f"no column for {wanted}{among}; set log.tags.{required[0]} in the settings file "
            '(--config) to its "COLUMN", or, for an input or disturbance, to {constant = VALUE}'
        )
    elif absent:
        context.notes.append(f"no column for {', '.join(tags)}, so taken as not measured")
    return tuple(required)


def _stack(values: Mapping[str, np.ndarray], signals: Sequence[Signal], rows: int) -> np.ndarray:
    stacked = np.full((rows, len(signals)), np.nan)
    for column, signal in zip(stacked.T, signals, strict=True):
        column[:] = values.get(signal.name, np.nan)
    return stacked
