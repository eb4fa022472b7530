"""Checks on the signals' values: empty cells, implausible values and dead sensors."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrl_mpc.logs.reading import Reading, Table
from jaxrl_mpc.logs.units import physical_range
from jaxrl_mpc.process.signals import Disturbance, Input, Output, Signal

_LEAST_ROWS = 30  # of one value, from a dead sensor
_MOVE = 0.05  # of an input's range
_JUMP = 4.5  # steps of the sensor's resolution, and noise levels

Drives = Mapping[Input | Disturbance, np.ndarray]


def check_values(table: Table, signal: Signal, reading: Reading) -> None:
    """Report a signal's empty cells, and leave out the values that it cannot have."""
    name, origin, tag = signal.name, table.origins[signal.name], reading.settings.tag(signal.name)
    missing = np.isnan(table.values[name])
    empty = missing.sum() - sum(len(time) for time, _ in origin.left_out.values())
    if isinstance(signal, Output) and missing.all():
        reading.notes.append(f"{name} has no values at all")
    elif isinstance(signal, Output) and empty:
        reading.notes.append(table.missing_in(name, missing))
    _leave_out_implausible(table, signal, reading)
    values = table.values[name]
    in_percent = isinstance(signal, Input) and signal.unit == "%" and signal.upper > 10
    has_unit = tag.unit is not None or tag.rescales or tag.constant is not None
    if np.isnan(values).all():
        if not isinstance(signal, Output) and getattr(signal, "measured", True):
            reading.errors.append(
                f"column {origin.heading!r} has no values; if it was constant, set "
                f"log.tags.{name}.constant"
            )
    elif in_percent and not has_unit and origin.unit in (None, "%") and 0 < np.nanmax(values) <= 1:
        reading.notes.append(
            f"{name} is in % and never exceeds 1; if the file has fractions, set "
            f'log.tags.{name}.unit = "1"'
        )


def _leave_out_implausible(table: Table, signal: Signal, reading: Reading) -> None:
    values, errors = table.values[signal.name], reading.errors
    low, high = reading.settings.tag(signal.name).plausible or plausible_range(signal, values)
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
        errors.append(f"{finding}; set {tag}.unit if the unit differs, or widen {tag}.plausible")
    elif reading.settings.implausible == "refuse":
        errors.append(f'{finding}; set log.implausible = "drop", or widen {tag}.plausible')
    else:
        reading.notes.append(f"{finding}; such values left out: {wrong.sum()}")
    table.leave_out(signal.name, wrong, "implausible")


def plausible_range(signal: Signal, values: np.ndarray) -> tuple[float, float]:
    """The signal's own range, else a generous one from what else the case says of it."""
    if signal.plausible:
        return signal.plausible
    low, high = -math.inf, math.inf
    if isinstance(signal, Input | Disturbance):
        low, high = _span(signal)
        margin = 3 * max(high - low, abs(low), abs(high)) or math.inf
        low, high = low - margin, high + margin
    elif isinstance(signal, Output) and len(finite := values[np.isfinite(values)]):
        # Only a historian's stand-in for a fault, such as -9999, lies this far out.
        usual = float(np.quantile(np.abs(finite), 0.75, method="lower"))
        margin = 100 * max(usual, 100 * signal.noise)
        low, high = -margin, margin
    floor, ceiling = physical_range(signal.unit)
    return max(low, floor), min(high, ceiling)


def _span(signal: Input | Disturbance) -> tuple[float, float]:
    return signal.span if isinstance(signal, Disturbance) else (signal.lower, signal.upper)


