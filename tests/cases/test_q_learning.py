"""Q-learning alone, on plants whose estimator hides the model's error from the TD errors."""

import pytest

from jaxrl_mpc import TrainingSettings, compare, load_case, train

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrl_mpc.LearningWarning")]


def test_a_model_of_the_right_structure_gets_its_true_parameters_within_the_limits():
    case = load_case("evaporator-level")
    training = train(case, TrainingSettings(rule="q-learning", episodes=2, keep_best=False))
    learned = training.policy.parameters.model
    for name, true in case.plant.parameters.items():
        assert learned[name] == pytest.approx(true, rel=0.005)
    assert max(record.max_limit_violation for record in training.history) < 4 * 0.1


@pytest.mark.thorough
def test_an_unstable_plant_gets_no_modifier_that_makes_it_oscillate():
    case = load_case("unstable-cstr")
    training = train(case, TrainingSettings(rule="q-learning", episodes=3, seed=100))
    (limited,) = (output for output in case.outputs if output.upper < float("inf"))
    assert max(record.max_limit_violation for record in training.history) < 4 * limited.noise


@pytest.mark.thorough
def test_a_raw_model_is_pushed_back_from_a_limit_that_its_target_breaks():
    case = load_case("four-tanks")
    (record,) = train(case, TrainingSettings(rule="q-learning", episodes=1)).history
    assert record.max_limit_violation < 4 * case.outputs[0].noise


@pytest.mark.thorough
def test_a_model_of_the_wrong_structure_rests_on_its_modified_target():
    case = load_case("fermenter")
    policy = train(case, TrainingSettings(rule="q-learning", episodes=12, seed=102)).policy
    assert compare(case, {"learned": policy}).gap_closed("learned")[0] > 0.97


@pytest.mark.thorough
def test_the_first_noise_does_not_drive_a_weakly_seen_parameter_to_its_bound():
    case = load_case("gas-lift")
    settings = TrainingSettings(rule="q-learning", episodes=8, seed=102, keep_best=False)
    learned = train(case, settings).policy.parameters.model["theta_res"]
    assert learned == pytest.approx(case.plant.parameters["theta_res"], rel=0.25)


@pytest.mark.thorough
def test_a_learned_policy_that_one_scenario_cannot_rank_replaces_the_start():
    case = load_case("storage-price")
    policy = train(case, TrainingSettings(rule="q-learning", episodes=3)).policy
    assert policy.parameters.model["friction"] == pytest.approx(1e-3, rel=0.05)
