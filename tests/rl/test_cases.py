"""Cases in `rl`: traced step sizes and plant parameters, random plants, and learned costs."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxrl_mpc import (
    Case,
    Input,
    Output,
    Parameter,
    Plant,
    State,
    TrainingSettings,
    evaluate,
    initial_policy,
    load_policy,
    rl,
    save_policy,
    train,
    tuned_policy,
)
from jaxrl_mpc.gym import CaseEnv
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.learning.sweep import SweepTrainer
from jaxrl_mpc.rules import LeastSquares, QLearning
from jaxrl_mpc.storage import checkpoints
from jaxrl_mpc.storage.history import History

pytestmark = pytest.mark.filterwarnings("ignore::jaxrl_mpc.LearningWarning")

# At rest y = gain·u + bias, so the best input is the gain.
TANK = Case(
    name="tank",
    sample_time=1.0,
    states=[State("x", start=0.5)],
    inputs=[Input("u", lower=0, upper=2, start=0.5)],
    outputs=[Output("y", noise=0.01)],
    parameters={"gain": Parameter(1.0, 0.5, 2.0), "bias": Parameter(0.0, -0.5, 0.5)},
    step=lambda x, u, d, p: 0.5 * (x + p["gain"] * u + p["bias"]),
    measure=lambda x, u, d, p: x,
    profit=lambda y, u, d: 2 * y[0] - u[0] ** 2,
    plant=Plant(parameters={"gain": 1.3}),
)


def settings(**given):
    fixed = {"episodes": 3, "steps": 120, "early_stopping": False, "keep_best": False}
    return TrainingSettings(**fixed | {"step_sizes": {"model": 1.0}} | given)


def learned(case=TANK, plant=None, **given):
    return train(case, settings(**given), plant=plant).policy.parameters.model


@pytest.mark.slow
def test_step_sizes_and_true_parameters_compile_nothing(caplog):
    assert learned()["gain"] == pytest.approx(1.3, abs=0.02)
    with jax.log_compiles():
        assert learned(plant={"gain": 0.8})["gain"] == pytest.approx(0.8, abs=0.02)
        assert learned(step_sizes={"model": 0.0}, exploration=0.5)["gain"] == 1
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


@pytest.mark.slow
def test_a_case_with_other_true_parameters_shares_the_programs(monkeypatch):
    expected = learned(plant={"gain": 1.6})
    monkeypatch.setattr("jaxrl_mpc.rl.loop.run_samples", None)  # A new trace would fail.
    assert learned(replace(TANK, plant=Plant(parameters={"gain": 1.6}))) == expected


def test_a_case_whose_data_changed_in_place_shares_nothing():
    from jaxrl_mpc.process.analysis.sharing import equivalent_case

    price = [2.0]
    first = replace(TANK, profit=lambda y, u, d: price[0] * y[0] - u[0] ** 2)
    assert equivalent_case(first) is first is equivalent_case(replace(first, plant=Plant()))
    price[0] = 3.0
    assert equivalent_case(replace(first, plant=Plant())) is not first


@pytest.mark.slow
def test_a_member_of_a_sweep_equals_its_own_training():
    sweep = {"plant.gain": [0.8, 1.5], "step_sizes.model": [0.1, 1.0], "exploration": [0.5]}
    trainer = SweepTrainer(TANK, settings(seeds=2), sweep)
    state = trainer.start()
    while not trainer.finished(state):
        state, _ = trainer.advance(state)
    found = trainer.policies(state)["plant.gain=1.5 step_sizes.model=0.1 exploration=0.5"][1]
    alone = learned(plant={"gain": 1.5}, step_sizes={"model": 0.1}, exploration=0.5, seed=1)
    assert found.parameters.model == alone and len(trainer.results(state)) == 8


@pytest.mark.slow
def test_a_case_trains_under_vmap_over_true_parameters_and_step_sizes():
    def run(gain, size):
        rule = LeastSquares(optimizers={"gain": size})
        agent, env, policy = rl.from_case(
            TANK, TrainingSettings(steps=120), rule=rule, plant={"gain": gain}
        )
        return rl.train(agent, env, policy, jax.random.key(0), episodes=4, steps=120)

    policies, log = jax.jit(jax.vmap(run))(jnp.array([0.8, 1.5, 1.5]), jnp.array([1.0, 0.7, 0.0]))
    np.testing.assert_allclose(policies.parameters.model["gain"], [0.8, 1.5, 1.0], atol=0.03)
    np.testing.assert_allclose(log.cost[:2, -1].mean(axis=1), [-(0.8**2), -(1.5**2)], atol=0.05)
    assert log.td_error.shape == (3, 4, 120) and not log.failed_solves.any()
    second = jax.tree.map(lambda leaf: leaf[1], policies)
    assert evaluate(
        replace(TANK, plant=Plant(parameters={"gain": 1.5})), second
    ).settled_profit == pytest.approx(1.5**2, abs=0.005)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_random_plant_is_drawn_for_each_episode_and_judged_at_its_mean():
    plant = Plant(parameters=lambda key: {"gain": jax.random.uniform(key, minval=0.8, maxval=1.6)})
    case = replace(TANK, plant=plant)
    history = train(
        case,
        settings(
            episodes=6, step_sizes={"model": 0.0}, frozen=["state_modifier", "output_modifier"]
        ),
    ).history
    assert np.ptp([record.profit for record in history]) > 0.3
    assert evaluate(case, tuned_policy(case)).settled_profit == pytest.approx(2 * 1.2 - 1, abs=0.05)


def test_a_random_plant_is_drawn_at_each_reset_of_a_gymnasium_environment():
    plant = Plant(parameters=lambda key: {"gain": jax.random.uniform(key, minval=0.8, maxval=1.6)})
    env = CaseEnv(replace(TANK, plant=plant))
    gains = [env.reset(seed=seed)[0][0] / 0.5 for seed in range(60)]
    assert 0.7 < min(gains) < 0.9 and 1.5 < max(gains) < 1.7


@pytest.mark.slow
def test_a_random_plant_in_the_pure_environment():
    plant = Plant(parameters=lambda key: {"gain": jax.random.uniform(key, minval=0.8, maxval=1.6)})
    _, env, _ = rl.from_case(replace(TANK, plant=plant), plant={"bias": 0.1})

    def cost_at_rest(key):
        state = env.reset(key)
        return state.values["gain"], env.step(key, state, jnp.array([0.5]))[1]

    gains, costs = jax.jit(jax.vmap(cost_at_rest))(jax.random.split(jax.random.key(0), 200))
    assert 0.8 <= gains.min() < 0.85 and 1.55 < gains.max() <= 1.6
    np.testing.assert_allclose(costs, 0.25 - 2 * (0.5 * gains + 0.1), atol=1e-6)


@pytest.mark.slow
def test_one_parameter_freezes_by_its_name():
    found = learned(plant={"bias": 0.2}, frozen=["gain"])
    assert found["gain"] == 1 and found["bias"] > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("rule", [None, pytest.param(QLearning(), marks=pytest.mark.thorough)])
def test_td_errors_teach_a_stage_cost_and_a_terminal_cost(rule):
    """The plant has neither cost and the model is exact, so the best values are zero."""
    case = replace(
        TANK,
        plant=Plant(),
        parameters={"price": Parameter(0.6, -2.0, 2.0), "slope": Parameter(1.5, -4.0, 4.0)},
        step=lambda x, u, d, p: 0.5 * (x + u),
        stage_cost=lambda x, u, d, p: p["price"] * u[0],
        terminal_cost=lambda x, d, p: p["slope"] * x[0],
    )
    policy = train(case, settings(episodes=20, horizon=1, step_sizes={}), rule=rule).policy
    assert evaluate(case, tuned_policy(case, horizon=1)).settled_profit < 0.8
    assert evaluate(case, policy).settled_profit == pytest.approx(1, abs=0.005)
    assert abs(policy.parameters.model["slope"]) < 0.2


def test_a_checkpoint_from_before_terminal_costs_were_learned_resumes(monkeypatch):
    slope = {"slope": Parameter(1.0, -4.0, 4.0)}
    case = replace(
        TANK,
        parameters={**TANK.parameters, **slope},
        terminal_cost=lambda x, d, p: p["slope"] * x[0],
    )
    start = TrainingSetup.of(case).start()
    memory = start.memory._replace(q_learning=start.memory.q_learning._replace(costs=None))
    earlier = start._replace(memory=memory, episode=np.array(3))
    monkeypatch.setattr(checkpoints, "FORMAT_VERSION", 3)
    content = checkpoints.encode(checkpoints.Checkpoint(earlier, History()))
    resumed = checkpoints.decode("a checkpoint", content, start).state
    assert resumed.episode == 3 and eqx.tree_equal(resumed.memory, start.memory)


def test_a_network_comes_back_as_the_module_that_went_in(tmp_path):
    net, other = (eqx.nn.MLP(1, "scalar", 3, 1, jnp.tanh, key=jax.random.key(n)) for n in (0, 1))
    case = replace(
        TANK, parameters={**TANK.parameters, "net": net}, terminal_cost=lambda x, d, p: p["net"](x)
    )
    policy = initial_policy(case)
    assert eqx.tree_equal(policy.parameters.model["net"], net)
    policy = policy.with_parameters(model={**policy.parameters.model, "net": other})
    save_policy(tmp_path / "policy.json", case, jax.jit(lambda same: same)(policy))
    loaded = load_policy(tmp_path / "policy.json", case)
    assert eqx.tree_equal(loaded.parameters.model["net"], other)
    assert jax.tree.structure(loaded) == jax.tree.structure(policy)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"optimizers": {"gian": 0.1}}, "'gian', nor is it a parameter"),
        ({"optimizers": {"gain": optax.polyak_sgd()}}, "model.gain needs more than a gradient"),
        ({"optimizers": {"model": optax.lbfgs()}}, "for model needs more than a gradient"),
        ({"optimizers": {"model": optax.noisy_sgd(0.1, key=0)}}, "for model keeps a random key"),
        ({"rule": QLearning(optimizers={"gian": 0.1})}, "'gian', nor is it a parameter"),
        ({"settings": TrainingSettings(frozen=["gian"])}, "'gian', nor is it a parameter"),
    ],
)
def test_what_cannot_learn_is_refused_by_name(given, complaint):
    with pytest.raises(ValueError, match=complaint):
        TrainingSetup.of(TANK, **given).start()
