"""Planning around inputs that are in manual or clamped."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxrl_mpc import Controller, Input, SharedLimit, TrainingSettings
from jaxrl_mpc.exploration import GaussianInputs
from jaxrl_mpc.process.limits import InputLimits


def settle(controller, samples=25, **arguments):
    """The decisions on a plant that reaches its inputs within a sample."""
    generator, inputs, decisions = np.random.default_rng(0), np.array([4.5, 3.0]), []
    for _ in range(samples):
        decisions.append(controller.step(generator.normal(inputs, 0.01), **arguments))
        inputs = decisions[-1].inputs
    return decisions


@pytest.mark.parametrize(
    ("bounds", "best"),
    [
        (None, [3.0, 4.5]),
        ({"a": 4.5}, [4.5, 3.0]),
        ({"a": (3.7, np.inf)}, [3.7, 3.8]),
        ({"b": (0, 2)}, [4.0, 2.0]),
        ({"a": 0.5}, [0.5, 5.5]),
        ({"a": 6.5}, [6.5, 1.0]),
        ({"a": 4.5, "b": 3.0}, [4.5, 3.0]),
    ],
)
def test_the_free_inputs_go_to_the_best_that_is_left(pair, pair_policy, bounds, best):
    decisions = settle(Controller(pair, pair_policy), 40, input_bounds=bounds)
    assert {decision.status for decision in decisions} == {"ok"}
    assert max(decision.inputs.sum() for decision in decisions) <= 7.5
    np.testing.assert_allclose(decisions[-1].inputs, best, atol=0.02)


@pytest.mark.parametrize(
    ("bounds", "least"),
    [({"a": 7}, [7, 1]), ({"a": 5, "b": 4}, [5, 4]), ({"a": 5, "b": (3, 9)}, [5, 3])],
)
def test_a_limit_out_of_reach_is_broken_least_and_named(pair, pair_policy, bounds, least):
    for decision in settle(Controller(pair, pair_policy), 5, input_bounds=bounds):
        assert (decision.status, decision.faults) == ("degraded", {"supply": "exceeded"})
        np.testing.assert_allclose(decision.inputs, least, atol=1e-9)


def test_a_hold_makes_room_for_an_input_in_manual(pair, pair_policy):
    controller = Controller(pair, pair_policy)
    settle(controller)
    decision = [controller.step(None, input_bounds={"a": 5}) for _ in range(12)][-1]
    assert decision.status == "hold"
    np.testing.assert_allclose(decision.inputs, [5, 2.5], atol=1e-6)


@pytest.mark.slow
def test_exploration_leaves_an_input_in_manual_alone(pair, pair_policy):
    # The default probes would not leave a limit that is worth so much.
    noise = GaussianInputs(0.1)
    controller = Controller(pair, pair_policy, learn=TrainingSettings(steps=30), explore=noise)
    inputs = np.array([d.inputs for d in settle(controller, 70, input_bounds={"a": 4.5})])
    assert (inputs[:, 0] == 4.5).all() and inputs[:, 1].max() <= 3 and np.ptp(inputs[:, 1]) > 0.2


@pytest.mark.parametrize("bounds", [{"c": 1}, {"a": np.nan}, {"a": (3, 2)}, {"a": np.inf}, [1, 2]])
def test_bounds_that_mean_nothing_are_refused(pair, pair_policy, bounds):
    with pytest.raises(ValueError, match="input_bounds"):
        Controller(pair, pair_policy).step([4.5, 3.0], input_bounds=bounds)


@pytest.mark.parametrize("seed", range(3))
def test_saturation_meets_the_limits_whenever_a_linear_program_can(seed):
    generator = np.random.default_rng(seed)
    sizes, weights = 10.0 ** generator.integers(-2, 3, 4), generator.normal(size=(3, 4))
    inputs = [Input(n, lower=0, upper=s, start=s / 2) for n, s in zip("abcd", sizes, strict=True)]
    shared = [
        SharedLimit(
            f"l{i}", weights=dict(zip("abcd", w / sizes, strict=True)), upper=w.sum() / 2 + 0.2
        )
        for i, w in enumerate(weights)
    ]
    limits = InputLimits.of(inputs, shared)
    saturate, feasible = jax.jit(limits.saturate), 0
    for _ in range(60):
        value, pinned = generator.uniform(0, sizes), generator.random(4) < 0.4
        box = np.where(pinned, value, 0), np.where(pinned, value, sizes)
        found = np.asarray(saturate(generator.uniform(-sizes, 2 * sizes), box))
        assert (box[0] <= found).all() and (found <= box[1]).all()
        if linprog(np.zeros(4), limits.matrix, limits.bound, bounds=np.transpose(box)).success:
            feasible += 1
            assert (limits.matrix @ found <= limits.bound + 1e-9).all()
    assert feasible > 20