def leave_out_dead(
    sensors: Sequence[tuple[Output, Table]], time: np.ndarray, drives: Drives, reading: Reading
) -> None:
    """Mark as missing where a sensor repeats one value although it should have changed.

    `drives` has the inputs and disturbances at the times `time`.
    """
    # Without noise, as from a simulator, a constant output is a steady state and no fault.
    noisy = (_is_noisy(table.values[output.name], output.noise) for output, table in sensors)
    if (frozen_after := reading.settings.frozen_after) is None and not any(noisy):
        return
    for output, table in sensors:
        known = np.flatnonzero(~np.isnan(table.values[output.name]))
        readings, at = table.values[output.name][known], table.time[known]
        starts = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
        lengths = np.diff(starts, append=len(known))
        ends = starts + lengths - 1
        if frozen_after is not None:
            dead = at[ends] - at[starts] >= frozen_after
            doubtful = np.zeros_like(dead)
        else:
            dead, doubtful = _judge(output, readings, at, starts, time, drives)
        lost = f"values left out: {lengths[dead].sum()} (log.frozen_after = inf keeps them)"
        kept = "the values were kept (log.frozen_after leaves them out)"
        for runs, verdict, outcome in (dead, "looks dead", lost), (doubtful, "may be dead", kept):
            if runs.any():
                run = np.argmax(lengths * runs)
                first, last = table.rows[known[[starts[run], ends[run]]]]
                reading.notes.append(
                    f"{output.name} {verdict}: it stays at {readings[starts[run]]:g} from row "
                    f"{first} to row {last}; {outcome}"
                )
        if dead.any():
            rows = np.zeros(len(table.time), bool)
            rows[known] = np.repeat(dead, lengths)
            table.leave_out(output.name, rows, "dead sensor")


def _judge(
    output: Output,
    readings: np.ndarray,
    at: np.ndarray,
    starts: np.ndarray,
    time: np.ndarray,
    drives: Drives,
) -> tuple[np.ndarray, np.ndarray]:
    """Which runs of one value are dead, and which are kept in doubt."""
    lengths = np.diff(starts, append=len(readings))
    dead, doubtful = np.zeros((2, len(starts)), bool)
    # A slow sensor repeats itself all the time, so its habit sets the bar.
    habit = np.quantile(np.sort(lengths)[:-1], 0.9) if len(lengths) > 1 else 1
    changes = np.abs(np.diff(readings[starts]))
    resolution = np.diff(np.unique(readings)).min(initial=np.inf)
    # Only noise that spans several steps of the resolution cannot hide.
    shows_noise = _is_noisy(readings, output.noise) and np.median(changes) > 1.5 * resolution

    def between(first: int, last: int) -> slice:
        return slice(*np.searchsorted(time, at[[max(first, 0), last]] + [0, 1e-9]))

    for run in np.flatnonzero(lengths >= max(_LEAST_ROWS, 10 * habit)):
        first, last = starts[run], starts[run] + lengths[run] - 1
        if readings[first] == 0 and _shut_off(drives, between(first, last)):
            continue
        driven = _moves(drives, between(first, last - lengths[run] // 4))
        # A sensor that comes back jumps to where the plant has gone meanwhile.
        jumps = (
            run < len(changes)
            and changes[run] > _JUMP * max(resolution, output.noise)
            and not _moves(drives, between(last - 3, last + 1))
        )
        dead[run] = shows_noise or (driven and (jumps or len(starts) == 1))
        doubtful[run] = not dead[run] and (driven or len(starts) == 1)
    return dead, doubtful


def _moves(drives: Drives, rows: slice) -> bool:
    for signal, values in drives.items():
        low, high = _span(signal)
        known = values[rows][~np.isnan(values[rows])]
        if len(known) and np.ptp(known) > _MOVE * ((high - low) or abs(high) or np.inf):
            return True
    return False


def _shut_off(drives: Drives, rows: slice) -> bool:
    """Whether something is switched off in just these rows, so that a meter rightly shows 0."""
    return any(
        np.mean(values[rows] == 0) > 0.9 and np.sum(values == 0) < 1.5 * len(values[rows])
        for values in drives.values()
    )


def _is_noisy(values: np.ndarray, noise: float) -> bool:
    """Whether the readings mostly jump up and down. White noise turns at two rows in three."""
    changes = np.diff(values[~np.isnan(values)])
    directions = np.sign(changes[np.abs(changes) > 0.01 * noise])
    return len(directions) >= 10 and bool(np.mean(np.diff(directions) != 0) > 0.4)
