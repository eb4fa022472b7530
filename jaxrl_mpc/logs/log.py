"""A plant log in memory."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.sensors import first_reports
from jaxrl_mpc.process.unmeasured import unmeasured, with_starts

Kind = Literal["inputs", "disturbances", "outputs"]
KINDS: tuple[Kind, ...] = ("inputs", "disturbances", "outputs")

MAX_ROWS = 16_000_000  # five years of 10-second samples
MAX_BYTES = 4_000_000_000
MAX_COLUMNS = 16_384  # as in a spreadsheet


class LogError(ValueError):
    """A log that cannot be used. The message names the place, the cause and the remedy."""


def check_size(size: int) -> None:
    """Refuse a file of more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise LogError(
            f"it holds {size / 1e9:.1f} GB and the limit is {MAX_BYTES / 1e9:g} GB; split it, or "
            "export fewer columns"
        )


def check_column_count(columns: int) -> None:
    """Refuse a file of more than `MAX_COLUMNS` columns."""
    if columns > MAX_COLUMNS:
        raise LogError(f"it has more than the limit of {MAX_COLUMNS:,} columns; export fewer tags")


def check_row_count(rows: int) -> None:
    """Refuse a file of more than `MAX_ROWS` rows."""
    if rows > MAX_ROWS:
        raise LogError(f"it has more than the limit of {MAX_ROWS:,} rows; split it")


@dataclass(frozen=True, eq=False)
class Log:
    """Recorded signals, in the order and the units of a case. NaN marks a missing value.

    A row's inputs and disturbances hold until the next row. Its outputs are as they were just
    before those values applied.

    Attributes:
        time: Increasing times in seconds, of shape `(rows,)`.
        inputs: An array of shape `(rows, inputs)`.
        disturbances: An array of shape `(rows, disturbances)`.
        outputs: An array of shape `(rows, outputs)`.
        name: The log's name in messages and reports.
        notes: What the reader repaired or left out. Show them to the user.
        max_gap: Rows more than this many seconds apart have a gap between them, in which nothing
            is known.
        sampled: The columns of `outputs` that hold lab values, which `resample` must not lose.
    """

    time: Float[np.ndarray, " rows"]
    inputs: Float[np.ndarray, "rows inputs"]
    disturbances: Float[np.ndarray, "rows disturbances"]
    outputs: Float[np.ndarray, "rows outputs"]
    name: str = "log"
    notes: tuple[str, ...] = ()
    max_gap: float = math.inf
    sampled: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.time.ndim != 1 or not len(self.time) or not np.all(np.diff(self.time) > 0):
            raise LogError(f"{self.name}: time must be a non-empty, increasing vector")
        for kind in KINDS:
            shape = getattr(self, kind).shape
            if len(shape) != 2 or shape[0] != len(self):
                raise LogError(f"{self.name}: {kind} has shape {shape}, not ({len(self)}, signals)")

    def __len__(self) -> int:
        return len(self.time)

    @property
    def gaps(self) -> Bool[np.ndarray, " rows"]:
        """Whether a gap follows each row."""
        return np.append(np.diff(self.time) > self.max_gap, False)

    def filled(self) -> "Log":
        """Hold the last known inputs and disturbances through all gaps and missing values."""
        return replace(
            self,
            inputs=hold(self.time, self.inputs),
            disturbances=hold(self.time, self.disturbances),
            max_gap=math.inf,
        )

    def resample(self, sample_time: float) -> "Log":
        """Return the log with one row every `sample_time` seconds, from its first row on.

        Inputs and disturbances are averaged over each new interval, and are NaN if a part of it is
        unknown. Outputs are not averaged, so that they keep the sensor's noise level. An output is
        the reading at the new time, or is interpolated between two readings that are at most 1.75
        samples apart, or else is NaN. A lab value moves to the nearest new row.

        Raises:
            ValueError: If `sample_time` is not positive, or gives too many rows.
        """
        if not 0 < sample_time < math.inf:
            raise ValueError(f"the sample time must be positive, not {sample_time}")
        steps = in_samples(self.time, sample_time)
        if steps[-1] >= MAX_ROWS:
            raise LogError(
                f"{self.name}: it spans {steps[-1]:.3g} samples of {sample_time:g} s and the limit "
                f"is {MAX_ROWS:,}; check the time column's unit, or split the log"
            )
        grid = np.arange(math.floor(steps[-1]) + 1, dtype=float)
        return replace(
            self,
            time=self.time[0] + sample_time * grid,
            inputs=_interval_means(steps, self.inputs, self.gaps, grid),
            disturbances=_interval_means(steps, self.disturbances, self.gaps, grid),
            outputs=_readings(steps, self.outputs, grid, self.sampled),
            max_gap=max(self.max_gap, 1.5 * sample_time),
        )


