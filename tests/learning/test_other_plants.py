"""Learning from logs and from a Gymnasium environment."""

from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from jaxrl_mpc import TrainingSettings, compare, learn, load_case, read_log, td_errors
from jaxrl_mpc.gym import CaseEnv, train_on_env

RIG_LOGS = Path(__file__).parents[3] / "shared" / "rig-logs"


@pytest.fixture(scope="module")
def env(reactor):
    return CaseEnv(reactor, steps=300)


def gap_closed(case, policy):
    return compare(case, {"learned": policy}).summary()["learned"]["gap_closed"]


def record(env, seed):
    """An operator who changes the flow every 15 samples."""
    observation, rows = env.reset(seed=seed)[0], []
    for action in np.random.default_rng(seed).uniform(-0.9, 0.3, (20, 1)).repeat(15, axis=0):
        after, _, _, _, info = env.step(action)
        rows.append([*info["inputs"], *observation])
        observation = after
    rows = np.array(rows)
    time = 30.0 * np.arange(len(rows))
    return SimpleNamespace(
        time=time, inputs=rows[:, :1], outputs=rows[:, 1:3], disturbances=rows[:, 3:]
    )


def test_gymnasiums_checker_passes(env):
    assert check_env(env, skip_render_check=True) is None


def test_a_policy_from_logs_with_gaps_beats_nominal(reactor, env):
    logs, unseen = [record(env, 0), record(env, 1)], record(env, 2)
    logs[0].inputs[100:110] = logs[1].outputs[40:45] = np.nan
    policy = learn(reactor, logs, TrainingSettings(episodes=4)).policy
    assert gap_closed(reactor, policy) > 0.8
    assert td_errors(reactor, unseen, policy).std() < 0.5 * td_errors(reactor, unseen).std()


def test_logs_without_a_transition_are_refused(reactor, env):
    log = record(env, 0)
    log.inputs[::2] = np.nan
    with pytest.raises(ValueError, match="no usable transition"):
        learn(reactor, [log])


@pytest.mark.skipif(not RIG_LOGS.is_dir(), reason="the rig's logs are not beside the checkout")
@pytest.mark.slow
@pytest.mark.thorough
def test_rig_logs_lower_the_td_spread_on_an_unseen_run():
    case = load_case("gas-lift-rig")
    unseen, *seen = (read_log(path, case).resample(10.0) for path in sorted(RIG_LOGS.glob("*.mat")))
    policy = learn(case, seen).policy
    assert td_errors(case, unseen, policy).std() < 0.5 * td_errors(case, unseen).std()


@pytest.mark.slow
def test_an_environment_can_be_the_plant(reactor, env):
    wrapped = gymnasium.wrappers.TimeLimit(env, 130)
    learned = train_on_env(reactor, wrapped, TrainingSettings(episodes=3, steps=200))
    assert gap_closed(reactor, learned.policy) > 0.8


def test_actions_of_unknown_meaning_are_refused(reactor):
    with pytest.raises(ValueError, match="pass to_action"):
        train_on_env(reactor, gymnasium.make("Pendulum-v1"))
