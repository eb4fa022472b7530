"""The live controller on plants that share no code with their cases."""

import numpy as np
import pytest

from jaxrl_mpc import Controller, calibrate, tuned_policy
from jaxrl_mpc.logs import Log


def trusting(case):
    """The untrained policy, without its margin for a wrong model."""
    return tuned_policy(case).with_tuning(uncertainty=np.zeros(()))


def run_dryer(controller, plant, hold):
    generator, outputs, decisions = np.random.default_rng(1), np.array([np.nan, 1.5]), []
    for sample in range(260):
        decisions.append(controller.step(outputs))
        new = plant.step(decisions[-1].inputs[0], 1.0 if sample < 60 else 1.3)
        new += generator.normal(0, 0.02, 2)
        outputs = np.where(np.isnan(new) & hold, outputs, new)
    return decisions, outputs


@pytest.mark.slow
def test_an_unmeasured_step_leaves_no_offset_despite_dead_times_and_a_lab(dryer, real_dryer):
    plant, controller = real_dryer(), Controller(dryer, policy := trusting(dryer))
    decisions, _ = run_dryer(controller, plant, hold=False)
    water, last = np.array(plant.water[40:]), decisions[-1]
    # The dead times let the start and the step break the limit. A report has to be true.
    reported = {
        k: decision.faults for k, decision in enumerate(decisions) if decision.status != "ok"
    }
    for k, faults in reported.items():
        assert faults == {"moisture": "exceeded"}
        assert np.sum(water[6 : 10 * k - 33 : 40][-4:] > 5.02) >= 2  # at the lab's last samples
    assert water[600:700].max() > 5.5 and 70 < max(reported) < 100
    assert water[9:600:10].max() < 5.1
    assert 4.9 < water[400:600].mean() < 5.0  # The bias from the start's violation has yet to go.
    assert water[-400:].mean() == pytest.approx(5.0, abs=0.05)
    assert last.disturbances == pytest.approx([1.3], abs=0.03)
    assert last.state == pytest.approx([plant.water[-11]], abs=0.1)

    # A value that is held counts once, and one that is overdue is a fault.
    held, outputs = run_dryer(controller := Controller(dryer, policy), real_dryer(), hold=True)
    np.testing.assert_array_equal([d.inputs for d in held], [d.inputs for d in decisions])
    faults = [controller.step(outputs + np.array([0, 1e-3 * k])).faults for k in range(12)]
    assert (faults[5], faults[-1]) == ({}, {"moisture": "stale"})


@pytest.mark.slow
def test_a_level_with_no_loop_behind_stiff_and_algebraic_states(drum, real_drum):
    controller, x = Controller(drum, tuned_policy(drum)), np.array([1.3, 0.8, 0.7])
    for _ in range(50):
        decision, before = controller.step(x[:1], [1.1]), x
        assert decision.status == "ok"
        assert decision.state[0] == pytest.approx(x[0], abs=0.03)
        x = real_drum(x, decision.inputs[0], 1.1, 30.0)
    assert x == pytest.approx([2.4, 1.1 + 0.3 * 1.1**3, 1.1], abs=0.02)
    assert decision.state == pytest.approx(before, abs=0.01)


@pytest.mark.slow
def test_an_unstable_plant_in_discrete_time_rides_its_limit(arx):
    controller, x, pushes = Controller(arx, trusting(arx)), [1.1, 1.1], [1.0]
    for _ in range(60):
        decision = controller.step(x[-1:])
        assert decision.status == "ok"
        pushes.append(decision.inputs[0])
        x.append(1.3 * x[-1] - 0.22 * x[-2] - 0.08 * pushes[-2])
    assert max(x) < 1.52
    assert (x[-1], pushes[-1]) == pytest.approx((1.5, 1.5), abs=0.01)


def test_calibration_allows_for_dead_times_a_held_lab_value_and_an_unknown_wetness(
    dryer, real_dryer
):
    generator, plant = np.random.default_rng(2), real_dryer(lag=42.0, load=1.2)
    feeds, outputs = generator.uniform(1, 3, 40).repeat(5), [np.array([np.nan, 1.8])]
    for feed in feeds[:-1]:
        new = plant.step(feed, 1.2) + generator.normal(0, 0.01, 2)
        outputs.append(np.where(np.isnan(new), outputs[-1], new))
    log = Log(10.0 * np.arange(200), feeds[:, None], np.empty((200, 0)), np.array(outputs))
    fit = calibrate(dryer, log)
    assert (fit.parameters["lag"], fit.parameters["load"]) == pytest.approx((42.0, 1.2), rel=0.02)
    assert any("wetness: not measured" in note for note in fit.notes)
