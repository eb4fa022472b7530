"""Readings that are delayed or infrequent."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxrl_mpc.process.dead_time import DelayLines, Past
from jaxrl_mpc.process.model import Model, Outputs


@functools.lru_cache(maxsize=32)
def output_lines(model: Model) -> DelayLines:
    """Returns the delay lines of the readings that have been taken but not yet reported."""
    return DelayLines(model.outputs, model.sample_time)


def shift_delayed_readings(
    model: Model, past: Past, outputs_at: Callable[[float], Outputs]
) -> Past:
    """Returns `past` one sample later. `outputs_at(share)` gives the outputs within the sample."""
    lines = output_lines(model)
    if not len(lines):
        return past
    taken = {fraction: outputs_at(1 - fraction) for fraction in sorted(set(lines.fractions))}
    return lines.shifted(past, jnp.stack([taken[f][i] for i, f in enumerate(lines.fractions)]))


def sampled_outputs(model: Model) -> Bool[np.ndarray, " outputs"]:
    """Returns a mask of the outputs that are not read at every sample."""
    return np.array([(signal.every or 0) > model.sample_time for signal in model.outputs])


def late_outputs(model: Model) -> Bool[np.ndarray, " outputs"]:
    """Returns a mask of the outputs that are delayed, or not read at every sample."""
    return sampled_outputs(model) | np.array([signal.delay > 0 for signal in model.outputs])


def input_lag(model: Model) -> int:
    """Returns the longest dead time of an input, rounded up to whole samples."""
    return math.ceil(max(signal.delay for signal in model.inputs) / model.sample_time - 1e-9)


def reading_lag(model: Model) -> int:
    """Returns the most samples that can pass before the readings respond to an input's move."""
    seconds = max(signal.delay + (signal.every or 0) for signal in model.outputs)
    return input_lag(model) + math.ceil(seconds / model.sample_time - 1e-9)


def first_reports(
    model: Model, outputs: Float[np.ndarray, "rows outputs"]
) -> Float[np.ndarray, "rows outputs"]:
    """Returns the outputs with NaN for each lab value that only repeats the previous row."""
    repeated = np.zeros(outputs.shape, bool)
    repeated[1:] = outputs[1:] == outputs[:-1]
    return np.where(repeated & sampled_outputs(model)[None], np.nan, outputs)
