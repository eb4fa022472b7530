from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrl_mpc.cases import load_case
from jaxrl_mpc.logs import Log, LogError, log_scenario, simulate_log


def test_uneven_rows_follow_the_closed_form(tank):
    generator = np.random.default_rng(0)
    rows = 600  # more than one block
    time = generator.choice([0.3, 7.0, 200.0], rows).cumsum()
    gas, d = generator.uniform(1, 5, (rows, 1)), generator.uniform(0.3, 1.3, (rows, 2))
    done = []
    log = simulate_log(tank, Log(time, gas, d, np.empty((rows, 2))), progress=done.append)
    targets = 3.0 * gas[:, 0] * d[:, 0]
    level = [targets[0]]
    for target, seconds in zip(targets, np.diff(time), strict=False):
        level.append(target + (level[-1] - target) * np.exp(-seconds / 40))
    assert_allclose(log.outputs[:, 0], level, rtol=1e-4)
    # An output that follows the inputs at once shows the row before.
    assert_allclose(log.outputs[1:, 1], 4 * d[:-1, 1] + 10 + gas[:-1, 0])
    assert done[-1] == rows


def test_gas_lift_step_response(reference):
    step = reference["step_response"]
    gas = np.array([step["gas_before"], *[step["gas_after"]] * 5])
    d = np.tile([*step["valves"], 1.29833], (6, 1))
    log = Log(np.array([-5.0, 0, *step["times"]]), gas, d, np.empty((6, 6)))
    liquid = simulate_log(load_case("gas-lift"), log).outputs[:, :3]
    assert_allclose(liquid[:2], [reference["steady_states"][0]["liquid"]] * 2, rtol=1e-6)
    assert_allclose(liquid[2:].T, step["liquid_by_well"], atol=1e-3)


def test_a_failure_names_the_time_and_the_values(tank):
    case = replace(tank, dynamics=lambda x, u, d, p: jnp.sqrt(u - 2) - x)
    log = Log(np.arange(3.0), np.array([[3.0], [1], [3]]), np.ones((3, 2)), np.empty((3, 2)))
    with pytest.raises(LogError, match="after time 1 s, with gas_1 = 1,"):
        simulate_log(case, log)


def test_scenario_averages_and_holds_through_gaps(tank):
    d = np.array([[0.2, 1.0], [0.4, np.nan], [0.6, 1.2]])
    log = Log(np.array([0.0, 5, 30]), np.full((3, 1), np.nan), d, np.empty((3, 2)), max_gap=10)
    assert_allclose(log_scenario(tank, log), [[0.3, 1], [0.4, 1], [0.4, 1], [0.6, 1.2]])
    with pytest.raises(LogError, match="no gas_1"):
        simulate_log(tank, log)


@pytest.mark.filterwarnings("error")
def test_the_outputs_that_a_driving_log_holds_are_never_read(tank):
    # What `np.empty` may hold: infinities, huge numbers and signalling NaN.
    signalling = np.array(0x7FF0000000000001).view(float)
    junk = np.array([[np.inf, 1e308], [np.inf, -1e308], [signalling, 0.0]])
    log = Log(np.array([0.0, 7, 20]), np.full((3, 1), 2.0), np.ones((3, 2)), junk)
    assert_allclose(simulate_log(tank, log).outputs, [[6, 16]] * 3, rtol=1e-4)
    assert_allclose(log_scenario(tank, log), np.ones((3, 2)))
