"""Learning keeps a limit that the model does not see coming."""

import contextlib
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import (
    Case,
    Input,
    LearningWarning,
    Output,
    Parameter,
    Plant,
    State,
    TrainingSettings,
    compare,
    train,
    tuned_policy,
)
from jaxrl_mpc.control.observer import realigned
from jaxrl_mpc.control.policy import completed
from jaxrl_mpc.control.trust_region import TrustRegion, without_offset
from jaxrl_mpc.control.untrained import initial_policy
from jaxrl_mpc.learning.online import OnlineLearner
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.process.analysis.scales import limit_spreads
from jaxrl_mpc.rules import Rule

NOISE, LIMIT = 0.5, 80.0


@pytest.fixture(scope="module")
def kiln():
    """By the model, full fire reaches 70 °C. The plant reaches 80 °C at a fire of 0.6."""
    return Case(
        name="kiln",
        sample_time=10.0,
        states=[State("wall", "°C", start=35.0)],
        inputs=[Input("fire", lower=0.0, upper=1.0, start=0.2)],
        outputs=[Output("temperature", "°C", noise=NOISE, upper=LIMIT)],
        parameters={"gain": Parameter(50.0, 20.0, 150.0)},
        dynamics=lambda x, u, d, p: (20 + p["gain"] * u - x) / 50,
        measure=lambda x, u, d, p: x,
        profit=lambda y, u, d: y[0] - 20 * u[0],
        plant=Plant(parameters={"gain": 100.0}),
    )


def rested(model, u, row):
    region = TrustRegion.at(model, jnp.array([0.2]), applies=True)
    for _ in range(600):
        region = region.after(model, jnp.array([u]), jnp.array([row]))
    return region


@pytest.mark.parametrize("room", [0.0, 5.0, 20.0])
def test_no_step_breaks_a_limit_of_the_steepest_slope_by_more_than_the_noise(kiln, room):
    lower, upper = rested(kiln.model, 0.5, -room).bounds(kiln.model, jnp.ones(()))
    slope = 3 * limit_spreads(kiln.model)[0]
    np.testing.assert_allclose(slope * (upper - 0.5), room + 3 * NOISE, rtol=1e-4)
    np.testing.assert_allclose(lower + upper, 1.0, rtol=1e-4)


def test_a_missing_reading_leaves_the_room_as_it_was(kiln):
    region = rested(kiln.model, 0.5, -5.0)
    assert region.after(kiln.model, jnp.array([0.5]), jnp.array([jnp.nan])).rows == region.rows


def test_an_offset_of_several_steps_does_not_drag_the_target_away(kiln):
    region, offset = rested(kiln.model, 0.5, 0.0), jnp.array([0.2])
    for _ in range(300):
        target = jnp.clip(0.4, *region.bounds(kiln.model, jnp.ones(())))
        u = without_offset(target + offset, target, offset)
        region = region.after(kiln.model, u, jnp.zeros(1))
    assert target == pytest.approx(0.4)


def test_the_estimate_takes_over_what_a_dropped_modifier_explained(kiln):
    """The wall was put at 73 °C and its sensor 6 K higher, so without the modifier it is at 79."""
    new = completed(kiln.model, initial_policy(kiln))
    old = new.with_parameters(output_modifier=jnp.array([[6.0, 0.0]]))
    given = jnp.array([73.0]), jnp.array([0.6]), jnp.zeros(0)
    assert realigned(kiln.model, old, new, *given) == pytest.approx(79.0, abs=0.05)
    assert realigned(kiln.model, old, old, *given) == 73.0


