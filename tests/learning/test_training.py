"""Training on the tutorial's reactor. Tests keep to one shape of run, so they share its code."""

import re

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from jaxrl_mpc import (
    LearningWarning,
    SolverOptions,
    TrainingSettings,
    compare,
    evaluate,
    train,
    tuned_policy,
)
from jaxrl_mpc.learning.episode import EpisodeInputs, run_samples, take_slow_step
from jaxrl_mpc.learning.parallel import episode_program
from jaxrl_mpc.learning.training import Trainer


def settings(**changes):
    return TrainingSettings(**{"episodes": 6, "steps": 240} | changes)


@pytest.fixture(scope="module")
def training(reactor):
    return train(reactor, settings())


def best_flow(feed):
    """The reactor's steady state in closed form, at the plant's rate constants."""

    def loss(flow):
        dilution = flow / 6000
        b = 0.01 * feed * dilution / ((dilution + 0.01) * (dilution + 0.004))
        return -flow * (10 * b - 1.5 * feed)

    return minimize_scalar(loss, bounds=(20, 200)).x


def test_learning_improves_the_controller(reactor, training):
    figures = compare(reactor, {"learned": training.policy}).summary()
    assert figures["learned"]["gap_closed"] > 0.9
    assert figures["oracle"]["profit"] > 1.05 * figures["nominal"]["profit"]
    assert figures["learned"]["failed_solves"] == 0


def test_learning_finds_the_plants_parameters_and_optimum(reactor, training):
    model = training.policy.parameters.model
    np.testing.assert_allclose([model["forming"], model["decay"]], [0.01, 0.004], rtol=0.02)
    run = evaluate(reactor, training.policy, np.ones((7, 1))).trajectory
    assert run.target_inputs[-1, 0] == pytest.approx(best_flow(1.0), rel=0.03)


@pytest.mark.slow
def test_td_errors_alone_find_the_plants_optimum(reactor):
    policy = train(reactor, settings(rule="q-learning", episodes=10)).policy
    run = evaluate(reactor, policy, np.ones((7, 1))).trajectory
    assert run.target_inputs[-1, 0] == pytest.approx(best_flow(1.0), rel=0.1)


@pytest.mark.slow
def test_long_episodes_leave_the_parameters_right_and_the_modifiers_off(reactor):
    for policy in train(reactor, settings(episodes=2, steps=12_000, seeds=3)).policies:
        theta = policy.parameters
        found = theta.model["forming"], theta.model["decay"]
        np.testing.assert_allclose(found, [0.01, 0.004], rtol=0.005)
        assert np.abs([theta.output_modifier, theta.state_modifier]).max() < 1e-5


def test_every_step_is_counted_and_within_limits(training):
    for record in training.history:
        # The RTO and two values, and the RTO once more for as long as it probes. The policy needs a
        # solve of its own only after an update, at every tenth sample, or where the feed ramps.
        policy_solves = record.solves % 240
        assert record.solves // 240 in (3, 4) and 24 <= policy_solves < 0.75 * 240
        assert record.failed_solves == record.skipped_updates == 0
        assert record.max_input_violation <= 1e-9


def test_modifiers_alone_lead_the_rto_to_the_plants_optimum(reactor):
    policy = train(reactor, settings(episodes=25, frozen=("model",))).policy
    assert policy.parameters.model["forming"] == 0.02
    feed = np.ones((7, 1))
    wrong, learned = (
        evaluate(reactor, p, feed).trajectory.target_inputs[-1, 0]
        for p in (tuned_policy(reactor), policy)
    )
    assert abs(learned - best_flow(1.0)) < 0.25 * abs(wrong - best_flow(1.0))


def test_training_stops_by_itself_unless_told_not_to(reactor):
    episodes = len(train(reactor, settings(episodes=200)).history)
    assert 2 <= episodes <= 10
    assert len(train(reactor, settings(episodes=12, early_stopping=False)).history) == 12


