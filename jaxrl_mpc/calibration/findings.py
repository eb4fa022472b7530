"""Summarizing a fit: the estimate of each parameter, the errors on each log, and warnings."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxrl_mpc.calibration.fit import Fit
from jaxrl_mpc.calibration.result import LogFit, ParameterEstimate
from jaxrl_mpc.calibration.rollout import Model, Trajectory
from jaxrl_mpc.calibration.stretches import Stretch
from jaxrl_mpc.calibration.uncertainty import estimate_uncertainty
from jaxrl_mpc.logs.log import Log
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.signals import Output

# A parameter is unidentified if its interval covers this share of its range.
_WIDEST_USEFUL = 0.5
# A fit is poor if the RMSE of the means is this many times the noise of a single reading.
_POOR_FIT = 2.0

# A stretch, with its simulations under the fitted and under the starting parameters.
Runs = tuple[Stretch, Trajectory, Trajectory]


def parameter_estimates(model: Model, fit: Fit) -> tuple[ParameterEstimate, ...]:
    """Return an estimate for each scalar parameter that was fitted."""
    if not fit.free.any():
        return ()
    labels = np.array(model.labels)[fit.free]
    start, value, scale, lower, upper = (
        vector[fit.free] for vector in (model.start, fit.theta, fit.scale, model.lower, model.upper)
    )
    half_width, correlation = estimate_uncertainty(fit.jacobian, fit.residuals)
    margin, coupling = half_width * scale, np.abs(correlation) - np.eye(len(value))
    unknown = ~(half_width < _WIDEST_USEFUL)
    # Wide bounds make any interval look narrow. So a parameter is also unidentified if it is
    # strongly correlated with an unidentified one, and its interval includes zero.
    unknown |= (coupling[:, unknown] > 0.9).any(axis=1) & (margin > np.abs(value))
    low, high = np.maximum(value - margin, lower), np.minimum(value + margin, upper)
    # A value that is near a very wide bound is on it only if its interval includes the bound.
    tolerance = np.clip(margin, 1e-9 * scale, 1e-4 * scale)
    at_bound = np.minimum(value - lower, upper - value) < tolerance
    return tuple(
        ParameterEstimate(
            name=str(labels[k]),
            start=start[k],
            value=value[k],
            interval=None if unknown[k] else (low[k], high[k]),
            at_bound=bool(at_bound[k]),
            trades_with=tuple(labels[unknown[k] & unknown & (coupling[k] > 0.5)].tolist()),
        )
        for k in range(len(value))
    )


def compare(
    model: Model, logs: Sequence[Log], runs: Sequence[Runs], window: int, *, held_out: bool
) -> Iterator[LogFit]:
    """Yield each log's series, and its errors on means over `window` samples."""
    names = [output.name for output in model.case.outputs]
    for index, log in enumerate(logs):
        stretches = [s for s, _, _ in runs if s.log_index == index]
        fitted = [_series(s, run) for s, run, _ in runs if s.log_index == index]
        before = [_series(s, run) for s, _, run in runs if s.log_index == index]
        # Stretches that do not touch get a row of NaN between them, so that a plot's line breaks.
        time = np.concatenate([stretch.time for stretch in stretches])
        breaks = np.flatnonzero(np.diff(time) > 1.5 * model.case.sample_time) + 1
        yield LogFit(
            name=log.name,
            held_out=held_out,
            time=np.insert(time, breaks, time[breaks - 1] + model.case.sample_time),
            measured=_joined([stretch.means.values for stretch in stretches], breaks),
            fitted=_joined(fitted, breaks),
            before=_joined(before, breaks),
            rmse=dict(zip(names, _rmse(stretches, fitted, window), strict=True)),
            rmse_before=dict(zip(names, _rmse(stretches, before, window), strict=True)),
        )


def _joined(parts: Sequence[np.ndarray], breaks: np.ndarray) -> np.ndarray:
    return np.insert(np.concatenate(parts), breaks, np.nan, axis=0)


def _series(stretch: Stretch, run: Trajectory) -> np.ndarray:
    """Return the model's outputs at the readings' times, or at the end of a sample without any."""
    means = stretch.means
    return np.where(means.counts > 0, means.of_model(run.outputs), run.outputs[:, -1])


def _rmse(
    stretches: Sequence[Stretch], series: Sequence[np.ndarray], window: int
) -> list[float | None]:
    """Return each output's RMSE, or None if it was never measured or the model is not finite."""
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


def warnings(
    case: Case, estimates: Sequence[ParameterEstimate], fits: Sequence[LogFit]
) -> list[str]:
    """Return a line for each reason to distrust the result."""
    findings = {
        "the data cannot identify {}; vary the inputs and disturbances more, or fit fewer "
        "parameters": [estimate.name for estimate in estimates if not estimate.identified],
        "these stopped at a bound, and the data favour values beyond it: {}": [
            estimate.name for estimate in estimates if estimate.at_bound and estimate.identified
        ],
        "the model misses {} by far more than the noise, so its structure is probably wrong": [
            output.name
            for column, output in enumerate(case.outputs)
            if any(_misses(fit, output, column) for fit in fits)
        ],
        "the fitted model is not finite on {}": [
            fit.name for fit in fits if np.any(np.isfinite(fit.measured) & ~np.isfinite(fit.fitted))
        ],
    }
    return [text.format(_first_names(names)) for text, names in findings.items() if names]


def _misses(fit: LogFit, output: Output, column: int) -> bool:
    errors = fit.measured[:, column] - fit.fitted[:, column]
    changes = np.diff(errors[np.isfinite(errors)])
    # The case may understate the noise. The changes between consecutive errors estimate it.
    noise = max(output.noise, np.median(np.abs(changes)) if len(changes) else 0.0)
    return bool((fit.rmse[output.name] or 0.0) > _POOR_FIT * noise)


def _first_names(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
