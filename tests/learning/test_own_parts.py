"""A researcher's own rule, estimator, exploration and sensitivity, in one compiled training."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import (
    Case,
    Controller,
    LearningWarning,
    Plant,
    SolverOptions,
    TrainingSettings,
    train,
    tuned_policy,
)
from jaxrl_mpc.estimators import Estimator
from jaxrl_mpc.exploration import Exploration
from jaxrl_mpc.rules import Rule
from jaxrl_mpc.sensitivities import Sensitivity


class Drifting(Rule):
    """Pushes the flow up, and writes what it sees into a group that does not move the inputs."""

    push: jax.Array
    given: ClassVar[list] = []

    def experience(self, learner, transition, trace):
        self.given.append(transition)
        seen = [
            transition.next_state[0] / transition.measured[0],
            (transition.action - transition.planned)[0],
            transition.policy_jacobian().target_offset[0, 0],
            jnp.sqrt(learner.policy.parameters.value_bias),
        ]
        return jnp.stack(seen), trace

    def update(self, model, learner, experience, valid):
        self.given.extend([model, learner])
        offset = learner.policy.parameters.target_offset + self.push
        return learner.with_parameters(value_schedule=experience[-1], target_offset=offset)


class Scaled(Estimator):
    gains: jax.Array

    def update(self, predictor, estimate, inputs, measured):
        return estimate._replace(state=self.gains * measured)


class Nudge(Exploration):
    offset: jax.Array

    def action(self, model, policy, planned, clock):
        return planned + self.offset


@dataclasses.dataclass(frozen=True)
class Doubled(Sensitivity):
    def solve(self, system, point, target):
        return 2 * super().solve(system, point, target)


@pytest.fixture(scope="module")
def parts():
    return {
        "rule": Drifting(jnp.array([2.0])),
        "estimator": Scaled(jnp.array([1.01, 0.99])),
        "exploration": Nudge(jnp.array([-3.0])),
        "solver_options": SolverOptions(sensitivity=Doubled()),
    }


@pytest.fixture(scope="module")
def start(reactor):
    """It follows its target so closely that ∂u/∂u_θ is 1, at a flow just above the best."""
    policy = tuned_policy(reactor, horizon=3)
    return policy.with_parameters(
        target_weight=np.array([[1e3]]), target_offset=np.array([-80.0]), value_bias=np.array(4.0)
    )


def trained(reactor, parts, start, **settings):
    return train(reactor, TrainingSettings(episodes=3, steps=40, **settings), policy=start, **parts)


@pytest.fixture(scope="module")
def last(reactor, parts, start):
    with pytest.warns(LearningWarning, match="less than the one that training started from"):
        return trained(reactor, parts, start, keep_best=False).policy


def test_every_part_reaches_training(last):
    assert last.parameters.target_offset == -80 + 2 * 3 * 4
    np.testing.assert_allclose(last.parameters.value_schedule, [1.01, -3, 2, 2], rtol=1e-3)


def reachable(value, seen):
    if id(value) not in seen and not isinstance(value, jax.Array | np.ndarray):
        seen[id(value)] = value
        inside = value.values() if isinstance(value, dict) else ()
        inside = value if isinstance(value, tuple | list) else inside
        for part in (*inside, *getattr(value, "__dict__", {}).values()):
            if not isinstance(part, type):
                reachable(part, seen)
    return seen


@pytest.mark.usefixtures("last")
def test_a_rule_cannot_reach_the_plant(reactor):
    found = reachable(Drifting.given, {}).values()
    assert {"Transition", "Learner", "Input"} <= {type(part).__name__ for part in found}
    assert any(part is reactor.model for part in found)
    assert not [part for part in found if isinstance(part, Case | Plant)]
    assert not [part for part in found for name in ("plant", "truth") if hasattr(part, name)]


def test_a_rule_that_makes_things_worse_gets_the_start_back(reactor, parts, start):
    with pytest.warns(LearningWarning, match="no learned policy beat"):
        result = trained(reactor, parts, start)
    assert np.all(np.diff([record.policy_worth for record in result.history]) < 0)
    jax.tree.map(np.testing.assert_array_equal, result.policy, start)


def test_a_rule_that_teaches_nothing_stops_training_with_a_cause(reactor, parts, start):
    spoiled = start.with_parameters(value_bias=np.array(-1.0))
    with pytest.warns(LearningWarning, match="after episode 1, as 40 of 40 updates.*not finite"):
        result = trained(reactor, parts, spoiled)
    assert len(result.history) == 1 and result.policy.parameters.target_offset == -80


def test_a_frozen_group_is_safe_from_any_rule(reactor, parts, start):
    policy = trained(reactor, parts, start, frozen=["target_offset"], keep_best=False).policy
    assert policy.parameters.target_offset == -80 and policy.parameters.value_schedule.all()


@pytest.mark.slow
def test_a_decision_holds_the_state_of_an_own_estimator(reactor, parts, start):
    controller = Controller(reactor, start, estimator=parts["estimator"])
    assert controller.step(None, None).state is None
    np.testing.assert_allclose(controller.step(None, [1.0]).state, [1 / 3, 5 / 9])
    np.testing.assert_allclose(controller.step([0.34, 0.55], [1.0]).state, [0.3434, 0.5445])


@pytest.mark.parametrize("name", ["rule", "estimator", "exploration", "solver_options"])
def test_a_class_in_place_of_an_instance_is_named(reactor, parts, name):
    with pytest.raises(ValueError, match="an instance of"):
        train(reactor, **{name: type(parts[name])})
