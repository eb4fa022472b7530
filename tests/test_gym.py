"""Gymnasium's wrappers and vector environments."""

import multiprocessing

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Box

from jaxrl_mpc import LearningWarning, TrainingSettings, tuned_policy
from jaxrl_mpc.gym import CaseEnv, train_on_env
from jaxrl_mpc.gym.plant import EnvPlant
from jaxrl_mpc.rules import Rule


class Valve(gymnasium.Env):
    """Another author's environment, whose actions are the flow itself."""

    action_space, observation_space = Box(0.0, 400.0, (1,)), Box(-9.0, 9.0, (3,))

    def reset(self, *, seed=None, options=None):
        return np.ones(3), {}

    def step(self, action):
        return np.ones(3), 0.0, False, False, {"inputs": action}


class Spy(gymnasium.Wrapper):
    def step(self, action):
        *result, info = self.env.step(action)
        self.got = info["inputs"]
        return *result, info


class Halving(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action / 2)


class Twice(gymnasium.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


def rescaled(env, low, high):
    return wrappers.RescaleAction(env, *np.array([[low], [high]], env.action_space.dtype))


@pytest.fixture(scope="module")
def env(reactor):
    return CaseEnv(reactor, steps=50, render_mode=None)


@pytest.mark.filterwarnings("ignore:.*precision lowered")
@pytest.mark.parametrize("is_case_env", [True, False])
@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.ClipAction,
        lambda env: rescaled(env, 0, 1),
        lambda env: rescaled(env, -1, 1),
        lambda env: rescaled(env, 0, 1000),
        lambda env: wrappers.TimeLimit(wrappers.ClipAction(rescaled(env, -5, 3)), 9),
        lambda env: rescaled(rescaled(env, 20, 200), -1, 1),
        lambda env: wrappers.DtypeObservation(wrappers.NormalizeReward(env), np.float32),
    ],
)
def test_the_plant_gets_the_chosen_inputs(reactor, env, wrap, is_case_env):
    spy = Spy(wrap(env if is_case_env else Valve()))
    plant = EnvPlant(reactor, spy, None, None)
    plant.reset(0)
    for flow in (20.0, 61.5, 200.0):
        plant.step(np.array([flow]))
        assert spy.got == pytest.approx([flow], rel=1e-5)


@pytest.mark.parametrize(
    ("wrap", "remedy"),
    [
        (lambda env: wrappers.TransformAction(env, np.tanh, None), "to_action"),
        (lambda env: wrappers.StickyAction(env, 0.9), "to_action"),
        (Halving, "to_action"),
        (Twice, "one sample"),
        (wrappers.MaxAndSkipObservation, "one sample"),
        (wrappers.NormalizeObservation, "from_observation"),
        (lambda env: wrappers.DelayObservation(env, 1), "from_observation"),
        (lambda env: wrappers.FrameStackObservation(env, 2), "from_observation"),
        (lambda env: wrappers.TransformObservation(env, np.flip, None), "from_observation"),
        (lambda env: wrappers.TransformObservation(env, lambda o: {"o": o}, None), "from_obs"),
    ],
)
def test_a_wrapper_that_would_mislead_is_refused_with_the_remedy(reactor, env, wrap, remedy):
    with pytest.raises(ValueError, match=remedy):
        plant = EnvPlant(reactor, wrap(env), None, None)
        plant.reset(0)
        plant.step(np.array([60.0]))


def test_a_range_that_could_be_the_actuators_or_arbitrary_is_refused(reactor):
    valve = Valve()
    valve.action_space = Box(-1.0, 1.0, (1,))
    with pytest.raises(ValueError, match="to_action"):
        EnvPlant(reactor, rescaled(valve, 0, 300), None, None)
    spy = Spy(rescaled(valve, 20, 200))
    EnvPlant(reactor, spy, None, None).step(np.array([155.0]))
    assert spy.got == pytest.approx([0.5])


def test_with_a_mapping_it_learns_from_what_the_plant_got(reactor, env):
    doubled = wrappers.TransformObservation(Halving(env), lambda o: 2 * o, None)
    plant = EnvPlant(reactor, doubled, lambda u: (u - 110) / 90, lambda o: o / 2)
    plant.reset(0)
    assert plant.step(np.array([200.0]))[0] == pytest.approx([155.0])


