"""Each part of the default rule alone, on made-up evidence, against a closed form."""

import dataclasses
import typing

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar

from jaxrl_mpc import (
    Case,
    Disturbance,
    Input,
    Output,
    Parameter,
    State,
    TrainingSettings,
    tuned_policy,
)
from jaxrl_mpc.control.design import design_of, probing_budget
from jaxrl_mpc.control.loop import SolveCounts
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.learning.rules import back_off, identification, stopping
from jaxrl_mpc.learning.rules.probing import Targets
from jaxrl_mpc.learning.rules.temporal_difference import TDErrors
from jaxrl_mpc.learning.settings import Ingredient
from jaxrl_mpc.rl.moments import Moments, Noise
from jaxrl_mpc.rules import PredictionError, ProbingPlan, QLearning

EVERY = np.ones(10, bool)


@pytest.fixture(scope="module")
def tank():
    return Case(
        name="tank",
        sample_time=1.0,
        states=[State("x", start=0.5)],
        inputs=[Input("u", lower=0, upper=2, start=0.5)],
        outputs=[Output("y", noise=0.01), Output("level", noise=0, upper=0.8, penalty=10.0)],
        parameters={"gain": Parameter(1.0, 0.0, 4.0)},
        step=lambda x, u, d, p: (x + p["gain"] * u) / 2,
        measure=lambda x, u, d, p: jnp.append(x, x),
        profit=lambda y, u, d: 2 * y[0] - u[0] ** 2,
    ).model


def moments_of(instruments, errors, slopes):
    none = Moments.none(instruments.shape[1], slopes.shape[1])
    return none.adding(
        instruments[:, None], errors[:, None], slopes[:, None], np.ones((len(errors), 1))
    )


@pytest.mark.parametrize("seed", range(3))
def test_moments_give_the_instrumental_estimate_where_least_squares_is_biased(seed):
    generator, truth = np.random.default_rng(seed), np.array([1.0, -2.0])
    probes, shared = generator.normal(size=(2, 20_000, 2))
    slopes = probes + shared
    errors = shared.sum(1) - slopes @ truth
    hessian, gradient = moments_of(probes, errors, slopes).information()
    found = -np.linalg.solve(hessian, gradient)
    np.testing.assert_allclose(found, -np.linalg.solve(probes.T @ slopes, probes.T @ errors), 1e-6)
    np.testing.assert_allclose(found, truth, atol=0.05)
    assert np.abs(np.linalg.lstsq(slopes, -errors)[0] - truth).min() > 0.4


@pytest.mark.parametrize("seed", range(3))
def test_drift_adds_to_the_covariance_and_keeps_the_estimate(seed):
    generator, deviation = np.random.default_rng(seed), np.array([0.3, 0.0, 0.05])
    probes, slopes = generator.normal(size=(2, 50, 3))
    moments = moments_of(probes, generator.normal(size=50), slopes + probes)
    before, after = moments.information(), moments.drifted(deviation).information()
    wanted = np.linalg.inv(before.hessian) + np.diag(deviation**2)
    np.testing.assert_allclose(np.linalg.inv(after.hessian), wanted, atol=1e-7)
    np.testing.assert_allclose(np.linalg.solve(*after), np.linalg.solve(*before), atol=1e-7)


def test_a_lasting_misfit_weighs_as_one_observation():
    """The long-run variance of an AR(1) process is (1 + a) / (1 − a) times its variance."""
    generator, pole, rows = np.random.default_rng(0), 0.9, [np.zeros(2)]
    for news in generator.normal(size=(30_000, 2)):
        rows.append(np.array([0.0, pole]) * rows[-1] + news * [3.0, np.sqrt(1 - pole**2)])

    def take(noise, batch):
        return noise.updated(batch, np.ones((10, 2), bool), batch=10, hold=200, stride=1)

    weights = jax.lax.scan(take, Noise.none(2), np.reshape(rows[1:], (-1, 10, 2)))[1]
    np.testing.assert_allclose(np.mean(1 / weights, axis=(0, 1)), [9, 19], rtol=0.35)


def td_errors_of(errors, gradient, measured, predicted, multiplier=0.0):
    still, limits = jnp.full((10, 1), 0.5), jnp.ones((10, 1))
    counts = SolveCounts(*jnp.zeros((4, 10), int))
    given = measured * limits, predicted * limits, multiplier * limits, errors[:, 0], counts
    return TDErrors(errors, gradient, -gradient, still, still, *given)


@pytest.mark.parametrize("multiplier", [0.5, 2.0])
def test_the_back_off_is_the_quantile_at_which_penalty_and_multiplier_balance(tank, multiplier):
    policy = tuned_policy(tank).with_tuning(uncertainty=0.0, back_off=np.zeros(1))

    def take(carry, shocks):
        shift, scatter = carry
        td = td_errors_of(
            jnp.zeros((10, 2)), jnp.zeros(1), shift[None] + shocks, shift[None], multiplier
        )
        slope, scatter = back_off.shift_direction(tank, policy, scatter, td, EVERY, 10)
        return (back_off.allowed_shift(tank, policy, scatter, shift - 0.02 * slope), scatter), shift

    shocks = np.random.default_rng(0).uniform(-0.1, 0.1, (4000, 10, 1))
    shifts = jax.lax.scan(take, (jnp.zeros(1), back_off.Scatter.none(1)), shocks)[1]
    assert shifts[1000:].mean() == pytest.approx(0.2 * multiplier / 10 - 0.1, abs=0.002)


