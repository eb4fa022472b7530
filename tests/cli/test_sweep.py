"""`run --sweep` round the toy episode."""

from pathlib import Path

import pandas as pd
import pytest

from jaxrl_mpc import load_policy

pytestmark = pytest.mark.usefixtures("toy")
SWEEP = ("--sweep", "discount=0.9,0.99", "--sweep", "plant.forming=0.01,0.02,0.03")


@pytest.fixture
def run(case_name):
    return ("run", case_name, "--episodes", 3, "--steps", 4, "--seeds", 2)


def test_each_combination_has_its_row_and_its_policy_and_resumes(cli, run, reactor, interrupted):
    shown = cli(*run, *SWEEP, "--out", "whole")
    table = pd.read_csv("whole/sweep.csv")
    assert len(table.groupby(["discount", "plant.forming", "seed"])) == len(table) == 12
    for row in table.itertuples():
        assert load_policy(Path("whole", row.policy), reactor).discount == row.discount
    assert "plant.forming" in shown.out
    assert Path("whole/report.html").read_text("utf-8").count("<img") == 3

    with interrupted(after=2):
        cli(*run, *SWEEP, "--out", "broken", expect=130)
    assert "sweep" in cli(*run, "--sweep", "slow=1", "--out", "broken", "--resume", expect=1).err
    cli(*run, "--out", "broken", "--resume")
    assert Path("broken/sweep.csv").read_bytes() == Path("whole/sweep.csv").read_bytes()


@pytest.mark.parametrize(
    ("argument", "complaint"),
    [
        ("exploration", "NAME=V1,V2"),
        ("exploration=1,1.0", "each of its values once"),
        ("exploration=nan", "must be finite"),
        ("exploration=-1", "exploration: "),
        ("horizon=5,10", "one batch cannot vary 'horizon'"),
        ("plant.formin=1,2", "no parameter 'formin': use forming, decay"),
        ("step_sizes.modle=1", "'modle', nor is it a parameter"),
        ("slow=-1", "step size for slow"),
    ],
)
def test_a_bad_sweep_is_named_before_any_work(refused, run, argument, complaint):
    assert complaint in refused(*run, "--sweep", argument, "--out", "out")
