"""Setting a model's outputs against a log's."""

from collections.abc import Sequence

import numpy as np

from jaxrl_mpc.calibration.result import LogFit
from jaxrl_mpc.calibration.rollout import Model, Trajectory
from jaxrl_mpc.calibration.stretches import Stretch


def compare(
    model: Model,
    name: str,
    stretches: Sequence[Stretch],
    runs: Sequence[Trajectory],
    runs_before: Sequence[Trajectory],
    *,
    window: int,
    held_out: bool,
) -> LogFit:
    """Collect one log's series, and its errors on means over `window` samples."""
    fitted = [_series(stretch, run) for stretch, run in zip(stretches, runs, strict=True)]
    before = [_series(stretch, run) for stretch, run in zip(stretches, runs_before, strict=True)]
    names = [output.name for output in model.case.outputs]
    # Stretches that do not touch get a row of NaN between them, so that a plot's line breaks.
    time = np.concatenate([stretch.time for stretch in stretches])
    breaks = np.flatnonzero(np.diff(time) > 1.5 * model.case.sample_time) + 1

    def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.insert(np.concatenate(parts), breaks, np.nan, axis=0)

    return LogFit(
        name=name,
        held_out=held_out,
        time=np.insert(time, breaks, time[breaks - 1] + model.case.sample_time),
        measured=joined([stretch.means.values for stretch in stretches]),
        fitted=joined(fitted),
        before=joined(before),
        rmse=dict(zip(names, _rmse(stretches, fitted, window), strict=True)),
        rmse_before=dict(zip(names, _rmse(stretches, before, window), strict=True)),
    )


def _series(stretch: Stretch, run: Trajectory) -> np.ndarray:
    """The model when the readings were taken or, in a sample without any, at its end."""
    means = stretch.means
    return np.where(means.counts > 0, means.of_model(run.outputs), run.outputs[:, -1])


def _rmse(
    stretches: Sequence[Stretch], series: Sequence[np.ndarray], window: int
) -> list[float | None]:
    """By output. None if it was never measured, or if the model's run is not finite."""
    sums, counts = [], []
    for stretch, modelled in zip(stretches, series, strict=True):
        means = stretch.means
        # Samples left over at the end join the last window.
        starts = window * np.arange(max(len(modelled) // window, 1))
        errors = np.where(means.counts > 0, (modelled - means.values) * means.counts, 0.0)
        sums.append(np.add.reduceat(errors, starts))
        counts.append(np.add.reduceat(means.counts, starts))
    sums, counts = np.concatenate(sums), np.concatenate(counts)
    with np.errstate(all="ignore"):
        squares = np.sum((sums / np.maximum(counts, 1)) ** 2, axis=0)
        values = np.sqrt(squares / np.count_nonzero(counts, axis=0))
    return [float(value) if np.isfinite(value) else None for value in values]