def after_a_tilted_profit(model, rule, group, tilt=0.4):
    """The plant earns `tilt` more per unit of the input than the model says."""
    learner, unknowns = TrainingSetup.of(model, rule=rule).start(), rule._unknowns(model)
    coordinates, probes = unknowns.coordinates, np.resize([0.2, -0.2], 10)
    column = coordinates.within(group) * coordinates.scale
    gradient = np.stack([-probes[:, None] * column[None], np.zeros((10, column.size))], axis=1)
    errors = np.column_stack([-tilt * probes, np.zeros(10)])
    learner = jax.jit(rule.update, static_argnums=0)(
        model, learner, td_errors_of(errors, gradient, -1.0, -1.0), EVERY
    )
    still = jax.tree.map(lambda x: np.zeros((1, 1, *x.shape)), learner.policy.parameters.groups())
    ended = rule.slow_step(model, learner, Targets(still, np.ones((1, 1, 1))))[0]
    return (getattr(state.policy.parameters, group)[0] for state in (learner, ended))


def test_the_rtos_modifiers_move_between_episodes_by_the_slow_optimizer(tank):
    rule = QLearning(groups=("profit_gradient",), slow=optax.sgd(0.25))
    within, after = after_a_tilted_profit(tank, rule, "profit_gradient")
    assert within == 0 and after == pytest.approx(0.25 * 0.4, rel=0.25)
    by_adam = dataclasses.replace(rule, slow=optax.adam(0.01))
    # Adam's first step has the size of its rate, here in units of the modifier's scale.
    scale = rule._unknowns(tank).coordinates.scale[0]
    assert list(after_a_tilted_profit(tank, by_adam, "profit_gradient"))[1] == pytest.approx(
        0.01 * scale, rel=1e-4
    )


def test_the_enmpcs_parameters_move_within_an_episode_by_the_fast_optimizer(tank):
    rule = QLearning(groups=("target_offset",), fast=optax.adam(0.01))
    within, _ = after_a_tilted_profit(tank, rule, "target_offset")
    assert within == pytest.approx(0.01 * 0.1 * 2, rel=1e-4)


def test_a_skipped_td_error_changes_nothing(tank):
    rule = QLearning()
    learner, size = TrainingSetup.of(tank, rule=rule).start(), rule._unknowns(tank).coordinates.size
    skipped = td_errors_of(jnp.zeros((10, 2)), jnp.zeros((10, 2, size)), 0.0, 0.0)
    skipped = skipped._replace(td_error=jnp.full(10, jnp.nan))
    assert jax.vmap(rule.usable)(skipped).all()
    jax.tree.map(np.testing.assert_array_equal, rule.update(tank, learner, skipped, EVERY), learner)


def test_identification_is_ridge_regression(tank):
    rule = identification.Identification((PredictionError(("model",)),))
    learner, generator = TrainingSetup.of(tank, rule=rule).start(), np.random.default_rng(0)
    rows, errors = 3 * generator.normal(size=(10, 2, 1)), generator.uniform(-1, 1, (10, 2))
    experience = identification._Experience(errors, rows, 0 * errors)
    gain = jax.jit(rule.update, static_argnums=0)(
        tank, learner, experience, EVERY
    ).policy.parameters.model["gain"]
    step = -rows.ravel() @ errors.ravel() / (np.sum(rows**2) + 1)
    assert gain == pytest.approx(1 + step * tank.model_parameters.scale["gain"], rel=1e-9)


@pytest.mark.parametrize("payback", [1e3, 1e5])
def test_the_probing_budget_minimizes_cost_and_later_loss(tank, payback):
    noise = design_of(tank).profit_noise
    best = minimize_scalar(lambda cost: cost + payback * noise**2 / (4 * cost), bounds=(1e-3, 1e3))
    assert probing_budget(noise, payback) == pytest.approx(best.x, rel=1e-4)
    plan = TrainingSetup.of(tank, TrainingSettings(payback=payback)).algorithm.rule.probing
    assert plan == ProbingPlan(payback)


def test_a_probe_is_zero_once_the_regret_is_tolerable_and_grows_with_the_payback_time(tank):
    targets, probes = Targets(None, np.ones((1, 1, 1))), []
    for plan in (ProbingPlan(1e3), ProbingPlan(1e4)):
        tolerable = plan.tolerable_regret(tank)
        assert plan.next_probe(tank, targets, np.array([0.9 * tolerable]), tolerable, 1200) == 0
        probes.append(plan.next_probe(tank, targets, np.array([1e3]), tolerable, 1200)[0])
    # The budget grows with the root of the time, and a probe with the root of the budget.
    assert probes[1] / probes[0] == pytest.approx(10**0.25, rel=1e-3)


