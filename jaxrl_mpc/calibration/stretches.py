"""Cutting logs into unbroken stretches on the controller's time grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxrl_mpc.calibration.rollout import nodes_of
from jaxrl_mpc.logs.log import Log, LogError, in_samples, prepare_for_simulation
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.dead_time import DelayLines

_SHORTEST = 3  # samples
_LONGEST = 1000
_ROUNDING = 1e-9  # samples
_MAX_STRETCHES = 40  # each adds its starting state to the unknowns


@dataclass(frozen=True, eq=False)
class Readings:
    """One value per sample and output, NaN where there is none, and when it was taken.

    A sample's nodes are those of `nodes_of`. Each value is the mean of `counts` rows of the log.
    `weights` interpolates the model's outputs from the nodes to those rows' times, and averages.
    """

    values: Float[np.ndarray, "samples outputs"]
    weights: Float[np.ndarray, "samples nodes outputs"]
    counts: Int[np.ndarray, "samples outputs"]

    def of_model(self, at_nodes: Float[np.ndarray, "samples nodes outputs ..."]) -> np.ndarray:
        """Return the model's counterpart of `values`, or of their derivatives."""
        return np.einsum("kno,kno...->ko...", self.weights, at_nodes)

    def first(self, samples: int) -> "Readings":
        return Readings(self.values[:samples], self.weights[:samples], self.counts[:samples])


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive samples with known inputs and disturbances. `time` is each sample's end.

    `means` averages all rows within a sample, and is used to fit the parameters. `latest` is the
    last row alone, which the EKF would see. `inputs` has the delayed inputs between two nodes.
    """

    log_index: int
    time: Float[np.ndarray, " samples"]
    inputs: Float[np.ndarray, "samples nodes-1 inputs"]
    disturbances: Float[np.ndarray, "samples disturbances"]
    means: Readings
    latest: Readings

    def first(self, samples: int) -> "Stretch":
        """Return the stretch's first `samples` samples."""
        return Stretch(
            self.log_index,
            self.time[:samples],
            self.inputs[:samples],
            self.disturbances[:samples],
            self.means.first(samples),
            self.latest.first(samples),
        )


