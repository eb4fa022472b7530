import jax
import numpy as np
import pytest

from jaxrl_mpc import Controller, TrainingSettings, evaluate, load_case, save_policy
from jaxrl_mpc.deploy import FaultSettings
from jaxrl_mpc.deploy.screening import NOT_DUE
from jaxrl_mpc.learning.online import OnlineLearner
from jaxrl_mpc.rules import Rule


class Loop:
    """A controller on the simulated reactor. `step` can replace the controller's arguments."""

    def __init__(self, live, reactor, controller, samples):
        self.controller, self.generator = controller, np.random.default_rng(0)
        settle, self.advance = live.simulator(reactor)
        self.feed, self.measured = np.ones(1), None
        self.state = settle(reactor.start_inputs, self.feed)
        self.run(samples)

    def step(self, offset=0.0, override=None, **arguments):
        outputs = None if self.measured is None else self.measured + offset
        decision = self.controller.step(
            **{"outputs": outputs, "disturbances": self.feed} | arguments
        )
        assert 20 <= decision.inputs[0] <= 200
        inputs = decision.inputs if override is None else np.array([override])
        sample = self.advance(self.state, inputs, self.feed, self.generator.standard_normal(3))
        self.state, self.measured = sample.state, np.array(sample.measured)
        self.last = decision
        return decision

    def run(self, steps, **arguments):
        return [self.step(**arguments).status for _ in range(steps)]


@pytest.fixture
def make_loop(live, reactor, case, policy):
    def make(samples=20, policy=policy, **options):
        return Loop(live, reactor, Controller(case, policy, **options), samples)

    return make


@pytest.fixture
def compilations():
    seen = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_gives_the_inputs_of_evaluation_and_compiles_nothing_on_the_way(
    reactor, case, policy, tmp_path, compilations
):
    trajectory = evaluate(reactor, policy).trajectory
    save_policy(tmp_path / "policy.json", case, policy)
    controller = Controller(case, tmp_path / "policy.json")
    compilations.clear()
    measured = [None, *trajectory.measured[:-1]]
    decisions = [
        controller.step(y, d) for y, d in zip(measured, trajectory.disturbances, strict=True)
    ]
    assert not compilations
    assert {decision.status for decision in decisions} == {"ok"}
    assert np.ptp(trajectory.inputs[20:]) > 0.01  # No limit hides a difference.
    np.testing.assert_allclose([d.inputs for d in decisions], trajectory.inputs, rtol=1e-8)


def test_rejoins_an_undisturbed_twin_after_every_kind_of_fault(live, reactor, policy):
    results = live.run(reactor, policy, steps=live.CYCLE * len(live.FAULTS), seed=1)
    assert set(results["faults_injected"]) == set(live.FAULTS)
    assert set(results["statuses"]) == {"ok", "degraded", "last_plan", "hold"}
    assert results["max_input_violation"] == 0
    assert results["faults_unreported"] == results["faults_unrecovered"] == {}
    assert results["false_alarms"] == 0


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ({"offset": np.array([np.nan, 0])}, "missing"),
        ({"offset": np.array([np.inf, 0])}, "implausible"),
        ({"offset": np.array([-9999, 0])}, "implausible"),
        ({"offset": np.array([0.5, 0])}, "outlier"),
        ({"age": {"a_out": 61}}, "stale"),
    ],
)
def test_a_faulty_output_is_named_and_has_no_influence(make_loop, arguments, fault):
    loop, twin = make_loop(), make_loop()
    decision = loop.step(**arguments)
    assert (decision.status, decision.faults) == ("degraded", {"a_out": fault})
    expected = twin.step(outputs={"b_out": twin.measured[1], "a_out": "Bad"})
    np.testing.assert_array_equal(decision.inputs, expected.inputs)
    assert loop.step().status == "ok"


@pytest.mark.parametrize(
    ("feed", "fault"), [(None, "missing"), (99, "implausible"), (3, "outlier")]
)
def test_the_last_good_disturbance_stands_in(make_loop, feed, fault):
    decision = make_loop().step(disturbances=[feed])
    assert decision.faults == {"feed": fault}
    np.testing.assert_array_equal(decision.inputs, make_loop().step().inputs)


def test_a_real_step_is_believed_once_it_has_lasted(make_loop):
    loop = make_loop()
    assert loop.run(30, offset=np.array([0.3, 0])) == 3 * ["degraded"] + 27 * ["ok"]
    loop = make_loop()
    loop.feed = np.array([2.0])
    statuses = loop.run(30)
    assert statuses[:3] == 3 * ["degraded"] and statuses[8:] == 22 * ["ok"]


def test_a_sensor_stuck_at_an_absurd_value_is_never_believed(make_loop):
    loop = make_loop()
    faults = [loop.step(outputs=[5.0, loop.measured[1]]).faults for _ in range(30)]
    assert faults == 10 * [{"a_out": "outlier"}] + 20 * [{"a_out": "frozen"}]


def test_a_sensor_may_repeat_if_the_settings_say_so(make_loop):
    for may_repeat, last in [((), "degraded"), (("a_out",), "ok")]:
        loop = make_loop(faults=FaultSettings(may_repeat=may_repeat))
        stuck = loop.measured[0]
        statuses = [loop.step(outputs=[stuck, loop.measured[1]]).status for _ in range(11)]
        assert statuses == 10 * ["ok"] + [last]


