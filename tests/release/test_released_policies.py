"""Policies that release 0.1.0 trained, beside the profits that it reported."""

import json
from pathlib import Path

import pytest

from jaxrl_mpc import evaluate, load_policy

HERE = Path(__file__).parent


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_released_policy_earns_what_it_did(reactor, preset):
    done = HERE / preset / "done"
    figures = json.loads((done / "summary.json").read_text())["controllers"]
    for name, file in ("rto-rlmpc", "policy.json"), ("rlmpc", "policies/rlmpc-seed0.json"):
        run = evaluate(reactor, load_policy(done / file, reactor))
        for figure in ("profit", "settled_profit"):
            assert getattr(run, figure) == pytest.approx(figures[name][figure], rel=1e-6)
