"""Driving the simulated plant with a log."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.logs.log import Log, LogError, prepare_for_simulation
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.integration import simulation
from jaxrl_mpc.process.model import Disturbances, Inputs, Outputs, States
from jaxrl_mpc.process.sensors import sampled_outputs
from jaxrl_mpc.solver.precision import require_float64

# Rows go to the device in blocks of one size, so any log reuses the compiled code.
_BLOCK_ROWS = 512
_SAME_MOMENT = 1e-7  # samples
_MAX_GAP_SAMPLES = 100_000  # samples, unless the rest of the log has more
_MAX_SCENARIO_SAMPLES = 4_000_000  # over a year of 10-second samples


def simulate_log(case: Case, log: Log, *, progress: Callable[[int], None] | None = None) -> Log:
    """Return `log` with the outputs of the noise-free plant, which starts at rest in the first row.

    Args:
        case: A case that has a simulated plant.
        log: The log whose inputs and disturbances drive the plant. They hold through gaps. An
            unmeasured disturbance that the log lacks keeps its starting value.
        progress: A function that is called now and then with the number of rows done.

    Raises:
        LogError: If the log lacks an input or a disturbance, or the plant has no finite solution.
    """
    require_float64()
    log = _filled_and_checked(case, log, "inputs", "disturbances")
    if case.truth.step is not None:
        grid = log.resample(case.sample_time)
        at = np.append(grid.time, grid.time[-1] + case.sample_time)
    else:
        # Dead times only move the moments at which an input changes or an output is read.
        moved = [log.time + signal.delay for signal in case.inputs]
        moved += [log.time - signal.delay for signal in case.outputs]
        grid, at = log, _distinct_times(case, np.concatenate([log.time, *moved]), log.time)
    outputs = _simulate(case, _delayed_inputs(case, grid, at), len(log), progress)
    columns = zip(case.outputs, outputs.T, strict=True)
    outputs = np.column_stack([np.interp(log.time - s.delay, at, values) for s, values in columns])
    if sampled_outputs(case).any():
        samples = (log.time - log.time[0]) / case.sample_time
        reports_due = jax.vmap(functools.partial(simulation.reports_due, case))
        due = reports_due(samples, np.append(-1, samples[:-1]))
        outputs = np.where(np.asarray(due) | ~sampled_outputs(case)[None], outputs, np.nan)
    return replace(log, outputs=outputs)


def _distinct_times(case: Case, times: np.ndarray, within: np.ndarray) -> np.ndarray:
    if not any(signal.delay for signal in (*case.inputs, *case.outputs)):
        return within
    times = np.unique(np.clip(times, within[0], within[-1]))
    return times[np.diff(times, prepend=-np.inf) > _SAME_MOMENT * case.sample_time]


def _delayed_inputs(case: Case, log: Log, times: np.ndarray) -> Log:
    """Return the inputs and disturbances that reach the plant from each time to the next."""

    def rows(delay: float) -> np.ndarray:
        moments = times - delay + 2 * _SAME_MOMENT * case.sample_time
        return np.maximum(np.searchsorted(log.time, moments) - 1, 0)

    inputs = []
    for signal, column in zip(case.inputs, log.inputs.T, strict=True):
        # A plant in discrete time gets the mean over its sample.
        early = 0.0 if case.truth.step is None else signal.delay / case.sample_time % 1
        late = column[rows(signal.delay - early * case.sample_time)]
        inputs.append(late + early * (column[rows(signal.delay)] - late))
    none = np.empty((len(times), 0))
    return Log(times, np.column_stack(inputs), log.disturbances[rows(0.0)], none, log.name)


def _simulate(
    case: Case, log: Log, total: int, progress: Callable[[int], None] | None
) -> Float[np.ndarray, "rows outputs"]:
    # Row k's outputs end the interval that row k − 1 drives. Before row 0 the plant settles.
    driver = np.maximum(np.arange(len(log)) - 1, 0)
    state, settling = simulation.start_plant(case)
    seconds = np.append(settling, np.diff(log.time))
    outputs = np.empty((len(log), len(case.outputs)))
    if case.truth.step is not None:
        state = simulation.advance_plant(case, state, log.inputs[0], log.disturbances[0], settling)
        seconds[0] = 0
    for start in range(0, len(log), _BLOCK_ROWS):
        rows = np.arange(start, min(start + _BLOCK_ROWS, len(log)))
        padding = (0, _BLOCK_ROWS - len(rows))
        drivers = np.pad(driver[rows], padding, "edge")
        inputs, disturbances = log.inputs[drivers], log.disturbances[drivers]
        state, block = _advance(case, state, inputs, disturbances, np.pad(seconds[rows], padding))
        outputs[rows] = np.asarray(block)[: len(rows)]
        if (failed := ~np.isfinite(outputs[rows]).all(axis=1)).any():
            raise _failure(case, log, int(driver[rows[np.argmax(failed)]]))
        if progress:
            progress((start + len(rows)) * total // len(log))
    return outputs


def log_scenario(case: Case, log: Log) -> Float[np.ndarray, "steps disturbances"]:
    """Return the log's disturbances, averaged over each sample and held through gaps.

    Args:
        case: The case that gives the sample time. It must have disturbances.
        log: A log with the disturbances. It needs no inputs and no outputs.

    Returns:
        A scenario of shape `(steps, disturbances)`, in the case's units.
    """
    if not case.disturbances:
        raise LogError(f"{log.name}: the case {case.name} has no disturbances for it to drive")
    log = _filled_and_checked(case, log, "disturbances")
    if (samples := np.ptp(log.time) / case.sample_time) > _MAX_SCENARIO_SAMPLES:
        raise LogError(
            f"{log.name}: it spans {samples:,.0f} samples, and the limit for a scenario is "
            f"{_MAX_SCENARIO_SAMPLES:,}; check log.tags.time.unit, or split the log"
        )
    return log.resample(case.sample_time).disturbances


def _check_gaps(case: Case, log: Log) -> None:
    """Refuse very long gaps, which a wrong date causes and which would take hours to simulate."""
    spans = np.diff(log.time) / case.sample_time
    gaps = spans * log.gaps[:-1]
    if gaps.sum() > max(_MAX_GAP_SAMPLES, (spans - gaps).sum()):
        raise LogError(
            f"{log.name}: its gaps span {gaps.sum():,.0f} samples, and the limit is "
            f"{_MAX_GAP_SAMPLES:,}; the longest follows time {log.time[gaps.argmax()]:.12g} s. "
            "Correct the times or split the log, or set log.max_gap above it if the values held"
        )


def _filled_and_checked(case: Case, log: Log, *kinds: str) -> Log:
    _check_gaps(case, log)
    # The outputs drive nothing, and may be a placeholder such as `np.empty`.
    log = prepare_for_simulation(
        replace(log, outputs=np.full(log.outputs.shape, np.nan)), case
    ).filled()
    for kind in kinds:
        for signal, first in zip(getattr(case, kind), getattr(log, kind)[0], strict=True):
            if np.isnan(first):
                raise LogError(
                    f"{log.name}: it has no {signal.name}; read it with {kind!r} in need"
                )
    return log


@functools.partial(jax.jit, static_argnums=0)
def _advance(
    case: Case,
    state: States,
    inputs: Float[Array, "rows inputs"],
    disturbances: Float[Array, "rows disturbances"],
    seconds: Float[Array, " rows"],
) -> tuple[States, Float[Array, "rows outputs"]]:
    def row(x: States, drive: tuple[Inputs, Disturbances, Array]) -> tuple[States, Outputs]:
        u, d, duration = drive
        if case.truth.step is None:
            x = simulation.advance_plant(case, x, u, d, duration)
        else:
            stepped = case.truth.predict_state(x, u, d, simulation.true_values(case))
            x = jnp.where(duration > 0, stepped, x)
        return x, simulation.plant_outputs(case, x, u, d)

    return jax.lax.scan(row, state, (inputs, disturbances, seconds))


def _failure(case: Case, log: Log, row: int) -> LogError:
    signals = *case.inputs, *case.disturbances
    values = zip(signals, (*log.inputs[row], *log.disturbances[row]), strict=True)
    return LogError(
        f"{log.name}: the plant has no finite solution after time {log.time[row]:g} s, "
        f"with {', '.join(f'{signal.name} = {value:g}' for signal, value in values)}"
    )