def test_a_hidden_state_moves_to_its_new_rest_while_a_measured_one_stays():
    """A buffer feeds a tank. At rest it holds inflow / outlet, and the tank holds the inflow."""
    case = Case(
        name="buffer",
        sample_time=1.0,
        states=[State("buffer", start=2.0), State("tank", start=1.0)],
        inputs=[Input("inflow", lower=0.5, upper=1.5, start=1.0)],
        outputs=[Output("level", noise=0.001)],
        parameters={"outlet": Parameter(0.5, 0.2, 1.0)},
        dynamics=lambda x, u, d, p: [u[0] - p["outlet"] * x[0], p["outlet"] * x[0] - x[1]],
        measure=lambda x, u, d, p: x[1:],
        profit=lambda y, u, d: y[0] - u[0] ** 2 / 2,
    )
    old = initial_policy(case)
    new = old.with_parameters(model={"outlet": jnp.array(0.4)})
    moved = realigned(case.model, old, new, jnp.array([2.0, 1.0]), jnp.ones(1), jnp.zeros(0))
    assert moved[0] == pytest.approx(1 / 0.4, rel=0.02)
    assert moved[1] == pytest.approx(1.0, abs=0.001)


@pytest.mark.parametrize(
    ("last", "step", "over"),
    [(1.0, 199, False), (1.0, 200, True), (9.0, 200, False), (9.0, 400, True)],
)
def test_a_live_episode_does_not_end_in_the_midst_of_a_change(kiln, last, step, over):
    online = OnlineLearner(TrainingSetup.of(kiln, TrainingSettings(steps=200)), patient=True)
    online._step, online._td_errors = step, [1.0] * (step - 20) + [last] * 20
    assert online._episode_is_over() == over


@pytest.mark.slow
def test_the_learner_reaches_the_limit_without_breaking_it(kiln):
    training = train(kiln, TrainingSettings(episodes=3, steps=400))
    assert max(record.max_limit_violation for record in training.history) < 4 * NOISE
    assert training.history[-1].profit > 0.95 * (LIMIT - 20 * 0.6)
    settled = compare(kiln, {"own": training.policy}).summary()["own"]["settled_profit"]
    assert settled == pytest.approx(LIMIT - 20 * 0.6, abs=NOISE)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrl_mpc.LearningWarning")
def test_a_measured_violation_pushes_back_whatever_the_rule_has_learned(kiln):
    class Idle(Rule):
        def experience(self, learner, transition, trace):
            return transition.profit, trace

        def update(self, model, learner, experience, valid):
            return learner

    def first_episode(gain):
        settings = TrainingSettings(episodes=1, steps=300, keep_best=False)
        with pytest.warns(LearningWarning) if gain > 300 else contextlib.nullcontext() as caught:
            training = train(kiln, settings, rule=Idle(), plant={"gain": gain})
        return training.to_frame().iloc[0], " ".join(
            str(warning.message) for warning in caught or ()
        )

    inside, _ = first_episode(100.0)
    assert inside["violation.temperature upper"] < 4 * NOISE and inside["profit"] > 55
    # It rests at 90 °C, which the first reading shows at the end of the first sample.
    outside, advice = first_episode(350.0)
    assert outside["violation.temperature upper"] < 90 - LIMIT + NOISE
    assert 0 < outside["violation_samples.temperature upper"] < 20
    assert "start the plant inside the limit" in advice


def test_a_cautious_learner_keeps_most_of_its_room_unless_the_limit_has_a_price(kiln):
    policy, region = tuned_policy(kiln), rested(kiln.model, 0.5, -20.0)
    careful = region.cautious_policy(kiln.model, policy, jnp.array([-30.0])).parameters
    assert -0.8 * 20 < careful.limit_shift[0] < -0.8 * 15
    assert careful.move_weight > policy.parameters.move_weight
    for uncertainty, row, box in (1, -20, [0.47, 0.53]), (0.2, -20, [0, 1]), (1, 1, [0, 1]):
        given = policy.with_tuning(uncertainty=uncertainty), jnp.array([0.5]), None
        found = region._replace(rows=jnp.array([row])).bounds_near_target(kiln.model, *given)
        np.testing.assert_allclose(np.ravel(found), box)
    priced = replace(kiln, outputs=[replace(kiln.outputs[0], penalty=5.0)])
    assert (
        region.cautious_policy(priced.model, policy, jnp.array([-30.0])).parameters.limit_shift == 0
    )
