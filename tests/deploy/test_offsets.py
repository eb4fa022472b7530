"""A policy that does not learn, on plants that differ from its model."""

import numpy as np
import pytest

from jaxrl_mpc import Case, Controller, Input, Output, State, load_case, tuned_policy
from jaxrl_mpc.learning.excitation import Excitation

LIMIT, NOISE = 5.0, 0.02


@pytest.fixture(scope="module")
def oven():
    """More fuel earns more, until the wall is too hot. The wall's error is in no state."""
    return Case(
        name="oven",
        sample_time=1.0,
        states=[State("heat", start=3.0)],
        inputs=[Input("fuel", lower=2.0, upper=9.0, start=3.0)],
        outputs=[Output("product", noise=0.002), Output("wall", noise=NOISE, upper=LIMIT)],
        step=lambda x, u, d, p: 0.7 * x + 0.3 * u,
        measure=lambda x, u, d, p: [x[0], x[0]],
        profit=lambda y, u, d: y[0] - 0.02 * u[0] ** 2,
    )


def fire(oven, gains, by_hand=None):
    """The true wall temperatures and the decisions, with the wall's gain given for each sample."""
    controller, generator = Controller(oven, tuned_policy(oven)), np.random.default_rng(0)
    heat, fuel, walls, decisions = 3.0, 3.0, [], []
    for gain in gains:
        walls.append(gain * heat)
        measured = generator.normal([heat, walls[-1]], [0.002, NOISE])
        decisions.append(controller.step(measured, applied=[fuel]))
        fuel = by_hand or decisions[-1].inputs[0]
        heat = 0.7 * heat + 0.3 * fuel
    return np.array(walls), decisions


@pytest.mark.parametrize("gain", [1.2, 0.8])
def test_the_plant_returns_to_its_limit_from_either_side(oven, gain):
    walls, decisions = fire(oven, [1.0] * 50 + [gain] * 350)
    margin = tuned_policy(oven).tuning
    wanted = LIMIT - float(margin.back_off[0] + margin.model_margin[0])
    assert walls[-100:].mean() == pytest.approx(wanted, abs=NOISE)
    assert walls[150:].max() < LIMIT + NOISE
    assert {decision.status for decision in decisions[:50] + decisions[150:]} == {"ok"}
    # It is back inside too soon for the limit to count as exceeded.
    assert np.sum(walls > LIMIT + 3 * NOISE) < 10
    assert not any(decision.faults == {"wall": "exceeded"} for decision in decisions)


def test_the_first_reading_past_a_limit_already_moves_the_decision(oven):
    """The wall jumps by 1, which takes a cut in fuel of 0.8 at rest."""
    walls, decisions = fire(oven, [1.0] * 50 + [1.2] * 8)
    first = next(k for k in range(50, 57) if decisions[k].faults.get("wall") != "outlier")
    assert decisions[first].inputs[0] < decisions[49].inputs[0] - 0.8
    assert walls[first + 1] < walls[first] - 0.25


def test_a_limit_out_of_reach_is_a_fault_and_winds_nothing_up(oven):
    walls, decisions = fire(oven, [3.0] * 400 + [1.5] * 100)
    assert {(d.status, *d.faults.items()) for d in decisions[20:400]} == {
        ("degraded", ("wall", "exceeded"))
    }
    assert decisions[399].inputs == pytest.approx(2.0, abs=1e-3)
    assert LIMIT - 0.3 < walls[-1] < LIMIT and decisions[-1].status == "ok"


def test_advice_that_nobody_follows_does_not_drift(oven):
    _, decisions = fire(oven, [1.0] * 200, by_hand=6.0)
    assert decisions[-1].faults == {"wall": "exceeded"}
    assert decisions[-1].inputs == pytest.approx(decisions[60].inputs, abs=0.1)


@pytest.mark.slow
def test_exact_readings_of_a_shaken_plant_are_no_outliers():
    case, generator, state = load_case("lti"), np.random.default_rng(0), np.array([0.0, 0.15])
    controller, faults = Controller(case, tuned_policy(case)), set()
    for _ in range(1000):
        decision = controller.step(state)
        faults |= set(decision.faults.values())
        state = [[0.9, 0.35], [0, 1.1]] @ state + decision.inputs[0] * np.array([0.0813, 0.2])
        state[0] -= generator.uniform(0, 0.1)
    assert faults <= {"exceeded"}


def test_only_moves_in_every_direction_count_as_excitation(pair):
    def persists(inputs, disturbance=None):
        excitation = Excitation(pair.model, 300)
        for k, u in enumerate(inputs):
            excitation.add(u, [] if disturbance is None else disturbance[k])
        return excitation.persists

    steps, time = np.random.default_rng(0).uniform(1, 6, (30, 2)).repeat(10, 0), np.arange(300)
    assert persists(steps)
    assert not persists(steps[:, [0, 0]])
    assert not persists(steps, steps[:, 0])
    assert not persists(np.column_stack([steps[:, 0], 1 + time / 100]))
    assert not persists(np.column_stack([steps[:, 0], 1 + 3 * (time > 150)]))
