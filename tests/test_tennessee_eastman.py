"""A short version of the experiment, on a simulator that shares no code with this project."""

import importlib
from pathlib import Path

import pytest

BASE_COST = 169.0  # $/h, at the setpoints of Downs and Vogel's base case


# A model of 8 states cannot fit the plant's 50 down to the noise, and training says so.
@pytest.mark.filterwarnings("ignore::jaxrl_mpc.LearningWarning")
@pytest.mark.slow
def test_a_short_training_lowers_the_cost_and_holds_the_product(monkeypatch):
    pytest.importorskip(
        "tep_studio", reason="NOT TESTED: Tennessee Eastman needs the extra eastman"
    )
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "experiments")
    experiment = importlib.import_module("tennessee_eastman")
    found = experiment.trial(experiment.learner, seed=0, hours=60)
    assert found["Shutdowns"] == 0 and found["Peak, kPa"] < 2850
    assert found["Settled, $/h"] < BASE_COST - 20
    assert found["Production, m³/h"] == pytest.approx(22.96, rel=0.02)
    assert 51 < found["Least G, %"] < found["Most G, %"] < 57
