"""Putting a file's rows in order of time, and its signals on one time axis."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxrl_mpc.logs.log import LogError, hold
from jaxrl_mpc.logs.reading import Table

_HOLD = 3.5  # A value holds for this many row spacings, so two consecutive rows may be lost.


def oldest_first(table: Table, notes: list[str]) -> Table:
    """Reverse a table that has its newest row first. Refuse a time that is missing or goes back."""
    time = table.time
    if not np.isfinite(time).all():
        raise LogError(f"{table.place(None, np.argmin(np.isfinite(time)))}: the time is missing")
    steps = np.diff(time)
    if np.sum(steps < 0) > np.sum(steps > 0):
        notes.append("the newest row comes first, so the rows were reversed")
        table, steps = table.select(slice(None, None, -1)), -steps[::-1]
    if np.any(steps < 0):
        index = np.argmax(steps < 0)
        raise LogError(
            f"{table.place(None, index + 1)}: the time goes back by {-steps[index]:g} s; sort "
            "the rows or split the file, or set log.timezone if summer time ended here"
        )
    return table


def one_row_per_time(
    table: Table, held: Collection[str], notes: list[str]
) -> tuple[Table, dict[str, float]]:
    """Join the rows that share a time, as those before and after a step do.

    The joined row has the first row's outputs, and the last row's values of the signals in `held`.
    If the table begins with such a step, the second result has the values before that step.
    """
    is_first = np.append(True, np.diff(table.time) > 0)
    if is_first.all():
        return table, {}
    starts, order = np.flatnonzero(is_first), np.arange(len(is_first))
    values, before = {}, {}
    differs, outputs_differ = np.zeros((2, len(starts)), bool)
    for name, column in table.values.items():
        known, padded = ~np.isnan(column), np.append(column, np.nan)
        first = padded[np.minimum.reduceat(np.where(known, order, len(order)), starts)]
        last = padded[np.maximum.reduceat(np.where(known, order, -1), starts)]
        varies = np.fmin.reduceat(column, starts) < np.fmax.reduceat(column, starts)
        values[name] = last if name in held else first
        differs |= varies
        if name not in held:
            outputs_differ |= varies
        elif varies[0]:
            before[name] = float(first[0])

    if outputs_differ.sum() > max(len(starts) / 2, 2):
        index = starts[np.argmax(outputs_differ)] + 1
        raise LogError(
            f"{table.place(None, index)}: the same time as row {table.rows[index - 1]} but other "
            "readings, and most times are repeated like this; export the times with more digits, "
            "or put each plant in a separate file"
        )
    if differs.any():
        notes.append(
            f"times with several different rows: {differs.sum()}, first in row "
            f"{table.rows[starts[np.argmax(differs)]]}; each keeps the outputs of its first row, "
            "and the inputs and disturbances of its last"
        )
    if len(copies := np.flatnonzero(~is_first & ~differs[np.cumsum(is_first) - 1])):
        notes.append(f"repeated rows left out: {len(copies)}, from row {table.rows[copies[0]]}")
    return replace(table.select(starts), values=values), before


def longest_hold(tables: Sequence[Table], sample_time: float) -> float:
    """Return the default `max_gap`: the seconds without a row or a value that count as a gap."""
    time = max((table.time for table in tables), key=len)
    usual = float(np.median(np.diff(time))) if len(time) > 1 else 0.0
    return _HOLD * max(usual, sample_time)


def note_gaps(tables: Sequence[Table], time: np.ndarray, max_gap: float, notes: list[str]) -> None:
    """Report where rows are missing."""
    steps = np.diff(time)
    if count := np.sum(steps > max_gap):
        last = time[np.argmax(steps)]
        row = next(table.rows[table.time == last][0] for table in tables if last in table.time)
        notes.append(
            f"gaps of over {max_gap:g} s (log.max_gap): {count}; the longest is {steps.max():g} s, "
            f"after row {row}"
        )


def at_times(table: Table, name: str, time: np.ndarray) -> np.ndarray:
    """Return a signal on the common time axis, with NaN where it was not recorded."""
    if len(time) == len(table.time):
        return table.values[name]
    values = np.full(len(time), np.nan)
    values[np.searchsorted(time, table.time)] = table.values[name]
    return values


def held_at_times(
    table: Table, name: str, time: np.ndarray, max_gap: float, notes: list[str]
) -> np.ndarray:
    """Return an input or disturbance on the common time axis, and note what was filled in."""
    recorded = at_times(table, name, time)
    if not np.isnan(recorded).any():
        return recorded
    values = hold(time, recorded[:, None], max_gap)[:, 0]
    if len(time) > len(table.time):
        latest = np.searchsorted(table.time, time, side="right") - 1
        holds = (latest >= 0) & (time - table.time[latest] <= _record_lifetime(table.time))
        values = np.where(holds & np.isnan(values), table.values[name][latest], values)

    first = int(np.argmax(~np.isnan(recorded)))
    early, unknown = np.sum(~np.isnan(values[:first])), np.isnan(values)
    if early:
        row = table.rows[np.argmax(~np.isnan(table.values[name]))]
        notes.append(
            f"{name} starts late: its first value, from row {row}, is used for the "
            f"{time[first] - time[first - early]:g} s before it too"
        )
    missing = np.isnan(table.values[name]) & (table.time > time[first])
    if missing.any():
        note = table.missing_in(name, missing)
        notes.append(f"{note}; the value before holds, for up to {max_gap:g} s")
    if unknown.any():
        notes.append(
            f"{name} stays unknown at {unknown.sum()} of {len(time)} times, first at "
            f"{time[np.argmax(unknown)]:g} s; a larger log.max_gap fills more"
        )
    return values


def _record_lifetime(time: np.ndarray) -> float:
    """Return how long a record holds. Only a tag that is recorded at a steady rate has a limit."""
    steps = np.diff(time)
    if len(steps) < 10:
        return np.inf
    usual = float(np.median(steps))
    return _HOLD * usual if np.mean(np.abs(steps - usual) < 0.1 * usual) > 0.8 else np.inf
