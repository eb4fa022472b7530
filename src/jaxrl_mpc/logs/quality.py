"""Checks on a log's numbers: the order of time, plausibility, gaps and dead sensors."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.logs.table import Table
from jaxrl_mpc.logs.units import physical_range
from jaxrl_mpc.process.signals import Disturbance, Input, Output, Signal

_FROZEN_ROWS = 30


def in_time_order(table: Table, notes: list[str]) -> Table:
    """Return the table oldest row first and without repeated rows."""
    time = table.values["time"]
    if not np.isfinite(time).all():
        raise LogError(f"{table.place('time', np.argmin(np.isfinite(time)))}: the time is missing")
    steps = np.diff(time)
    if np.sum(steps < 0) > np.sum(steps > 0):
        notes.append("the newest row comes first, so the rows were reversed")
        table, steps = _select(table, slice(None, None, -1)), -steps[::-1]

    if np.any(steps < 0):
        index = np.argmax(steps < 0)
        raise LogError(
            f"{table.place('time', index + 1)}: the time goes back by {-steps[index]:g} s; sort "
            "the rows or split the file, or set log.timezone if summer time ended here"
        )
    repeats = np.flatnonzero(steps == 0) + 1
    for name, values in table.values.items():
        differs = ~np.isclose(values[repeats], values[repeats - 1], 0, 0, equal_nan=True)
        if differs.any():
            index = repeats[np.argmax(differs)]
            raise LogError(
                f"{table.place('time', index)}: the same time as row {table.rows[index - 1]} but "
                f"another {name}; delete one of them, or export the times with more digits"
            )
    if len(repeats):
        notes.append(f"repeated rows left out: {len(repeats)}, from row {table.rows[repeats[0]]}")
        table = _select(table, np.append(True, steps > 0))
    return table


def check_plausible(table: Table, signal: Signal, settings: LogSettings, notes: list[str]) -> None:
    """Refuse values that the signal cannot have or, if the settings say so, mark them missing."""
    values = table.values[signal.name]
    low, high = settings.tag(signal.name).plausible or plausible_range(signal, values)
    wrong = (values < low) | (values > high) | np.isinf(values)
    if not wrong.any():
        return
    index = np.argmax(wrong)
    unit = "" if signal.unit in ("", "1", "-") else f" {signal.unit}"
    finding = (
        f"{table.place(signal.name, index)}: {values[index]:g}{unit} is "
        f"implausible for {signal.name}, which should lie in [{low:g}, {high:g}]"
    )
    tag = f"log.tags.{signal.name}"
    if wrong.sum() > np.sum(~np.isnan(values)) / 2:
        raise LogError(f"{finding}; set {tag}.unit if the unit differs, or widen {tag}.plausible")
    if settings.implausible == "refuse":
        raise LogError(f'{finding}; set log.implausible = "drop", or widen {tag}.plausible')
    values[wrong] = np.nan
    notes.append(f"{finding}; such values left out: {wrong.sum()}")


def longest_hold(time: np.ndarray, sample_time: float, settings: LogSettings) -> float:
    """The seconds without a row, or without a value, that make a gap."""
    usual = float(np.median(np.diff(time))) if len(time) > 1 else 0.0
    return settings.max_gap or 3.5 * max(usual, sample_time)


def note_gaps(table: Table, max_gap: float, notes: list[str]) -> None:
    """Report where rows are missing."""
    steps = np.diff(table.values["time"])
    if count := np.sum(steps > max_gap):
        notes.append(
            f"gaps of over {max_gap:g} s (log.max_gap): {count}; the longest is {steps.max():g} s, "
            f"after row {table.rows[np.argmax(steps)]}"
        )


def note_missing(table: Table, signal: Signal, notes: list[str]) -> None:
    """Report a signal's empty cells."""
    missing = np.isnan(table.values[signal.name])
    if missing.all():
        notes.append(f"{signal.name} has no values at all")
    elif missing.any():
        held = "" if isinstance(signal, Output) else "; the value before holds, up to log.max_gap"
        notes.append(
            f"{signal.name} is missing in {missing.sum()} of {len(missing)} rows, first in row "
            f"{table.rows[np.argmax(missing)]}{held}"
        )


def drop_frozen(
    table: Table, outputs: Sequence[Output], settings: LogSettings, notes: list[str]
) -> None:
    """Mark as missing the stretches in which a sensor repeats one value for too long."""
    # Without noise, as from a simulator, a constant output is a steady state and no fault.
    if settings.frozen_after is None and not any(
        _is_noisy(table.values[output.name], output.noise) for output in outputs
    ):
        return
    time = table.values["time"]
    for output in outputs:
        values = table.values[output.name]
        known = np.flatnonzero(~np.isnan(values))
        starts = np.flatnonzero(np.diff(values[known], prepend=np.nan) != 0)
        lengths = np.diff(starts, append=len(known))
        first, last = known[starts], known[starts + lengths - 1]
        if settings.frozen_after is not None:
            frozen = time[last] - time[first] >= settings.frozen_after
        else:
            # A slow or coarse sensor repeats itself all the time, so its habit sets the bar.
            habit = np.quantile(np.sort(lengths)[:-1], 0.9) if len(lengths) > 1 else 1
            frozen = lengths >= max(_FROZEN_ROWS, 10 * habit)
        if frozen.any():
            run = np.argmax(lengths * frozen)
            notes.append(
                f"{output.name} looks dead: it stays at {values[first[run]]:g} from row "
                f"{table.rows[first[run]]} to row {table.rows[last[run]]}; values left out: "
                f"{lengths[frozen].sum()} (log.frozen_after = inf keeps them)"
            )
            values[known[np.repeat(frozen, lengths)]] = np.nan


def _select(table: Table, rows: slice | np.ndarray) -> Table:
    values = {name: column[rows] for name, column in table.values.items()}
    return replace(table, values=values, rows=table.rows[rows])


def plausible_range(signal: Signal, values: np.ndarray) -> tuple[float, float]:
    """The signal's own range, else a generous one from what else the case says of it."""
    if signal.plausible:
        return signal.plausible
    low, high = -math.inf, math.inf
    if isinstance(signal, Input | Disturbance):
        low, high = signal.span if isinstance(signal, Disturbance) else (signal.lower, signal.upper)
        margin = 3 * max(high - low, abs(low), abs(high)) or math.inf
        low, high = low - margin, high + margin
    elif isinstance(signal, Output) and len(finite := values[np.isfinite(values)]):
        # Only a historian's stand-in for a fault, such as -9999, lies this far out.
        usual = float(np.quantile(np.abs(finite), 0.75, method="lower"))
        margin = 100 * max(usual, 100 * signal.noise)
        low, high = -margin, margin
    floor, ceiling = physical_range(signal.unit)
    return max(low, floor), min(high, ceiling)


def _is_noisy(values: np.ndarray, noise: float) -> bool:
    """Whether the readings mostly jump up and down. White noise turns at two rows in three."""
    changes = np.diff(values[~np.isnan(values)])
    directions = np.sign(changes[np.abs(changes) > 0.01 * noise])
    return len(directions) >= 10 and bool(np.mean(np.diff(directions) != 0) > 0.4)
