"""Runs of 4 episodes that release 0.1.0 began: as killed after the second, and as it ended them."""

import json
import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxrl_mpc import initial_policy, load_policy
from jaxrl_mpc.cases import loading

pytestmark = pytest.mark.slow
RELEASE = Path(__file__).parents[1] / "release"
POLICIES = ("policy.json", "policies/rlmpc-seed0.json")


@pytest.fixture
def resume(cli, reactor, monkeypatch):
    # The run knows its case by the release's file. The same equations share compiled code.
    monkeypatch.setattr(loading, "_from_file", lambda *_: reactor)

    def call(preset, *stages):
        for stage in stages:
            shutil.copytree(RELEASE / preset / stage, "out", dirs_exist_ok=True)
        return cli("run", f"{RELEASE / 'reactor.py'}:case", "--out", "out", "--resume")

    return call


def released_episodes(preset, stage):
    with zipfile.ZipFile(RELEASE / preset / stage / "checkpoints" / "latest.zip") as archive:
        return pd.read_csv(archive.open("episodes.csv"))


def controllers(folder):
    return json.loads(Path(folder, "summary.json").read_text())["controllers"]


def test_a_killed_default_run_goes_on_from_what_it_had_learned(resume, reactor):
    assert "resuming after episode 2" in resume("default", "killed").err
    before, episodes = released_episodes("default", "killed"), pd.read_csv("out/episodes.csv")
    pd.testing.assert_frame_equal(episodes.loc[: len(before) - 1, before.columns], before)
    assert episodes["episode"].max() > 2 and not episodes["failed_solves"].any()
    assert controllers("out")["rto-rlmpc"]["gap_closed"] > 0.99
    model = load_policy("out/policy.json", reactor).parameters.model
    np.testing.assert_allclose([model["forming"], model["decay"]], [0.01, 0.004], rtol=0.05)


def test_a_killed_paper_run_ends_with_the_releases_numbers(resume):
    assert "resuming after episode 2" in resume("paper", "killed").err
    expected = released_episodes("paper", "done").drop(columns="iterations")
    found = pd.read_csv("out/episodes.csv")[expected.columns]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-8)
    for name, figures in controllers(RELEASE / "paper" / "done").items():
        tolerance = 1e-3 if name == "oracle" else 1e-6
        assert controllers("out")[name]["profit"] == pytest.approx(figures["profit"], rel=tolerance)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_finished_run_keeps_its_policies(resume, preset):
    assert "resuming after episode 4" in resume(preset, "killed", "done").err
    for file in POLICIES:
        assert Path("out", file).read_text() == (RELEASE / preset / "done" / file).read_text()


def test_a_rule_that_loses_profit_gets_the_start_back_and_says_so(cli, reactor, case_name):
    Path("s.toml").write_text("[training]\nkeep_best = true\n")
    flags = ("--preset", "paper", "--episodes", 2, "--steps", 120, "--config", "s.toml")
    assert "This is the untrained policy" in cli("run", case_name, *flags, "--out", "out").err
    first = json.loads(Path("out/summary.json").read_text())["verdicts"][0]
    assert first.startswith("rto-rlmpc, seed 0: no learned policy beat")
    saved = load_policy("out/policy.json", reactor)
    jax.tree.map(np.testing.assert_array_equal, saved, initial_policy(reactor))