def test_probes_grow_with_the_drift_of_an_unmeasured_disturbance():
    """The profit follows the disturbance at once, so the drift acts as noise of drift·hold/π."""

    def case(measured):
        return Case(
            name="leak",
            sample_time=1.0,
            states=[State("level", start=1.0)],
            inputs=[Input("flow", lower=0.0, upper=2.0, start=1.0)],
            disturbances=[
                Disturbance("leak", start=0.0, measured=measured, drift=None if measured else 0.005)
            ],
            outputs=[Output("product", noise=0.01)],
            step=lambda x, u, d, p: (x + u) / 2,
            measure=lambda x, u, d, p: x - d,
            profit=lambda y, u, d: y[0] - u[0] ** 2 / 4,
        )

    known, hidden = case(True), case(False)
    noise = np.hypot(0.01, 0.005 * design_of(hidden).hold / np.pi)
    probes = [ProbingPlan(1e5).first_probe(given.model)[0] for given in (known, hidden)]
    assert probes[1] / probes[0] == pytest.approx((noise / 0.01) ** 0.5, rel=1e-3)


def test_the_gains_are_frozen_if_the_plant_cannot_settle_between_probes(tank):
    hold = design_of(tank).hold
    for given, is_learned in ((hold, True), (hold - 1, False)):
        learnable = TrainingSetup.of(tank, TrainingSettings(hold=given)).start().learnable
        assert learnable["state_gain"] == learnable["output_gain"] == is_learned
        assert learnable["state_modifier"]


def test_a_rule_finds_the_design_on_its_model(tank):
    model = TrainingSetup.of(dataclasses.replace(tank)).algorithm.agent.model
    assert model.design.hold == design_of(tank).hold


def test_learning_stops_when_converged_or_after_ten_episodes():
    calm = {"age": 2.0, "episodes": 2.0, "gain": 0.5, "tolerable": 1.0, "uncertainty": 0.0}
    calm |= {"resized": np.False_, "probe": np.zeros(2)}
    assert stopping.has_settled(**calm)
    for unrest in (
        {"gain": 2.0},
        {"uncertainty": 0.1},
        {"resized": np.True_},
        {"probe": np.eye(2)[0]},
    ):
        assert not stopping.has_settled(**calm | unrest)
        assert stopping.has_settled(**calm | unrest | {"episodes": 10.0})


def test_only_the_default_rule_takes_a_payback_time(tank):
    with pytest.raises(ValueError, match="QLearning has no probing plan"):
        TrainingSetup.of(tank, TrainingSettings(rule="q-learning", payback=10))
    with pytest.raises(ValueError, match="positive number"):
        ProbingPlan(0)


def test_the_gains_are_polynomials_in_the_distance_from_rest(tank):
    policy = tuned_policy(tank).with_parameters(
        state_gain=np.array([[0.1]]), output_gain=np.array([[0.2, -3.0], [0.0, 0.0]])
    )
    predictor, x, u = Predictor(tank, policy, np.zeros(0)), jnp.array([0.9]), jnp.array([1.0])
    assert predictor.step(x, u)[0] == pytest.approx(0.95 + 0.1 * 0.4)
    np.testing.assert_allclose(predictor.outputs(x, u), [0.9 + 0.2 * 0.4 - 3 * 0.4**2, 0.9])


def test_small_steps_leave_what_q_learning_knows(tank):
    """A linearization's error is of second order, so its variance is of fourth."""
    rule = QLearning(groups=("model",))
    learner = TrainingSetup.of(tank, rule=rule).start()
    known = Moments(jnp.zeros(2), 1e4 * jnp.eye(2), 1e4 * jnp.eye(2))
    learner = learner._replace(memory=learner.memory._replace(moments=known))

    def variance_after(step):
        moved = learner.with_parameters(model={"gain": 1 + 2 * jnp.asarray(step)})
        return 1 / rule._relinearized(tank, moved).memory.moments.information().hessian[0, 0]

    added = [variance_after(step) - 1e-4 for step in (0.05, 0.1)]
    assert added[1] / added[0] == pytest.approx(2**4, rel=1e-3)


def test_each_ablation_changes_the_default_rule_and_freezing_does_not(reactor):
    def composition(*without, **settings):
        setup = TrainingSetup.of(reactor, TrainingSettings(without=without, **settings))
        return setup.algorithm, bool(setup.start().policy.coupled)

    found = {name: composition(name) for name in typing.get_args(Ingredient)}
    assert len({composition(), *found.values()}) == 1 + len(found)
    assert composition(frozen=("state_modifier", "output_modifier")) == composition()
    assert type(found["output-residuals"][0].rule) is QLearning
    for name in ("same-disturbance", "residual-gradient"):
        assert found[name][0].rule.residuals[0].without == (name,)
    with pytest.raises(ValueError, match="cannot also do without td-errors"):
        composition("output-residuals", "td-errors")
