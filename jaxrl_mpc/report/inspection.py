"""The tables and the report of `inspect`, which show how a file was read as a log."""

import numpy as np

from jaxrl_mpc.logs.log import KINDS
from jaxrl_mpc.logs.reader import Inspection
from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.logs.timeline import at_times
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.signals import Output, Signal
from jaxrl_mpc.report import page
from jaxrl_mpc.report.charts import BLUE, ORANGE, RED, Chart, Pen, time_axis

BLOCKS, ASCII_LEVELS = "▁▂▃▄▅▆▇█", "_.-=*^"

_PENS = {
    "read": Pen(BLUE, width=1.1),
    "filled in": Pen(ORANGE, "dotted"),
    "left out": Pen(RED, "dotted"),
}


def overview(inspection: Inspection) -> str:
    """Describe the number of rows and the time that they span."""
    log = inspection.log
    text = f"{len(log)} row{'s' * (len(log) > 1)} over {_duration(log.time[-1] - log.time[0])}"
    if len(log) > 1:
        text += f", usually {_duration(float(np.median(np.diff(log.time))))} apart"
    headings = {table.origins[name].time for name, table in inspection.tables.items()} - {None}
    return text + (f", timed by the column {headings.pop()!r}" if len(headings) == 1 else "")


def columns_table(case: Case, inspection: Inspection, settings: LogSettings) -> page.Rows:
    """Return a table of which column became which signal, and how its unit was converted."""
    rows = [["signal", "column", "unit", "time column", "quality column"]]
    for signal in _series(case, inspection):
        table = inspection.tables.get(signal.name)
        if table is None:
            rows.append([signal.name, "(none)", "", "", ""])
            continue
        origin = table.origins[signal.name]
        unit = _units(signal, origin.unit, settings)
        rows.append([signal.name, origin.heading, unit, origin.time or "", origin.quality or ""])
    shown = [0, 1, 2]
    shown += [3] if len({row[3] for row in rows[1:]} - {""}) > 1 else []
    shown += [4] if any(row[4] for row in rows[1:]) else []
    return [[_printable(row[k]) for k in shown] for row in rows]


def values_table(case: Case, inspection: Inspection) -> page.Rows:
    """Return a table of how many values each signal has, and their range in the case's unit."""
    rows = [["signal", "kept", "empty", "filled in", "lowest", "highest", "left out"]]
    for signal, values in _series(case, inspection).items():
        if table := inspection.tables.get(signal.name):
            recorded, left_out = table.values[signal.name], table.origins[signal.name].left_out
            kept = np.sum(~np.isnan(recorded))
            empty = max(len(recorded) - kept - sum(len(time) for time, _ in left_out.values()), 0)
            filled = _filled(signal, values, inspection).sum()
            ends = [f"{end(recorded):.5g}" if kept else "-" for end in (np.nanmin, np.nanmax)]
            reasons = ", ".join(f"{len(time)} {reason}" for reason, (time, _) in left_out.items())
            rows.append([signal.name, *map(str, (kept, empty, filled)), *ends, reasons or "0"])
    return rows


def sparklines(case: Case, inspection: Inspection, levels: str = BLOCKS) -> page.Rows:
    """Draw each signal over time as a line of text, scaled between its lowest and highest value."""
    time = inspection.log.time
    series = {s: x for s, x in _series(case, inspection).items() if not np.isnan(x).all()}
    width = max(78 - max([len("signal"), *(len(signal.name) for signal in series)]), 20)
    edges = np.linspace(time[0], time[-1], width + 1)[:-1]
    rows = [["signal", f"0 to {_duration(time[-1] - time[0])}"]]
    for signal, values in series.items():
        at, values = _line(signal, values, inspection)
        place, known = np.searchsorted(edges, at, side="right") - 1, ~np.isnan(values)
        counts = np.bincount(place[known], minlength=width)
        sums = np.bincount(place[known], values[known], width)
        # An interval without a value shows the previous value.
        before = np.append(values, np.nan)[np.searchsorted(place, range(width), side="right") - 1]
        means = np.where(counts > 0, sums / np.maximum(counts, 1), before)
        low, extent = np.nanmin(means), np.nanmax(means) - np.nanmin(means)
        heights = (means - low) / extent if extent > 1e-9 * abs(low) else 0 * means
        marks = (" " if np.isnan(x) else levels[round(x * (len(levels) - 1))] for x in heights)
        rows.append([signal.name, "".join(marks)])
    return rows


