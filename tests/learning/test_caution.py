"""A model with modifiers is right only in a steady state, so its inputs must not swing."""

from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import (
    Case,
    Input,
    Output,
    Parameter,
    Plant,
    State,
    TrainingSettings,
    compare,
    load_case,
    train,
)
from jaxrl_mpc.control.design import design_of

SULFUR_NOISE = 0.6


@pytest.fixture(scope="module")
def saddle():
    """The profit 2a − ab has a saddle. Along the limit a ≤ b it has a maximum, at a = b = 1."""
    return Case(
        name="saddle",
        sample_time=1.0,
        states=[State("excess", start=0.0)],
        inputs=[Input(name, lower=0.0, upper=3.0, start=0.5) for name in "ab"],
        outputs=[Output("reading", noise=0.01, upper=0.0)],
        dynamics=lambda x, u, d, p: (u[0] - u[1] - x) / 2,
        measure=lambda x, u, d, p: x,
        profit=lambda y, u, d: 2 * u[0] - u[0] * u[1],
    )


def test_cautious_weights_make_the_cost_convex_without_its_limit(saddle):
    """The Hessian is [[2q, 1], [1, 2q]], and the design doubles what that needs."""
    least, caution = design_of(saddle).target_weight[0], design_of(saddle).caution
    assert least < 1 < caution * least <= 2


def test_an_unstable_plant_keeps_the_light_weights_that_its_feedback_needs(saddle):
    unstable = replace(saddle, dynamics=lambda x, u, d, p: (x - u[0] + u[1]) / 2)
    assert design_of(unstable).caution == 1


def hydrotreater():
    """The model lacks the inhibition by feed, and the bed's heat follows no reaction."""

    def rates(x, u, rate, rise):
        return jnp.array(
            [(u[0] * (1000 - x[0]) - rate * x[0]) / 15_000, (u[1] + rise - x[1]) / 500]
        )

    def arrhenius(energy, x):
        return jnp.exp(energy * (1 / 618.15 - 1 / (x[1] + 273.15)))

    def plant(x, u, d, p):
        rate = 1500 * arrhenius(7000, x) / (0.4 + 0.01 * u[0])
        return rates(x, u, rate, 0.1 * u[0] * (1 - x[0] / 1000))

    return Case(
        name="hydrotreater",
        sample_time=60.0,
        states=[State("sulfur", start=35.0), State("bed", start=350.0)],
        inputs=[
            Input("feed", lower=40, upper=110, start=60.0),
            Input("inlet", lower=330, upper=375, start=345.0),
        ],
        outputs=[Output("S", noise=SULFUR_NOISE, upper=50.0), Output("T", noise=0.3, upper=372.0)],
        parameters={"k": Parameter(1600.0, 500, 4000), "rise": Parameter(5.0, 0, 15)},
        dynamics=lambda x, u, d, p: rates(x, u, p["k"] * arrhenius(9000, x), p["rise"]),
        measure=lambda x, u, d, p: x,
        profit=lambda y, u, d: u[0] * (10 - 0.02 * u[1]) - 3 * jnp.exp((y[1] - 355) / 8),
        plant=Plant(dynamics=plant),
    )


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxrl_mpc.LearningWarning")
def test_a_model_with_modifiers_stays_at_its_limit_without_swinging():
    """The plant's steady optimum earns 241.6."""
    case = hydrotreater()
    for seed in (0, 5):
        training = train(case, TrainingSettings(seed=seed, episodes=2))
        assert max(record.max_limit_violation for record in training.history) < 4 * SULFUR_NOISE
        assert training.history[-1].profit > 0.97 * 241.6
        weights = np.diag(training.policy.parameters.target_weight)
        assert np.all(weights > 0.999 * design_of(case).caution * design_of(case).target_weight)


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxrl_mpc.LearningWarning")
@pytest.mark.parametrize("without", [(), ("td-errors",)])
def test_a_model_that_lacks_a_reaction_follows_its_target_without_chattering(without):
    case = load_case(str(Path(__file__).parents[2] / "experiments" / "missing_reaction.py"))
    policy = train(case, TrainingSettings(seed=2, keep_best=False, without=without)).policy
    comparison = compare(case, {"learned": policy})
    temperature = comparison.evaluations["learned"][0].trajectory.inputs[10:, 0]
    assert np.abs(np.diff(temperature)).max() < 6  # a tenth of its range
    assert comparison.gap_closed("learned")[0] > 0.97