def test_the_result_is_the_best_policy_seen(training):
    worths = np.array([record.policy_worth for record in training.history])
    forming = training.policy.parameters.model["forming"]
    (kept,) = np.flatnonzero([r.parameters["model.forming"] == forming for r in training.history])
    assert worths[kept] == pytest.approx(worths.max(), rel=1e-3)


def test_failed_solves_are_counted_and_teach_nothing(reactor):
    broken = tuned_policy(reactor).with_parameters(move_weight=np.array([[1e308]]))
    with pytest.warns(LearningWarning, match="stopped after episode 1, as .* solves failed"):
        result = train(reactor, settings(), policy=broken)
    (record,) = result.history
    assert (record.failed_solves, record.skipped_updates) == (3 * 240, 240)
    assert record.max_input_violation == 0
    for found, start in zip(
        *map(jax.tree.leaves, (result.policy.parameters, broken.parameters)), strict=True
    ):
        np.testing.assert_array_equal(found, start)


@pytest.mark.filterwarnings("ignore:.*no learned policy beat")
def test_new_seeds_parameters_and_scenarios_compile_nothing(reactor, training, caplog):
    evaluate(reactor, training.policy)
    with jax.log_compiles():
        other = train(
            reactor, settings(episodes=1, seed=5, frozen=("model",)), policy=training.policy
        )
        evaluate(reactor, other.policy, np.full((53, 1), 0.9), seed=2)
    assert [r.message for r in caplog.records if r.message.startswith("Compiling")] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrl_mpc.LearningWarning")
@pytest.mark.thorough  # bench/gpu.py makes this comparison over seeds in every CI run.
def test_portable_kernels_over_seeds_and_episodes_give_the_looped_result(reactor):
    short = settings(episodes=1, steps=60, seeds=2, parallel_episodes=8)
    looped, vectorized = (
        train(reactor, short, solver_options=SolverOptions(kernels=kernels))
        for kernels in ("cpu", "portable")
    )
    # The RTO twice and two values. Most samples take their plan from the last one's second value.
    assert 4 * 60 * 8 < looped.history[0].solves == vectorized.history[0].solves < 4.5 * 60 * 8
    assert looped.history[0].profit != looped.history[1].profit
    for one, other in zip(looped.history, vectorized.history, strict=True):
        assert one.parameters == pytest.approx(other.parameters, rel=1e-5, abs=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*less than the one that training started from")
def test_the_published_learner_absorbs_the_mean_td_error_in_the_bias(reactor):
    learning = settings(
        preset="paper", episodes=1, step_sizes={"value_bias": 1e-3}, frozen=("model", "move_weight")
    )
    result = train(reactor, learning)
    (record,) = result.history
    # Each step adds step size · τ · ∂Q/∂θ_V, and that derivative is γ^N.
    expected = 1e-3 * 240 * record.td_mean * 0.99**10
    assert record.parameters["value_bias"] == pytest.approx(expected, rel=1e-9)
    assert record.solves == 3 * 240 + 1 and record.failed_solves == 0


@pytest.mark.slow
@pytest.mark.parametrize("stage", [run_samples, take_slow_step])
def test_an_episode_lowers_for_cuda_without_host_callbacks(reactor, stage):
    trainer = Trainer(reactor, settings(parallel_episodes=2))
    program, start = episode_program(reactor, trainer.algorithm, stage, True), trainer.start()
    episode_inputs = EpisodeInputs(
        np.ones((1, 2, 101, 1)), np.ones((1, 2, 2), np.uint32), start.endings
    )
    given = start.learners, np.ones(1, bool), episode_inputs, np.True_, np.array(100)
    leaves, structure = jax.tree.flatten(given)

    def flat(leaves):
        return jax.tree.leaves(program(*structure.unflatten(leaves)))

    text = jax.export.export(jax.jit(flat), platforms=["cuda"])(leaves).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    assert calls and all(name.startswith("cu") for name in calls), calls
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)