def cut_stretches(
    case: Case, logs: Sequence[Log], max_samples: int, notes: list[str]
) -> list[Stretch]:
    """Return each log's stretches, or an even selection if they exceed its share of samples."""
    stretches = []
    for index, log in enumerate(logs):
        log = prepare_for_simulation(log, case)
        grid, steps = log.resample(case.sample_time), in_samples(log.time, case.sample_time)
        share = max(max_samples // len(logs), _SHORTEST)
        spans = list(_spans(log, grid, steps, min(_LONGEST, share)))
        if not spans:
            raise LogError(
                f"{log.name}: it has no {_SHORTEST} samples of {case.sample_time:g} s in a row "
                "with all inputs and disturbances and some output; if its rows are sparse, raise "
                "log.max_gap"
            )
        usable = sum(stop - start for start, stop in spans)
        spans = _evenly_chosen(spans, share, max(_MAX_STRETCHES // len(logs), 1))
        if (used := sum(stop - start for start, stop in spans)) < usable:
            notes.append(
                f"{log.name}: used {used} of {usable} samples, in {len(spans)} stretches spread "
                "over the log"
            )
        found = [_stretch(case, index, log, grid, steps, *span) for span in spans]
        if not (found := [stretch for stretch in found if stretch.means.counts.any()]):
            raise LogError(f"{log.name}: it ends before its outputs' delays have passed")
        stretches += found
    return stretches


def _spans(log: Log, grid: Log, steps: np.ndarray, longest: int) -> Iterator[tuple[int, int]]:
    drives = np.hstack([grid.inputs, grid.disturbances])[: math.ceil(steps[-1])]
    known = ~np.isnan(drives).any(axis=1)
    measured = steps[~np.isnan(log.outputs).all(axis=1)]
    for start, stop in np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2):
        cuts = np.linspace(start, stop, math.ceil((stop - start) / longest) + 1).round().astype(int)
        rows = np.diff(np.searchsorted(measured, cuts, side="right"))
        for first, last, count in zip(cuts[:-1], cuts[1:], rows, strict=True):
            if count and last - first >= _SHORTEST:
                yield int(first), int(last)


def _evenly_chosen(spans: list[tuple[int, int]], samples: int, most: int) -> list[tuple[int, int]]:
    """Choose at most `most` evenly spread spans, with at most `samples` samples in all."""
    lengths = np.array([stop - start for start, stop in spans])
    if len(spans) <= most and lengths.sum() <= samples:
        return spans
    chosen = [0]
    for count in range(most, 0, -1):
        marks = (np.arange(count) + 0.5) / count * lengths.sum()
        chosen = np.unique(np.searchsorted(lengths.cumsum(), marks))
        if lengths[chosen].sum() <= samples:
            break
    return [spans[index] for index in chosen]


def _stretch(
    case: Case, index: int, log: Log, grid: Log, steps: np.ndarray, start: int, stop: int
) -> Stretch:
    nodes, samples = nodes_of(case), np.arange(start, stop)
    lines, acting = DelayLines(case.inputs, case.sample_time), []
    # Inputs from before a gap or the log's beginning are taken to be the first that are known.
    unknown = np.flatnonzero(np.isnan(grid.inputs[:start]).any(axis=1))
    for column, whole, fraction in zip(grid.inputs.T, lines.wholes, lines.fractions, strict=True):
        early, late = (
            column[np.maximum(samples - whole - back, unknown.max(initial=-1) + 1), None]
            for back in (1, 0)
        )
        share = np.clip((fraction - nodes[:-1]) / np.diff(nodes), 0, 1)
        acting.append(late + share[None] * (early - late))
    taken = []
    for signal, column in zip(case.outputs, log.outputs.T, strict=True):
        delay = signal.delay / case.sample_time
        rows = slice(*np.searchsorted(steps, np.add([start, stop], delay + _ROUNDING), "right"))
        known = ~np.isnan(column[rows])
        taken.append(((steps[rows] - start - delay)[known], column[rows][known]))
    return Stretch(
        index,
        grid.time[start:stop] + case.sample_time,
        np.stack(acting, axis=-1),
        grid.disturbances[start:stop],
        _readings(taken, stop - start, nodes, latest=False),
        _readings(taken, stop - start, nodes, latest=True),
    )


def _readings(
    taken: list[tuple[np.ndarray, np.ndarray]], samples: int, nodes: np.ndarray, *, latest: bool
) -> Readings:
    """Group readings by sample. `taken` has each output's times, in samples, and its values."""
    sums = np.zeros((samples, len(taken)))
    counts = np.zeros_like(sums, dtype=int)
    weights = np.zeros((samples, len(nodes), len(taken)))
    for output, (position, column) in enumerate(taken):
        rows = np.arange(len(column))
        # A row on the border of two samples belongs to the earlier one.
        sample = np.clip(np.ceil(position - _ROUNDING).astype(int) - 1, 0, samples - 1)
        if latest:
            is_last = np.diff(sample, append=samples) > 0
            rows, sample = rows[is_last], sample[is_last]
        node = np.interp(position[rows] - sample, nodes, np.arange(len(nodes)))
        before = np.minimum(node.astype(int), len(nodes) - 2)
        np.add.at(weights[..., output], (sample, before), before + 1 - node)
        np.add.at(weights[..., output], (sample, before + 1), node - before)
        sums[:, output] = np.bincount(sample, column[rows], samples)
        counts[:, output] = np.bincount(sample, minlength=samples)
    divisor = np.maximum(counts, 1)
    means = np.where(counts > 0, sums / divisor, np.nan)
    return Readings(means, weights / divisor[:, None], counts)
