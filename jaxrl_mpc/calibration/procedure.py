"""`calibrate`, which runs the steps of a calibration in order."""

import math
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from jaxrl_mpc.calibration.findings import compare, parameter_estimates, warnings
from jaxrl_mpc.calibration.fit import fit_model, predict, state_range
from jaxrl_mpc.calibration.noise import fit_noise
from jaxrl_mpc.calibration.result import Calibration
from jaxrl_mpc.calibration.rollout import Model, Trajectory
from jaxrl_mpc.calibration.stretches import Stretch, cut_stretches
from jaxrl_mpc.calibration.uncertainty import CONFIDENCE
from jaxrl_mpc.control.policy import plain_policy
from jaxrl_mpc.logs.log import Log, LogError
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.unmeasured import disturbance_prior, unmeasured
from jaxrl_mpc.xla.devices import on_cpu

_BLOWN_UP = 1e50


@on_cpu
def calibrate(
    case: Case,
    logs: Log | Sequence[Log],
    *,
    held_out: Log | Sequence[Log] = (),
    parameters: Sequence[str] | None = None,
    mean_over: float | None = None,
    max_samples: int = 20_000,
) -> Calibration:
    """Fit the model's parameters and the EKF's noise levels to `logs`.

    Args:
        case: The case whose model is fitted. It needs no simulated plant.
        logs: The logs to fit, at any spacing of rows.
        held_out: Logs that are only predicted. Their first readings give the starting state.
        parameters: The names to fit. By default every `Parameter`, and no Equinox module.
        mean_over: The RMSEs are on means over this many seconds, rounded to whole samples. By
            default three samples.
        max_samples: The most samples to use. From longer logs, evenly spread stretches are taken.

    Returns:
        The calibration. Its `apply` puts the fitted values into a case, and its `notes` give any
        reasons to doubt them.

    Raises:
        ValueError: If a name is not a parameter, a log has no usable stretch, or the starting model
            is not finite on a log.
    """
    logs, held_out = ([x] if isinstance(x, Log) else list(x) for x in (logs, held_out))
    if not logs:
        raise ValueError("calibration needs at least one log")
    if max_samples < 1 or not (mean_over is None or 0 < mean_over < math.inf):
        raise ValueError("mean_over and max_samples must be positive")
    window = 3 if mean_over is None else max(round(mean_over / case.sample_time), 1)
    notes: list[str] = []
    model = Model(case, _names_to_fit(case, parameters, notes))
    stretches = cut_stretches(case, logs, max_samples, notes)
    held_out_stretches = cut_stretches(case, held_out, max_samples, notes)
    policy, state_scale = plain_policy(case), model.state_scale
    for stretch in stretches:
        _check_finite(model, stretch, logs[stretch.log_index])

    # A state declared free of noise still needs a level to search from.
    process = np.append(
        policy.process_noise[: len(case.states)], disturbance_prior(case.model).drift
    )
    process = np.maximum(process, 1e-9 * state_scale)
    sensors = np.asarray(policy.measurement_noise)
    # On matrices this narrow, BLAS threads gain nothing. On a busy machine they made the fit six
    # times slower.
    with threadpool_limits(1, "blas"):
        fit = fit_model(model, stretches, state_scale)
        noise = fit_noise(stretches, fit.trajectories, process, sensors)
        estimates = parameter_estimates(model, fit)
        state_scale = np.maximum(state_scale, state_range(fit.trajectories))

        def predicted(theta: np.ndarray, stretch: Stretch) -> Trajectory:
            return predict(model, theta, stretch, state_scale, fit.residual_rms)

        fitted = zip(stretches, fit.trajectories, strict=True)
        runs = [(s, run, predicted(model.start, s)) for s, run in fitted]
        held_out_runs = [
            (s, predicted(fit.theta, s), predicted(model.start, s)) for s in held_out_stretches
        ]
        fits = [
            *compare(model, logs, runs, window, held_out=False),
            *compare(model, held_out, held_out_runs, window, held_out=True),
        ]
    states, outputs = [s.name for s in case.states], [s.name for s in case.outputs]
    if hidden := [case.disturbances[index].name for index in unmeasured(case)]:
        notes.append(
            f"{', '.join(hidden)}: not measured, so a constant was fitted in each stretch of a "
            "log; a change within one can bias the parameters"
        )
    if not fit.converged:
        notes.append(
            "the fit did not converge; give better starting values, or fit fewer parameters"
        )
    if quiet := [name for name, free in zip(outputs, noise.noise_free, strict=True) if free]:
        notes.append(f"no sensor noise found, so these keep the case's levels: {', '.join(quiet)}")
    return Calibration(
        case=case.name,
        sample_time=case.sample_time,
        parameters=model.unflatten(fit.theta),
        process_noise=dict(zip(states, noise.process.tolist(), strict=False)),
        measurement_noise=dict(zip(outputs, noise.measurement.tolist(), strict=True)),
        confidence=CONFIDENCE,
        estimates=estimates,
        converged=fit.converged,
        mean_over=window * case.sample_time,
        logs=tuple(fits),
        notes=(*notes, *warnings(case, estimates, fits)),
    )


def _names_to_fit(case: Case, chosen: Sequence[str] | None, notes: list[str]) -> list[str]:
    known = case.model_parameters
    if chosen is None:
        if known.modules:
            notes.append(f"modules are fitted only when named: {', '.join(known.modules)}")
        return [name for name in known.start if name not in known.modules]
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if unknown := [name for name in chosen if name not in known.start]:
        has = ", ".join(known.start) or "none"
        raise ValueError(f"{case.name} has no parameter {unknown[0]!r}; it has {has}")
    return [name for name in known.start if name in chosen]


def _check_finite(model: Model, stretch: Stretch, log: Log) -> None:
    state = model.steady_state(model.start, stretch.inputs[0], stretch.disturbances[0])
    run = model.run(model.start, state, stretch.inputs, stretch.disturbances)
    finite = (np.abs(run.outputs) < _BLOWN_UP) & (np.abs(run.sensitivity) < _BLOWN_UP).all(axis=-1)
    if not finite.all():
        time = stretch.time[np.argmin(finite.all(axis=(1, 2)))]
        raise LogError(
            f"{log.name}: with its starting parameters the model is not finite at time {time:g} s; "
            "check the log's values there, or raise the case's substeps"
        )