def check_signals(log: Log, case: Case) -> None:
    """Raise `LogError` unless the log has a column for each of the case's signals."""
    for kind in KINDS:
        have, want = getattr(log, kind).shape[1], len(getattr(case, kind))
        if have != want:
            raise LogError(f"{log.name}: it has {have} {kind} and the case {case.name} has {want}")


def prepare_for_simulation(log: Log, case: Case) -> Log:
    """Check a log against a case, and prepare it for driving the case's model or plant.

    Each lab value is kept only where it first appears. An unmeasured disturbance holds between its
    records, and takes its starting value if it has none.
    """
    d = np.array(log.disturbances, float)
    if d.shape[1] == len(case.disturbances):
        d[:, unmeasured(case)] = hold(log.time, d[:, unmeasured(case)])
    log = replace(log, disturbances=with_starts(case, d))
    check_signals(log, case)
    return replace(log, outputs=first_reports(case, log.outputs))


def hold(
    time: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, "rows signals"],
    longest: float = math.inf,
) -> Float[np.ndarray, "rows signals"]:
    """Replace NaN by the last known value, or else the first, from at most `longest` s away."""
    filled = values.copy()
    for column in filled.T:
        missing = np.isnan(column)
        if missing.all():
            continue
        holes, known = np.flatnonzero(missing), np.flatnonzero(~missing)
        source = known[np.maximum(np.searchsorted(known, holes) - 1, 0)]
        near = np.abs(time[holes] - time[source]) <= longest
        column[holes[near]] = column[source[near]]
    return filled


def in_samples(time: Float[np.ndarray, " rows"], sample_time: float) -> Float[np.ndarray, " rows"]:
    """Return the times in samples since the first row, with small jitter rounded away."""
    steps = (time - time[0]) / sample_time
    spacing = np.diff(steps, prepend=-np.inf, append=np.inf)
    tolerance = np.minimum(0.1, 0.25 * np.minimum(spacing[:-1], spacing[1:]))
    whole = np.round(steps)
    return np.where(np.abs(steps - whole) <= tolerance, whole, steps)


def _interval_means(
    steps: np.ndarray, values: np.ndarray, gaps: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    edges = np.union1d(steps, grid)
    row = np.searchsorted(steps, edges, side="right") - 1
    weights = np.where(gaps[row], np.nan, np.diff(edges, append=grid[-1] + 1))
    first = np.searchsorted(edges, grid)
    means = np.empty((len(grid), values.shape[1]))
    for mean, column in zip(means.T, values.T, strict=True):
        pieces = column[row]
        # Rounding must not carry a mean past the values, which may lie on a limit.
        low, high = np.minimum.reduceat(pieces, first), np.maximum.reduceat(pieces, first)
        mean[:] = np.clip(np.add.reduceat(weights * pieces, first), low, high)
    return means


def _readings(
    steps: np.ndarray, values: np.ndarray, grid: np.ndarray, sampled: tuple[int, ...]
) -> np.ndarray:
    readings = np.full((len(grid), values.shape[1]), np.nan)
    for index, (reading, column) in enumerate(zip(readings.T, values.T, strict=True)):
        known = ~np.isnan(column)
        if not known.any():
            continue
        at = steps[known]
        if index in sampled:
            reading[np.minimum(np.round(at), grid[-1]).astype(int)] = column[known]
            continue
        after = np.minimum(np.searchsorted(at, grid), len(at) - 1)
        before = np.maximum(np.searchsorted(at, grid, side="right") - 1, 0)
        close = (at[before] <= grid) & (grid <= at[after]) & (at[after] - at[before] <= 1.75)
        reading[close] = np.interp(grid[close], at, column[known])
    return readings
