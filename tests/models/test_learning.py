"""Learning on a reactor with a level that has no loop, dead times, a lab and an unknown feed."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import (
    Case,
    Disturbance,
    Input,
    Output,
    Parameter,
    Plant,
    State,
    TrainingSettings,
    train,
)


def dynamics(x, u, d, p):
    (a, b, _), dilution = x, u[0] / 100
    forming = p["forming"] * a
    return jnp.array(
        [
            dilution * (d[0] - a) - forming,
            forming - (dilution + p["decay"]) * b,
            (u[0] - u[1]) / 400,
        ]
    )


CASE = Case(
    name="late",
    sample_time=10.0,
    states=[State("a", start=0.7), State("b", start=0.2), State("level", start=1.0)],
    inputs=[
        Input("flow", lower=0.5, upper=6, start=1.0, delay=24.0),
        Input("drain", lower=0.0, upper=7, start=2.0),
    ],
    disturbances=[Disturbance("feed", start=1.0, lower=0.9, upper=1.1, measured=False)],
    outputs=[
        Output("a_out", noise=0.003, delay=7.0),
        Output("b_out", noise=0.003, every=60.0, delay=50.0),
        Output("height", noise=0.005, lower=0.5, upper=1.5),
    ],
    parameters={"forming": Parameter(0.03, 0.005, 0.06), "decay": Parameter(0.004, 0.001, 0.02)},
    dynamics=dynamics,
    measure=lambda x, u, d, p: x,
    profit=lambda y, u, d: u[0] * (y[1] - 0.2),
    plant=Plant(parameters={"forming": 0.02, "decay": 0.008}),
    scenario=np.repeat([[1.0], [1.08]], 100, axis=0),
)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_learner_finds_the_parameters_and_is_seen_to_beat_its_start():
    records = []
    policy = train(CASE, TrainingSettings(episodes=2), on_episode=records.append).policy
    assert policy.parameters.model["forming"] == pytest.approx(0.02, rel=0.05)
    assert policy.parameters.model["decay"] == pytest.approx(0.008, rel=0.15)
    assert not np.any(policy.parameters.state_modifier[3:])  # the flow's past
    for record in records:
        assert (record.failed_solves, record.skipped_updates) == (0, 0)
        assert record.max_limit_violation == 0
        assert record.measured_worth == pytest.approx(record.profit, rel=0.1)