def test_holds_when_blind_without_creeping_after_a_biased_readback(make_loop):
    loop = make_loop()
    assert loop.run(10, outputs=None) == 10 * ["degraded"]
    held = loop.last.inputs
    for _ in range(5):
        decision = loop.step(outputs=None, applied=loop.last.inputs + 1)
        assert decision.status == "hold" and decision.inputs == held
    assert loop.step(outputs=None, applied=[250]).inputs == 200
    assert loop.run(8)[-1] == "ok"


def test_holds_until_it_knows_the_disturbances_and_inputs(case, policy):
    controller = Controller(case, policy)
    assert controller.step(None, [1.0], applied=[np.nan]).status == "hold"
    controller = Controller(case, policy)
    first = controller.step([0.5, 0.3], None, applied=[90])
    assert (first.status, first.inputs) == ("hold", 90)
    assert controller.step([0.51, 0.31], [1.0]).status == "ok"


def test_failed_solves_use_up_the_last_plan_and_then_hold(live, reactor, make_loop):
    loop = make_loop()
    statuses = loop.run(14, disturbances=[live.poisons(reactor)[0]])
    assert statuses == 9 * ["last_plan"] + 5 * ["hold"]
    assert loop.last.faults == {"enmpc": "failed"}
    assert loop.run(5)[-1] == "ok"


def test_recovers_from_a_first_sample_that_breaks_the_model(live, reactor, case, policy):
    controller = Controller(case, policy)
    assert controller.step(None, [live.poisons(reactor)[1]]).status == "hold"
    statuses = [controller.step([0.5 + k / 1e3, 0.3 - k / 1e3], [1.0]).status for k in range(8)]
    assert statuses[-1] == "ok"


def test_advice_starts_from_the_input_that_was_really_applied(make_loop):
    loop = make_loop()
    best = loop.last.inputs[0]
    loop.step(override=30.0)
    advice = [loop.step(override=30.0, applied=[30.0]) for _ in range(20)]
    assert {decision.status for decision in advice} == {"ok"}
    assert 30 < advice[-1].inputs[0] < best - 5


def test_missed_samples_are_like_samples_without_measurements(make_loop):
    loop, twin = make_loop(), make_loop()
    applied = [70.0]
    for _ in range(4):
        twin.controller.step(None, twin.feed, applied=applied)
    expected = twin.step(applied=applied)
    assert loop.step(applied=applied, elapsed=5).inputs == pytest.approx(expected.inputs, rel=1e-6)


def test_learns_from_clean_samples_only(make_loop, live, reactor, monkeypatch, compilations):
    record, recorded = OnlineLearner.record, []

    def spy(learner, *transition):
        recorded.append(transition)
        return record(learner, *transition)

    loop = make_loop(learn=TrainingSettings(steps=100), explore=True)
    monkeypatch.setattr(OnlineLearner, "record", spy)
    compilations.clear()
    for arguments in (
        {"offset": np.array([np.nan, 0])},
        {"offset": np.array([0.5, 0])},
        {"disturbances": [np.nan]},
        {"applied": [np.nan]},
        {"age": 1000},
        {"elapsed": 2},
    ):
        loop.run(12, **arguments)
        assert not recorded, arguments
        loop.run(40)
        assert recorded
        recorded.clear()
    stuck = loop.measured[0]
    for _ in range(12):
        loop.step(outputs=[stuck, loop.measured[1]])
    assert len(recorded) == 1  # The first of those readings was still true.
    loop.run(300)
    assert not compilations
    model = loop.controller.policy.parameters.model
    assert model["forming"] == pytest.approx(0.01, rel=0.03)
    assert model["decay"] == pytest.approx(0.004, rel=0.03)


def test_learns_beside_an_analyser_that_seldom_reports(make_loop):
    loop = make_loop(learn=TrainingSettings(steps=100), explore=True)
    for k in range(400):
        outputs = [loop.measured[0], NOT_DUE if k % 4 else loop.measured[1]]
        assert loop.step(outputs=outputs).status == "ok"
    assert loop.controller.policy.parameters.model["forming"] == pytest.approx(0.01, rel=0.05)


def test_explores_only_when_asked(make_loop, case, policy):
    settings = TrainingSettings(steps=100)
    # The policy first changes after a batch of samples. Until then, only a probe can make these
    # controllers differ, since they all get the same noise.
    quiet = make_loop(Rule.batch, learn=settings)
    exploring = make_loop(Rule.batch, learn=settings, explore=True)
    plain = Controller(case, quiet.controller.policy)
    assert plain.step(None, [1.0]).inputs == pytest.approx(
        Controller(case, policy, learn=settings).step(None, [1.0]).inputs
    )
    not_learning = make_loop(Rule.batch, quiet.controller.policy)
    assert quiet.last.inputs == pytest.approx(not_learning.last.inputs)
    assert abs(quiet.last.inputs[0] - exploring.last.inputs[0]) > 5
    with pytest.raises(ValueError, match="learn=True"):
        Controller(case, policy, explore=True)


def test_mistakes_of_the_caller_are_named(case, policy):
    controller = Controller(case, policy)
    with pytest.raises(ValueError, match=r"outputs must be 2 values \(a_out, b_out\)"):
        controller.step([1.0], [1.0])
    with pytest.raises(ValueError, match="'fed' is not one of feed"):
        controller.step(None, {"fed": 1.0})
    with pytest.raises(ValueError, match="may_repeat: 'a' is not"):
        Controller(case, policy, faults=FaultSettings(may_repeat=("a",)))
    with pytest.raises(ValueError, match="another case"):
        Controller(load_case("williams-otto"), policy)
    with pytest.raises(ValueError, match="not finite"):
        Controller(case, policy.with_parameters(value_bias=np.float64("nan")))
