"""The commands on the reactor, whose steady state has a closed form."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from jaxrl_mpc import evaluate, initial_policy, load_policy, save_policy
from jaxrl_mpc.cli.evaluate import policy_names
from jaxrl_mpc.control import gradient_check
from jaxrl_mpc.solver.derivatives.gradient_check import GradientReport, GroupCheck

FORMING, DECAY = 0.01, 0.004


def strict_json(path):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


@pytest.fixture
def plant_log(cli, case_name):
    """A noisy log of the plant, made with `simulate`."""
    generator = np.random.default_rng(0)
    log = pd.DataFrame(
        {
            "time": 30 * np.arange(160),
            "flow": generator.uniform(40, 180, 20).repeat(8),
            "feed": generator.uniform(0.8, 1.2, 8).repeat(20),
        }
    )
    log.to_csv("moves.csv", index=False)
    cli("simulate", case_name, "--log", "moves.csv", "--out", "outputs.csv")
    outputs = pd.read_csv("outputs.csv").drop(columns="time")
    log.join(outputs + generator.normal(0, 0.005, outputs.shape)).to_csv("log.csv", index=False)
    return "log.csv"


def test_run_trains_compares_and_resumes(cli, reactor, case_name, results, interrupted):
    run = ("run", case_name, "--episodes", 5, "--steps", 120)
    shown = cli(*run, "--out", "out")
    summary, episodes = strict_json("out/summary.json"), pd.read_csv("out/episodes.csv")
    controllers = summary["controllers"]
    assert (summary["format_version"], summary["case"]) == (1, "reactor")
    assert list(controllers) == ["nominal", "rlmpc", "rto-rlmpc", "oracle"]
    assert [line.split()[0] for line in shown.out.splitlines()[1:]] == list(controllers)
    assert shown.err.splitlines()[-4:] == summary["verdict"]
    assert "more than nominal" in summary["verdict"][1] and " rlmpc," not in shown.err
    learned = controllers["rto-rlmpc"]
    assert learned["gap_closed"] > 0.9 and learned["max_input_violation"] <= 1e-9
    assert learned["failed_solves"] == 0
    rewards = episodes[episodes["controller"] == "rlmpc"]["policy_worth"].to_numpy()
    assert summary["training"]["episodes"] == len(episodes) - len(rewards) == 5
    assert len(rewards) < 5 and rewards[-1] < rewards[:-1].max() + 0.01  # It has stopped rising.
    assert summary["training"]["solves"] == episodes["solves"].sum() > 0
    for name, file in ("rto-rlmpc", "policy.json"), ("rlmpc", "policies/rlmpc-seed0.json"):
        policy = load_policy(f"out/{file}", reactor)
        assert evaluate(reactor, policy).profit == controllers[name]["profit"]
        assert policy.parameters.model["forming"] == pytest.approx(FORMING, rel=0.1)
    assert f"{learned['profit']:#.7g}" in Path("out/report.html").read_text(encoding="utf-8")

    with interrupted(after=2):
        cli(*run, "--out", "broken", expect=130)
    cli(*run, "--out", "broken", "--resume")
    assert results("broken") == results("out")


def test_evaluate(cli, refused, reactor, case_name):
    true = {"forming": np.array(FORMING), "decay": np.array(DECAY)}
    policy = initial_policy(reactor).with_parameters(model=true)
    save_policy("true.json", reactor, policy)
    save_policy("run/policy.json", reactor, initial_policy(reactor))
    feed = np.linspace(0.9, 1.1, 40)
    pd.DataFrame({"time": 30 * np.arange(40), "feed": feed}).to_csv("feed.csv", index=False)
    command = ("evaluate", case_name, "true.json", "run", "--scenario", "feed.csv", "--seeds", 2)
    cli(*command, "--out", "out")
    controllers = strict_json("out/summary.json")["controllers"]
    assert list(controllers) == ["nominal", "true", "policy", "oracle"]
    expected = evaluate(reactor, policy, feed[:, None], seed=1).profit
    assert controllers["true"]["seeds"][1]["profit"] == pytest.approx(expected, rel=1e-9)
    assert "feed.csv" in Path("out/report.html").read_text(encoding="utf-8")
    assert "--overwrite" in refused(*command, "--out", "out")
    assert "not a jaxrl-mpc policy" in refused("evaluate", case_name, "out/summary.json")


def test_policies_get_distinct_names():
    assert list(policy_names([Path("a/p.json"), Path("b/p.json"), Path("a/p.json")])) == [
        "a/p",
        "b/p",
    ]
    assert list(policy_names([Path("a/oracle.json")])) == ["a/oracle"]


def test_simulate(cli, refused, case_name):
    Path("log.csv").write_text("time;FIC-1;feed\n0;3600;1\n30;7200;1\n60;7200;1\n9000;9000;1\n")
    Path("s.toml").write_text('[log.tags]\nflow = { name = "FIC-1", unit = "L/h" }\n')
    command = ("simulate", case_name, "--log", "log.csv", "--config", "s.toml", "--out")
    cli(*command, "new/out.csv")
    found = pd.read_csv("new/out.csv")
    assert list(found) == ["time", "a_out", "b_out"] and list(found["time"]) == [0, 30, 60, 9000]
    for row, flow in (0, 60), (1, 60), (3, 120):
        dilution = flow / 6000
        a = dilution / (dilution + FORMING)
        np.testing.assert_allclose(found.iloc[row, 1:], [a, FORMING * a / (dilution + DECAY)], 1e-5)
    cli(*command, "whole.csv", "--with-inputs")
    assert list(pd.read_csv("whole.csv")["flow"]) == [60, 120, 120, 150]
    assert "inputs" in refused(*command, "log.csv")
    assert "is a folder" in refused(*command, "new")
    assert "cannot be written" in refused(*command, "log.csv/out.csv")


@pytest.mark.usefixtures("toy")
def test_a_calibration_starts_a_run_and_outlives_its_file(cli, refused, case_name, plant_log):
    command = ("calibrate", case_name, plant_log, "--held-out", plant_log, "--out", "fit")
    rows = {line.split()[0]: line.split() for line in cli(*command).out.splitlines() if line}
    assert float(rows["forming"][2]) == pytest.approx(FORMING, rel=0.02)
    assert float(rows["decay"][2]) == pytest.approx(DECAY, rel=0.05)
    assert "log.csv (held out)" in Path("fit/report.html").read_text(encoding="utf-8")
    assert "--overwrite" in refused(*command)

    run = ("run", case_name, "--episodes", 1, "--steps", 4, "--out", "out")
    cli(*run, "--calibration", "fit/calibration.json")
    fitted = strict_json("fit/calibration.json")["parameters"]["forming"]
    Path("fit/calibration.json").unlink()
    cli(*run, "--resume")
    assert strict_json("out/policy.json")["arrays"]["parameters/model/forming"]["values"] == [
        fitted
    ]


def test_learn_gets_resampled_logs_and_its_policy_is_saved(
    cli, refused, reactor, case_name, monkeypatch
):
    def learn(case, logs, settings, *, policy, on_episode):
        (log,) = logs
        assert (settings.episodes, settings.preset) == (2, "paper")
        assert (log.time.tolist(), log.inputs[:2, 0].tolist()) == ([0, 30, 60], [55, 75])
        on_episode(8.0)
        on_episode(9.0)
        return SimpleNamespace(policy=policy.with_parameters(value_bias=np.array(7.0)))

    monkeypatch.setattr("jaxrl_mpc.learning.learn", learn)
    rows = [f"{15 * k},{50 + 10 * k},1,0.{50 + k},0.{30 + k}" for k in range(5)]
    Path("log.csv").write_text("\n".join(["time,flow,feed,a_out,b_out", *rows]))
    save_policy("old.json", reactor, initial_policy(reactor, horizon=4))
    flags = ("--passes", 2, "--preset", "paper", "--policy", "old.json", "--out", "new.json")
    result = cli("learn", case_name, "log.csv", *flags)
    assert result.out.split()[-4:] == ["1", "8", "2", "9"] and "next to nothing" in result.err
    policy = load_policy("new.json", reactor)
    assert (policy.horizon, policy.parameters.value_bias) == (4, 7)
    assert "--overwrite" in refused("learn", case_name, "log.csv", *flags)


@pytest.mark.parametrize(
    ("in_value", "in_target", "complaint"),
    [
        ("ok", "ok", None),
        ("ok", "zero", None),
        ("ok", "mismatch", "do not agree"),
        ("zero", "zero", "do not depend on model.k"),
    ],
)
def test_check_gradients_exits_by_its_verdict(
    cli, case_name, monkeypatch, in_value, in_target, complaint
):
    def table(verdict):
        verdicts = {"state_modifier": "ok", "model.k": verdict}
        return GradientReport([GroupCheck(n, 1, 1.0, 0.0, v) for n, v in verdicts.items()], 1e-5)

    report = gradient_check.CaseGradientReport(table(in_value), table(in_target))
    monkeypatch.setattr(gradient_check, "check_case_gradients", lambda *_, **__: report)
    shown = cli("check-gradients", case_name, expect=int(bool(complaint)))
    assert shown.out == f"{report}\n" and (complaint or "") in shown.err
    assert report.passed == (not complaint)


def test_check_gradients_takes_a_shipped_method_or_ones_own(cli, case_name, monkeypatch, tmp_path):
    table, seen = GradientReport([GroupCheck("model.k", 1, 1.0, 0.0, "ok")], 1e-5), []

    def check(case, *, full, sensitivity):
        seen.append(repr(sensitivity))
        return gradient_check.CaseGradientReport(table, table)

    monkeypatch.setattr(gradient_check, "check_case_gradients", check)
    file = tmp_path / "mine.py"
    file.write_text("from jaxrl_mpc.sensitivities import Smoothed\nmine = Smoothed(0.5)\n")
    for name in ("gauss-newton", f"{file}:mine"):
        cli("check-gradients", case_name, "--sensitivity", name)
    assert seen == ["GaussNewton()", "Smoothed(barrier=0.5)"]
    for name, complaint in (("newton", "use lagrangian"), (f"{file}:his", "no Sensitivity called")):
        assert complaint in cli("check-gradients", case_name, "--sensitivity", name, expect=1).err