def inspection_report(case: Case, inspection: Inspection, settings: LogSettings) -> str:
    unused = f"Not used: {', '.join(inspection.unused)}." if inspection.unused else ""
    series = _series(case, inspection).items()
    charts = [_chart(s, values, inspection) for s, values in series if s.name in inspection.tables]
    return page.page(
        f"{inspection.log.name} as a log of {case.name}",
        page.paragraph(overview(inspection)),
        page.warning_list([*inspection.errors, *inspection.log.notes]),
        page.section("Columns", unused, page.table(columns_table(case, inspection, settings))),
        page.section(
            "Values",
            "All values are in the case's units. Missing inputs and disturbances are filled in "
            "from a neighbouring record. A value that was left out is drawn at the chart's edge "
            "if it lies far from the others.",
            page.table(values_table(case, inspection)),
            page.charts(charts, _PENS),
        ),
    )


def _series(case: Case, inspection: Inspection) -> dict[Signal, np.ndarray]:
    return {
        signal: values
        for kind in KINDS
        for signal, values in zip(getattr(case, kind), getattr(inspection.log, kind).T, strict=True)
    }


def _filled(signal: Signal, values: np.ndarray, inspection: Inspection) -> np.ndarray:
    """Return a mask of the rows in which the log has a value and the file has none."""
    recorded = at_times(inspection.tables[signal.name], signal.name, inspection.log.time)
    return np.isnan(recorded) & ~np.isnan(values) & (not isinstance(signal, Output))


def _line(
    signal: Signal, values: np.ndarray, inspection: Inspection
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and values to draw, with NaN where the line breaks."""
    log = inspection.log
    rows = np.arange(len(log))
    if isinstance(signal, Output):  # Rows that hold only other signals must not break the line.
        rows = np.searchsorted(log.time, inspection.tables[signal.name].time)
    gaps_so_far = np.cumsum(np.append(False, log.gaps))[rows]
    breaks = np.flatnonzero(np.diff(gaps_so_far)) + 1
    time = log.time[rows]
    return np.insert(time, breaks, time[breaks - 1]), np.insert(values[rows], breaks, np.nan)


def _chart(signal: Signal, values: np.ndarray, inspection: Inspection) -> Chart:
    log, (read, filled_in, left_out) = inspection.log, _PENS.values()
    axis, label = time_axis(log.time)
    time, line = _line(signal, values, inspection)
    if not isinstance(signal, Output):  # An input or disturbance holds until the next row.
        time, line = time.repeat(2)[1:], line.repeat(2)[:-1]
    x, known = np.interp(time, log.time, axis), np.pad(~np.isnan(line), 1)
    isolated, filled = known[1:-1] & ~known[:-2] & ~known[2:], _filled(signal, values, inspection)
    chart = (
        Chart(page.label(signal), x, label).line(line, read).dots(x[isolated], line[isolated], read)
    )
    chart.dots(axis[filled], values[filled], filled_in)
    low, high = -1e100, 1e100
    if known.any():
        low, high = np.nanmin(line), np.nanmax(line)
        margin = max(high - low, 0.01 * abs(high)) or 1.0
        low, high = low - margin, high + margin
    for at, dropped in inspection.tables[signal.name].origins[signal.name].left_out.values():
        chart.dots(np.interp(at, log.time, axis), np.clip(dropped, low, high), left_out)
    return chart


def _units(signal: Signal, stated: str | None, settings: LogSettings) -> str:
    tag = settings.tag(signal.name)
    recorded, wanted_unit = tag.recorded_unit(signal, stated), signal.unit or "no unit"
    if tag.rescales:
        offset = f" {tag.offset:+g}" if tag.offset else ""
        recorded = f"{tag.scale:g} x{offset} {tag.unit or ''}".strip()
    elif stated is None and tag.unit is None:
        return wanted_unit if tag.constant is not None else f"{wanted_unit} (assumed)"
    return wanted_unit if recorded == signal.unit else f"{recorded} -> {wanted_unit}"


def _duration(seconds: float) -> str:
    units = {"days": 86400, "h": 3600, "min": 60}
    unit = next((name for name, size in units.items() if seconds >= 3 * size), "s")
    return f"{seconds / units.get(unit, 1):.4g} {unit}"


def _printable(text: str) -> str:
    """Replace control characters, so that a heading cannot send commands to the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
