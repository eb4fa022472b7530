"""The classical methods, trained and compared as a researcher would use them."""

from dataclasses import replace

import numpy as np
import pytest

from jaxrl_mpc import (
    Case,
    Disturbance,
    Input,
    Output,
    Plant,
    State,
    TrainingSettings,
    baselines,
    compare,
    evaluate,
    train,
    tuned_policy,
)

METHODS = [
    pytest.param(baselines.ModifierAdaptation(), marks=pytest.mark.slow),
    pytest.param(baselines.ParameterEstimation(), marks=pytest.mark.slow),
    baselines.Combined(),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_baselines_close_most_of_the_gap(reactor, method):
    trained = method.train(reactor, episodes=20, steps=120)
    assert len(trained.profits) == 20 and trained.training.failed_solves == 0
    assert trained.training.max_input_violation == 0
    figures = compare(reactor, {"classical": trained, "tuned": tuned_policy(reactor)}).summary()
    assert figures["classical"]["gap_closed"] > 0.7 > figures["tuned"]["gap_closed"]
    assert figures["classical"]["profit"] == trained.evaluate().profit

    theta = trained.policy.parameters
    estimates = isinstance(method, baselines.ParameterEstimation | baselines.Combined)
    modifies = not isinstance(method, baselines.ParameterEstimation)
    expected = [0.01, 0.004] if estimates else [0.02, 0.002]
    np.testing.assert_allclose([theta.model["forming"], theta.model["decay"]], expected, rtol=0.1)
    assert theta.profit_gradient.any() == modifies


@pytest.mark.slow
def test_a_quadratic_through_the_visited_points_finds_a_steady_plants_optimum(reactor):
    steady = replace(reactor, disturbances=[Disturbance("feed", start=1.0)])
    trained = baselines.QuadraticAdaptation().train(steady, episodes=10, steps=240)
    assert compare(steady, {"own": trained}).gap_closed("own")[0] > 0.9


@pytest.mark.slow
def test_a_baseline_runs_under_the_learners_enmpc(reactor):
    method = baselines.ModifierAdaptation()
    trained = method.train(reactor, episodes=20, steps=120, policy=tuned_policy(reactor))
    run = trained.evaluate()
    assert run.solves == 2 * len(run.trajectory.profit) and run.failed_solves == 0
    assert compare(reactor, {"classical": trained}).gap_closed("classical")[0] > 0.7


@pytest.mark.slow
def test_the_enmpc_of_a_baseline_gets_the_forecasts():
    case = Case(
        name="tank",
        sample_time=1.0,
        states=[State("x", start=0.5)],
        inputs=[Input("u", lower=0, upper=2, start=0.5)],
        disturbances=[Disturbance("price", start=1.0, lower=1.0, upper=3.0, forecast=True)],
        outputs=[Output("y", noise=0.01)],
        step=lambda x, u, d, p: 0.5 * (x + u),
        measure=lambda x, u, d, p: x,
        profit=lambda y, u, d: d[0] * y[0] - u[0] ** 2,
        plant=Plant(),
        scenario=np.repeat([[1.0], [3.0]], 20, axis=0),
    )
    # Five samples complete no round of probes, so the policy stays as it is.
    method = baselines.ModifierAdaptation()
    trained = method.train(case, episodes=1, steps=5, policy=tuned_policy(case))
    inputs = trained.evaluate().trajectory.inputs
    np.testing.assert_allclose(inputs, evaluate(case, trained.policy).trajectory.inputs, atol=1e-5)
    assert inputs[19] > inputs[0] + 0.1  # It acts before the price rises.


@pytest.mark.slow
def test_a_baseline_is_a_rule_like_any_other(reactor):
    # A round of probes takes 60 samples, so it goes on from one episode into the next.
    settings = TrainingSettings(episodes=8, steps=280, keep_best=False)
    policy = train(reactor, settings, rule=baselines.Combined()).policy
    theta = policy.parameters
    found = [theta.model["forming"], theta.model["decay"]]
    np.testing.assert_allclose(found, [0.01, 0.004], rtol=0.1)
    assert theta.profit_gradient.any()
    assert compare(reactor, {"own": policy}).gap_closed("own")[0] > 0.7
    with pytest.raises(ValueError, match="Combined takes no step_sizes"):
        train(reactor, TrainingSettings(step_sizes={"model": 1}), rule=baselines.Combined())
