"""Telling a sensor that is stuck from one that is steady."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.logs.table import Table
from jaxrl_mpc.process.signals import Disturbance, Input, Output

_LEAST_ROWS = 30
_MOVE = 0.05  # of an input's range
_JUMP = 4.5  # steps of the sensor's resolution, and noise levels

Drives = Mapping[Input | Disturbance, np.ndarray]


def leave_out_dead(
    sensors: Sequence[tuple[Output, Table]],
    time: np.ndarray,
    drives: Drives,
    settings: LogSettings,
    notes: list[str],
) -> None:
    """Mark as missing where a sensor repeats one value although it should have changed.

    `drives` has the inputs and disturbances at the times `time`.
    """
    # Without noise, as from a simulator, a constant output is a steady state and no fault.
    if settings.frozen_after is None and not any(
        _is_noisy(table.values[output.name], output.noise) for output, table in sensors
    ):
        return
    for output, table in sensors:
        known = np.flatnonzero(~np.isnan(table.values[output.name]))
        readings, at = table.values[output.name][known], table.time[known]
        starts = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
        lengths = np.diff(starts, append=len(known))
        ends = starts + lengths - 1
        if settings.frozen_after is not None:
            dead = at[ends] - at[starts] >= settings.frozen_after
            doubtful = np.zeros_like(dead)
        else:
            dead, doubtful = _judge(output, readings, at, starts, ends, time, drives)
        for runs, verdict, outcome in (
            (
                dead,
                "looks dead",
                f"values left out: {lengths[dead].sum()} (log.frozen_after = inf keeps them)",
            ),
            (doubtful, "may be dead", "the values were kept (log.frozen_after leaves them out)"),
        ):
            if runs.any():
                run = np.argmax(lengths * runs)
                first, last = table.rows[known[[starts[run], ends[run]]]]
                notes.append(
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
    ends: np.ndarray,
    time: np.ndarray,
    drives: Drives,
) -> tuple[np.ndarray, np.ndarray]:
    """Which runs of one value are dead, and which are kept in doubt."""
    lengths = ends - starts + 1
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
        first, last = starts[run], ends[run]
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
        low, high = signal.span if isinstance(signal, Disturbance) else (signal.lower, signal.upper)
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
