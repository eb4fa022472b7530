"""The reactor's model holds the flow on its upper limit, where ∂u/∂θ is zero."""

import json
from pathlib import Path

import pytest

from jaxrl_mpc import TrainingSettings, compare, rules, train
from jaxrl_mpc.cli.app import execute

pytestmark = [pytest.mark.slow, pytest.mark.thorough]


def test_the_last_policy_closes_most_of_the_gap(reactor):
    # Two learners of this length, as below, so that both tests share compiled code.
    settings = TrainingSettings(episodes=60, steps=240, seed=1, seeds=2, keep_best=False)
    training = train(reactor, settings, rule=rules.PolicyGradient())
    gaps = compare(reactor, {"learned": training.policies}, seeds=(1, 2)).gap_closed("learned")
    assert min(gaps) > 0.8
    assert sum(record.failed_solves + record.skipped_updates for record in training.history) == 0


def test_the_command_line_can_choose_it(reactor, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrl_mpc.cases.loading._from_file", lambda *_: reactor)
    case = Path(__file__).parents[2] / "examples" / "reactor.py"
    flags = ["--rule", "policy-gradient", "--episodes", "20", "--steps", "240"]
    assert execute(["run", str(case), *flags, "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["settings"]["rule"] == "policy-gradient"
    assert summary["controllers"]["rto-rlmpc"]["gap_closed"] > 0.8
