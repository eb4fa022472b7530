"""Checks on the signals' values: empty cells, implausible values and dead sensors."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrl_mpc.logs.reading import ReadContext, Table
from jaxrl_mpc.logs.units import physical_range
from jaxrl_mpc.process.signals import Disturbance, Input, Output, Signal

_MIN_DEAD_ROWS = 30  # A sensor must repeat one value this often to count as dead.
_MOVE = 0.05  # An input has moved if it changed by this share of its range.
_JUMP = 4.5  # A reading jumps if it changes by this many times its resolution and its noise.

Drives = Mapping[Input | Disturbance, np.ndarray]


def check_values(table: Table, signal: Signal, context: ReadContext) -> None:
    """Report a signal's empty cells, and leave out the values that it cannot have."""
    name, origin, tag = signal.name, table.origins[signal.name], context.settings.tag(signal.name)
    missing = np.isnan(table.values[name])
    empty = missing.sum() - sum(len(time) for time, _ in origin.left_out.values())
    if isinstance(signal, Output) and missing.all():
        context.notes.append(f"{name} has no values at all")
    elif isinstance(signal, Output) and empty:
        context.notes.append(table.missing_in(name, missing))
    _leave_out_implausible(table, signal, context)
    values = table.values[name]
    in_percent = isinstance(signal, Input) and signal.unit == "%" and signal.upper > 10
    has_unit = tag.unit is not None or tag.rescales or tag.constant is not None
    if np.isnan(values).all():
        if not isinstance(signal, Output) and getattr(signal, "measured", True):
            context.errors.append(
                f"column {origin.heading!r} has no values; if it was constant, set "
                f"log.tags.{name}.constant"
            )
    elif in_percent and not has_unit and origin.unit in (None, "%") and 0 < np.nanmax(values) <= 1:
        context.notes.append(
            f"{name} is in % and never exceeds 1; if the file has fractions, set "
            f'log.tags.{name}.unit = "1"'
        )


def _leave_out_implausible(table: Table, signal: Signal, context: ReadContext) -> None:
    values, errors = table.values[signal.name], context.errors
    low, high = context.settings.tag(signal.name).plausible or plausible_range(signal, values)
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
    elif context.settings.implausible == "refuse":
        errors.append(f'{finding}; set log.implausible = "drop", or widen {tag}.plausible')
    else:
        context.notes.append(f"{finding}; such values left out: {wrong.sum()}")
    table.leave_out(signal.name, wrong, "implausible")


def plausible_range(signal: Signal, values: np.ndarray) -> tuple[float, float]:
    """Return the signal's `plausible` range, or else a wide one around its limits or values."""
    if signal.plausible:
        return signal.plausible
    low, high = -math.inf, math.inf
    if isinstance(signal, Input | Disturbance):
        low, high = _span(signal)
        margin = 3 * max(high - low, abs(low), abs(high)) or math.inf
        low, high = low - margin, high + margin
    elif isinstance(signal, Output) and len(finite := values[np.isfinite(values)]):
        # Only a historian's code for a fault, such as -9999, lies this far out.
        usual = float(np.quantile(np.abs(finite), 0.75, method="lower"))
        margin = 100 * max(usual, 100 * signal.noise)
        low, high = -margin, margin
    floor, ceiling = physical_range(signal.unit)
    return max(low, floor), min(high, ceiling)


def _span(signal: Input | Disturbance) -> tuple[float, float]:
    return signal.span if isinstance(signal, Disturbance) else (signal.lower, signal.upper)


def leave_out_dead(
    sensors: Sequence[tuple[Output, Table]], time: np.ndarray, drives: Drives, context: ReadContext
) -> None:
    """Leave out the readings of a sensor that repeats one value although it should have changed.

    `drives` has the inputs and disturbances at the times `time`.
    """
    # Without noise, as from a simulator, a constant output is a steady state, not a fault.
    noisy = (_is_noisy(table.values[output.name], output.noise) for output, table in sensors)
    if (frozen_after := context.settings.frozen_after) is None and not any(noisy):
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
            dead, doubtful = _classify_runs(output, readings, at, starts, time, drives)
        lost = f"values left out: {lengths[dead].sum()} (log.frozen_after = inf keeps them)"
        kept = "the values were kept (log.frozen_after leaves them out)"
        for runs, verdict, outcome in (dead, "looks dead", lost), (doubtful, "may be dead", kept):
            if runs.any():
                run = np.argmax(lengths * runs)
                first, last = table.rows[known[[starts[run], ends[run]]]]
                context.notes.append(
                    f"{output.name} {verdict}: it stays at {readings[starts[run]]:g} from row "
                    f"{first} to row {last}; {outcome}"
                )
        if dead.any():
            rows = np.zeros(len(table.time), bool)
            rows[known] = np.repeat(dead, lengths)
            table.leave_out(output.name, rows, "dead sensor")


def _classify_runs(
    output: Output,
    readings: np.ndarray,
    at: np.ndarray,
    starts: np.ndarray,
    time: np.ndarray,
    drives: Drives,
) -> tuple[np.ndarray, np.ndarray]:
    """Return which runs of a repeated value show a dead sensor, and which only may do so."""
    lengths = np.diff(starts, append=len(readings))
    dead, doubtful = np.zeros((2, len(starts)), bool)
    # A slow sensor repeats itself all the time, so compare with its usual length of run.
    usual_run = np.quantile(np.sort(lengths)[:-1], 0.9) if len(lengths) > 1 else 1
    changes = np.abs(np.diff(readings[starts]))
    resolution = np.diff(np.unique(readings)).min(initial=np.inf)
    # Noise is sure to show only if it spans several steps of the resolution.
    shows_noise = _is_noisy(readings, output.noise) and np.median(changes) > 1.5 * resolution

    def between(first: int, last: int) -> slice:
        return slice(*np.searchsorted(time, at[[max(first, 0), last]] + [0, 1e-9]))

    for run in np.flatnonzero(lengths >= max(_MIN_DEAD_ROWS, 10 * usual_run)):
        first, last = starts[run], starts[run] + lengths[run] - 1
        if readings[first] == 0 and _shut_off(drives, between(first, last)):
            continue
        driven = _moves(drives, between(first, last - lengths[run] // 4))
        # When a dead sensor recovers, its reading jumps to the plant's current value.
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
    """Whether an input or disturbance is 0 in just these rows, so that a meter may show 0 too."""
    return any(
        np.mean(values[rows] == 0) > 0.9 and np.sum(values == 0) < 1.5 * len(values[rows])
        for values in drives.values()
    )


def _is_noisy(values: np.ndarray, noise: float) -> bool:
    """Whether the readings often change direction, as white noise does in two rows of three."""
    changes = np.diff(values[~np.isnan(values)])
    directions = np.sign(changes[np.abs(changes) > 0.01 * noise])
    return len(directions) >= 10 and bool(np.mean(np.diff(directions) != 0) > 0.4)
