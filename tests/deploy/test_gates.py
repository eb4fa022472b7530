import numpy as np
import pytest

from jaxrl_mpc import Input, Output, SharedLimit
from jaxrl_mpc.deploy.gates import InnovationGate, RepeatCounter
from jaxrl_mpc.deploy.staging import round_inside
from jaxrl_mpc.process.limits import InputLimits


def outliers(measured, expected):
    gate, no = InnovationGate(1, 8.0, 3), np.zeros(1, bool)
    return [
        step
        for step, (y, aim) in enumerate(zip(measured[:, None], expected, strict=True))
        if gate.judge(y, y - aim, np.ones(1), no)[0][0]
    ]


def test_a_wrong_model_is_no_fault_but_a_spike_is():
    generator = np.random.default_rng(0)
    expected = generator.uniform(50, 300, 100).repeat(50)
    measured = 0.6 * expected + generator.standard_normal(5000)  # 20 to 120 deviations off
    assert outliers(measured, expected) == []
    measured[1234] -= 20
    assert outliers(measured, expected) == [1234]


def test_wild_readings_do_not_confirm_each_other():
    measured = np.array([0.0, 50, -50, 500, 50, -500, 50, 5000, 0])
    assert outliers(measured, np.zeros(9)) == [1, 2, 3, 4, 5, 6, 7]


def test_a_noise_free_signal_at_rest_is_not_frozen():
    counter = RepeatCounter([Output("settling", noise=0.1), Output("stuck", noise=0.1)], ())
    for step in range(100):
        counter.take(np.array([1 + 0.5**step, min(step, 60)]))
    assert counter.repeats.tolist() == [0, 39]


@pytest.mark.parametrize(
    ("rounded", "distance"),
    [(np.copy, 1e-12), (lambda u: u.astype(np.float32).astype(float), 1e-5), (np.round, 2.0)],
)
def test_rounded_inputs_meet_their_limits_exactly(rounded, distance):
    inputs = [Input(name, lower=0.3, upper=20.7, start=1) for name in "abc"]
    limits = InputLimits.of(
        inputs, [SharedLimit("sum", weights=dict.fromkeys("abc", 1), upper=30.6)]
    )
    for wish in np.random.default_rng(0).uniform(-5, 30, (100, 3)):
        edge = np.asarray(limits.saturate(wish))
        found = round_inside(limits, edge, rounded)
        assert found.min() >= 0.3 and found.max() <= 20.7 and found.sum() <= 30.6
        np.testing.assert_array_equal(rounded(found), found)
        np.testing.assert_allclose(found, edge, rtol=0, atol=distance)


def test_a_shaken_plant_widens_the_gate_but_a_spike_still_shows():
    measured = np.random.default_rng(0).normal(0, 6, 5000)  # The filter expects a deviation of 1.
    measured[3000] = 100
    assert [step for step in outliers(measured, np.zeros(5000)) if step > 20] == [3000]
