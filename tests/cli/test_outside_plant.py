"""`run --plant`, on a reactor that NumPy simulates."""

import json
from pathlib import Path

import pytest

from jaxrl_mpc import load_policy

ENV = Path(__file__).parents[2] / "examples" / "reactor_env.py"
TRIPS = """
class Tripping(Reactor):
    # The wrong model asks for the full flow, which leaves 0.77 of A. The best flow leaves 0.66.
    def step(self, action):
        observation, *_ = super().step(action)
        return observation, 0.0, self.state[0] > 0.74 * self.feed, False, {}

class Brittle(Reactor):
    steps = 0

    def step(self, action):
        self.steps += 1
        return super().step(action)[0], 0.0, self.steps == 20, False, {}
"""


@pytest.mark.slow
def test_a_run_learns_reports_shutdowns_and_resumes(
    cli, refused, reactor, case_name, results, interrupted
):
    Path("site.py").write_text(ENV.read_text() + TRIPS)
    run = ("run", case_name, "--episodes", 4, "--steps", 60)
    shown = cli(*run, "--plant", "site.py:Brittle", "--out", "brittle")
    assert "shutdown: rto-rlmpc, seed 0, in episode 1" in shown.err
    assert "warning: the plant shut down in" in shown.err and "It shuts the plant" in shown.err

    shown = cli(*run, "--plant", "site.py:Tripping", "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text())
    assert list(summary["controllers"]) == ["nominal", "rlmpc", "rto-rlmpc"]
    nominal, _, learned = summary["controllers"].values()
    assert nominal["profit"] is None and shown.out.splitlines()[1].split()[1] == "shutdown"
    assert learned["profit"] > 100 and learned["gap_closed"] is None
    assert "where nominal shuts the plant down" in Path("out/report.html").read_text("utf-8")
    model = load_policy("out/policy.json", reactor).parameters.model
    assert model["forming"] == pytest.approx(0.01, rel=0.1)

    with interrupted(after=2):
        cli(*run, "--plant", "site.py:Tripping", "--out", "broken", expect=130)
    assert "give --plant again" in refused(*run, "--out", "broken", "--resume")
    assert "plant.name" in refused(
        *run, "--plant", "site.py:Reactor", "--out", "broken", "--resume"
    )
    cli(*run, "--plant", "site.py:Tripping", "--out", "broken", "--resume")
    assert results("broken") == results("out")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["site.py"], "FILE.py:NAME"),
        (["absent.py:make"], "does not exist"),
        (["site.py:DECAY"], "no function called 'DECAY'"),
        (["site.py:number"], "one Gymnasium environment, not 3"),
        (["site.py:failing"], "site.py, line 2: ZeroDivisionError"),
        (["site.py:short"], "has the shape (2,)"),
        (["site.py:Reactor", "--parallel-episodes", 2], "one episode at a time"),
        (["site.py:Reactor", "--scenario", "log.csv"], "its own disturbances"),
    ],
)
def test_a_wrong_plant_is_refused_before_the_folder_exists(refused, case_name, arguments, cause):
    faulty = "number = lambda: 3\nfailing = lambda: 1 / 0\n"
    short = "short = lambda: gymnasium.wrappers.TransformObservation(Reactor(), np.diff, None)\n"
    Path("site.py").write_text(faulty + short + ENV.read_text())
    assert cause in refused("run", case_name, "--out", "out", "--plant", *arguments)
