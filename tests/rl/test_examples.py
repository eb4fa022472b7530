"""The examples of `rl` reach what they are there to show."""

import runpy
from pathlib import Path

import jax
import pytest

from jaxrl_mpc import rl

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_linear_example_nears_the_optimum_of_0_0274():
    found = runpy.run_path(str(EXAMPLES / "learn_linear.py"))
    assert len((EXAMPLES / "learn_linear.py").read_text("utf-8").splitlines()) < 40
    for seed in range(3):
        given = found["agent"], found["env"], found["start"], jax.random.key(seed)
        log = rl.train(*given, episodes=100, steps=200)[1]
        assert log.cost[-25:].mean() <= 0.033 and not log.failed_solves.any()


def test_the_pendulum_learns_to_swing_up():
    found = runpy.run_path(str(EXAMPLES / "learn_pendulum.py"))
    given = found["agent"], found["env"], {"mass": 0.3}, jax.random.key(0)
    costs = rl.train(*given, episodes=15, steps=200)[1].cost
    assert costs[0, -50:].mean() > 1 and costs[-5:, -50:].mean() < 0.01


def test_a_neural_critic_trains_the_network():
    errors = runpy.run_path(str(EXAMPLES / "neural_critic.py"))["errors"]
    assert errors[-1] < errors[0] / 5
