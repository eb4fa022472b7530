"""Reports of made-up results, so that any shape of plant is quick to try."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from jaxrl_mpc import Parameter, Plant, SharedLimit, initial_policy, load_case
from jaxrl_mpc.control.loop import SolveCounts
from jaxrl_mpc.evaluation.comparison import Comparison
from jaxrl_mpc.evaluation.payback import LearningCurve
from jaxrl_mpc.evaluation.rollout import summarize
from jaxrl_mpc.evaluation.running import Trajectory
from jaxrl_mpc.evaluation.verdict import comparison_warnings, gain_over_nominal, policy_verdict
from jaxrl_mpc.learning.records import named_parameters
from jaxrl_mpc.report import comparison_report, comparison_table
from jaxrl_mpc.report.charts import BLUE, Chart, Pen
from jaxrl_mpc.report.training import true_parameters

ODD = '<b a="1">流量 $x^$ & co</b>'
PROFITS = {"nominal": 200.0, "rlmpc": 200.02, "rto-rlmpc": 200.06, "oracle": 200.08}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links, self.in_view, self._folded = set(), [], [], 0, False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self._folded |= tag == "details"
        self.in_view += tag == "img" and not self._folded

    def handle_endtag(self, tag):
        self._folded &= tag != "details"

    def handle_data(self, data):
        self.texts.append(data)


def made_up(case, profits=PROFITS, steps=30, seeds=(0, 1), failures=0, violations=None):
    generator = np.random.default_rng(0)

    def evaluation(name):
        d, u, y = (
            generator.uniform(1, 2, (steps, len(signals)))
            for signals in (case.disturbances, case.inputs, case.outputs)
        )
        zeros, broken = np.zeros(steps), (violations or {}).get(name, 0.0)
        limits = np.full((steps, len(case.truth.soft_limits)), broken)
        profit = zeros + profits[name]
        trajectory = Trajectory(d, u, y, y, u, y, profit, zeros, zeros + broken, limits, profit)
        return summarize(case, trajectory, SolveCounts(60, failures, 0, 0))

    return Comparison(
        seeds, {name: [evaluation(name) for _ in seeds] for name in profits}, case=case
    )


def report(case, comparison, history=None):
    summary = {
        "controllers": comparison.summary(),
        "scenario": {"log": ODD, "steps": 30},
        "warnings": [ODD],
        "versions": {"jax": "0"},
        "training": dict.fromkeys(
            ["episodes", "solves", "failed_solves", "cold_retries", "max_input_violation"], 3
        ),
    }
    if history is None:
        return comparison_report(case, comparison, summary, None)
    gains = np.array([[0, -4, 1, 3, 5], [0, -2, -1, np.nan, np.nan]])
    curves = dict.fromkeys(["rlmpc", "rto-rlmpc"], LearningCurve(10, gains / 9, gains, np.ones(2)))
    figures = curves["rlmpc"].summary() | {"episodes": 4, "max_limit_violation": 0.0}
    summary["learning"] = dict.fromkeys(curves, figures)
    return comparison_report(case, comparison, summary, (history, curves))


def test_table_and_warnings(reactor):
    header, *rows = comparison_table(made_up(reactor).summary())
    assert header[:4] == ["controller", "profit", "vs nominal", "gap closed"]
    assert rows[2] == ["rto-rlmpc", "200.0600", "+0.06", "0.750", "0", "0/120"]
    assert not comparison_warnings(reactor, made_up(reactor))

    no_gap = made_up(reactor, {"nominal": 0.0, "oracle": -1.0}, failures=1)
    assert comparison_table(no_gap.summary())[2][2:4] == ["-1", "-"]
    first, _, last = comparison_warnings(reactor, no_gap)
    assert "no gap" in first and "2 of 120 solves failed" in last


@pytest.fixture(scope="module")
def limited(reactor):
    return replace(reactor, outputs=[replace(reactor.outputs[0], upper=0.6), reactor.outputs[1]])


def test_profit_from_a_broken_limit_earns_no_credit(limited):
    case, profits = limited, {"nominal": 100.0, "learned": 130.0, "oracle": 120.0}
    comparison = made_up(case, profits, violations={"learned": 0.1})
    comparison = replace(comparison, limit_prices=np.array([250.0]))
    assert comparison.gap_closed("learned") == pytest.approx([0.25, 0.25])
    header, _, row, _ = comparison_table(comparison.summary())
    assert header[2:8] == ["vs nominal", "credited", "gap closed", "violation", "of", "samples"]
    assert row[1:8] == ["130.0000", "+30", "105.0000", "0.250", "0.1 mol/L", "a_out upper", "30"]
    (warning,) = comparison_warnings(case, comparison)
    assert "learned settles 0.1 mol/L beyond" in warning


def test_the_interval_of_a_gain_covers_it_although_samples_are_alike(reactor):
    generator, comparison, covered = np.random.default_rng(0), made_up(reactor, steps=2000), 0
    profit = comparison.evaluations["rlmpc"][0].trajectory.profit
    for _ in range(200):
        profit[:] = 200.5 + lfilter([1], [1, -0.9], generator.normal(size=2000))
        gain, doubt = gain_over_nominal(comparison, "rlmpc")
        covered += abs(gain - 0.5) <= doubt
    assert 180 <= covered <= 198


@pytest.mark.parametrize(
    ("profit", "violation", "words"),
    [
        (200.079, 0.0, ["0.079 ± ", "more than nominal", "0.99 of the gap", "keeps", "serve"]),
        (200.04, 0.0, ["0.50 of the gap", "for the rest"]),
        (200 + 3e-13, 0.0, ["earns as much as nominal", "+0 ± 0 "]),
        (199.0, 0.0, ["less than nominal", "do not use it"]),
        (200.079, 0.1, ["breaks the a_out upper limit by up to 0.1 mol/L", "back_off for a_out"]),
    ],
)
def test_the_verdict_says_what_to_do(limited, profit, violation, words):
    comparison = made_up(limited, PROFITS | {"own": profit}, violations={"own": violation})
    verdict = " ".join(policy_verdict(limited, comparison, "own"))
    assert [word for word in words if word not in verdict] == []
    table = comparison_table(comparison.summary(), brief=True)
    assert sum(max(map(len, column)) + 2 for column in zip(*table, strict=True)) <= 80


def test_the_verdict_keeps_profit_and_violations_apart(limited):
    profits = {"nominal": 1000.0, "own": 492.0, "oracle": 500.0}
    comparison = made_up(limited, profits, violations={"nominal": 0.1})
    comparison = replace(comparison, limit_prices=np.array([13_500.0]))
    earns, limits, advice = policy_verdict(limited, comparison, "own")
    assert earns.startswith("It earns 508 ± 0 per sample less than nominal")
    assert "nominal breaks the a_out upper limit by up to 0.1 mol/L, for 30 of 30 samples" in earns
    assert "credited with 842 ± 0 per sample more" in earns
    assert limits == "It keeps the limits." and "try it on the plant" in advice
    assert "more --episodes" in policy_verdict(limited, comparison, "own", unfinished=True)[2]


def test_no_share_is_given_against_an_oracle_that_is_not_the_best(reactor):
    short = replace(made_up(reactor), oracle_shortfall=(200.08, 230.0))
    beaten = made_up(reactor, PROFITS | {"rto-rlmpc": 201.0})
    for comparison, cause in (short, "steady optimum of 230"), (beaten, "more than oracle"):
        assert comparison.summary()["rto-rlmpc"]["gap_closed"] is None
        assert cause in comparison_warnings(reactor, comparison)[0]


def test_the_smallest_plant_with_odd_names_gives_one_offline_page(reactor):
    case = replace(
        reactor,
        name=ODD,
        inputs=[replace(reactor.inputs[0], name=ODD, unit="")],
        shared_limits=[SharedLimit("pump", weights={ODD: 1.0}, upper=150)],
        disturbances=[],
        dynamics=lambda x, u, d, p: reactor.dynamics(x, u, [1.0], p),
        profit=lambda y, u, d: reactor.profit(y, u, [1.0]),
    )
    # Seed 1 settles early, and one episode has no valid step.
    rows = [
        {"controller": name, "seed": seed, "episode": episode, "profit": 1.0, "td_mean": 0.0}
        | {"td_spread": np.nan if episode == 2 else 1000.0**-episode}
        | named_parameters(case, initial_policy(case))
        for name in ("rlmpc", "rto-rlmpc")
        for seed in (0, 1)
        for episode in range(1, 5 - 2 * seed)
    ]
    page = Page(report(case, made_up(case), pd.DataFrame(rows)))
    assert not {"b", "script"} & page.tags and page.texts.count(ODD) == 2
    assert {"pump", "Training", "forming", "TD error, mean", "plant"} <= set(page.texts)
    # Seed 0 is even at 1.8 episodes, and seed 1 one sample after its second.
    assert any("pays back within 20 samples" in text for text in page.texts)
    assert "Disturbances" not in page.texts and "RTO target of nominal" not in page.texts
    assert all(link.startswith("data:") for link in page.links)
    for link in page.links[1:]:
        assert ElementTree.fromstring(base64.b64decode(link.split(",")[1])).tag.endswith("svg")


def test_thirty_wells_are_all_there_but_few_in_view(monkeypatch):
    monkeypatch.setattr(Chart, "svg", lambda _: b"")
    case = load_case("gas-lift:30")
    page = Page(report(case, made_up(case)))
    assert {"gas_30 (sL/min)", "top_pressure_30 (bar)", "total_gas (sL/min)"} <= set(page.texts)
    assert page.in_view < 25


def test_true_values_are_shown_only_where_known(reactor):
    assert true_parameters(reactor) == {"model.forming": 0.01, "model.decay": 0.004}
    plant = Plant(parameters={"decay": 0.004})
    assert true_parameters(replace(reactor, plant=plant))["model.forming"] == 0.02
    other = replace(plant, dynamics=reactor.dynamics, parameters={"decay": 0.004, "v": [1, 2]})
    case = replace(reactor, plant=other, parameters={**reactor.parameters, "v": Parameter(1.0)})
    assert true_parameters(case) == {"model.decay": 0.004}


@pytest.mark.parametrize("peak", [-80, 80])
def test_a_long_line_stays_small_and_keeps_its_peak(peak):
    values = np.random.default_rng(0).normal(size=200_000)
    values[123_457] = peak
    svg = Chart("", np.arange(len(values)) / 1e6, "").line(values, Pen(BLUE)).svg().decode()
    ticks = [float(x.replace("−", "-")) for x in re.findall(r">(−?[\d.]+)</text>", svg)]
    assert len(svg) < 60_000 and max(np.sign(peak) * np.array(ticks)) >= 60
