import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrl_mpc.logs import Log


def log_of(time, values, **fields):
    column = np.asarray(values, float)[:, None]
    return Log(np.asarray(time, float), column, np.empty((len(column), 0)), column, **fields)


@pytest.mark.parametrize("seed", range(3))
def test_resampled_inputs_are_means_of_the_held_values(seed):
    generator = np.random.default_rng(seed)
    time = np.append(0, 3 * generator.integers(1, 8, 50).cumsum())
    values = generator.normal(size=51)
    resampled = log_of(time, values).resample(6.0)
    each_second = values[np.searchsorted(time, np.arange(6 * len(resampled)), side="right") - 1]
    assert_allclose(resampled.inputs[:, 0], each_second.reshape(-1, 6).mean(axis=1), atol=1e-14)


def test_jitter_changes_nothing():
    generator = np.random.default_rng(0)
    values = generator.normal(size=101)
    resampled = log_of(np.arange(101) + generator.uniform(-0.05, 0.05, 101), values).resample(10)
    assert_array_equal(resampled.outputs[:, 0], values[::10])
    resampled = log_of(10 * np.arange(101) + generator.uniform(-0.3, 0.3, 101), values).resample(10)
    assert_array_equal(resampled.inputs[:, 0], values)


def test_nothing_is_invented_in_a_gap_or_between_slow_rows():
    log = log_of([0, 5, 15, 40, 100, 110], [1, 2, 4, 5, 6, 7], max_gap=35)
    nan = np.nan
    assert_array_equal(log.resample(10).inputs[:, 0], [1.5, 3, 4, 4, *[nan] * 6, 6, 7])
    assert_array_equal(log.resample(10).outputs[:, 0], [1, 3, nan, nan, 5, *[nan] * 5, 6, 7])
    assert_array_equal(log.filled().resample(10).inputs[4:10, 0], 5)


def test_time_must_increase():
    with pytest.raises(ValueError, match="increasing"):
        log_of([0, 0], [1, 2])