class OneBuffer(Valve):
    def reset(self, *, seed=None, options=None):
        self.buffer = np.ones(3)
        return self.buffer, {}

    def step(self, action):
        self.buffer += 1
        return self.buffer, 0.0, False, False, {}


def test_an_environment_may_reuse_its_buffer(reactor):
    plant = EnvPlant(reactor, OneBuffer(), None, None)
    seen = [plant.reset(0), *(plant.step(np.array([60.0]))[1] for _ in range(2))]
    assert [np.append(y, d).tolist() for y, d, _ in seen] == [[1] * 3, [2] * 3, [3] * 3]


class Tripping(gymnasium.Wrapper):
    """It shuts down at the 25th sample after a reset, and then shows `wreck` for its outputs."""

    wreck = 0.0

    def reset(self, **keywords):
        self.samples = 0
        return self.env.reset(**keywords)

    def step(self, action):
        (seen, reward, _, truncated, info), self.samples = self.env.step(action), self.samples + 1
        if tripped := self.samples == 25:
            seen = np.append([self.wreck] * 2, seen[2:])
        return seen, reward, tripped, truncated, info


@pytest.mark.slow
def test_a_shutdown_is_reported_and_its_sample_teaches_nothing(reactor, env):
    learned = []
    for wreck in (0.0, 0.9):
        tripping, settings = Tripping(env), TrainingSettings(episodes=2, steps=40, keep_best=False)
        tripping.wreck = wreck
        with pytest.warns(LearningWarning, match="shut down in 2 of 2 episodes"):
            result = train_on_env(reactor, tripping, settings, from_observation=np.asarray)
        learned.append(float(result.policy.parameters.model["forming"]))
    assert learned[0] == learned[1] != 0.02


@pytest.mark.slow
def test_training_on_an_environment_stops_early_and_keeps_the_best(reactor):
    class Impatient(Rule):
        """It raises the modifier that sends the flow to its upper bound, which does not pay."""

        def update(self, model, learner, experience, valid):
            return learner.with_parameters(profit_gradient=np.array([50.0]))

        def experience(self, learner, transition, trace):
            return transition.profit, trace

        def settled(self, learner):
            return learner.episode >= 2

    start = tuned_policy(reactor).with_parameters(model=reactor.truth.model_parameters.start)
    given = reactor, CaseEnv(reactor, steps=40), TrainingSettings(episodes=5, steps=40)
    with pytest.warns(LearningWarning, match="no learned policy beat") as caught:
        best = train_on_env(*given, rule=Impatient(), policy=start)
    assert caught[0].filename == __file__
    assert len(best.td_spreads) == 2 and best.policy.parameters.profit_gradient == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrl_mpc.LearningWarning")
def test_without_keep_best_the_plant_runs_on_through_all_episodes(reactor):
    env = wrappers.RecordEpisodeStatistics(CaseEnv(reactor, steps=1000))
    train_on_env(reactor, env, TrainingSettings(episodes=2, steps=40, keep_best=False))
    assert env.episode_lengths == 80


def test_a_step_needs_a_reset_first(reactor):
    with pytest.raises(gymnasium.error.ResetNeeded, match="call reset"):
        CaseEnv(reactor).step(np.zeros(1))


def test_there_is_nothing_to_render(reactor, env):
    assert env.render_mode is None
    with pytest.raises(ValueError, match="render_mode=None"):
        CaseEnv(reactor, render_mode="human")


def test_a_vector_of_environments_is_no_plant(reactor, env):
    with pytest.raises(ValueError, match="one environment"):
        train_on_env(reactor, gymnasium.vector.SyncVectorEnv([lambda: env]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_environment_advises_spawn(reactor):
    envs = gymnasium.vector.AsyncVectorEnv([lambda: CaseEnv(reactor)], context="fork")
    with pytest.raises(RuntimeError, match='context="spawn"'):
        envs.reset_async(seed=0)
        envs.reset_wait(timeout=60)
    envs.close(terminate=True)


@pytest.mark.slow
def test_a_spawned_environment_steps_like_a_local_one(reactor, env):
    def make():
        import jax

        jax.config.update("jax_enable_x64", True)
        return CaseEnv(reactor, steps=50)

    envs = gymnasium.vector.AsyncVectorEnv([make], context="spawn")
    envs.reset(seed=0), env.reset(seed=0)
    np.testing.assert_allclose(envs.step(np.zeros((1, 1)))[0][0], env.step(np.zeros(1))[0])
    envs.close()
