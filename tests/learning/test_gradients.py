"""The derivatives that the default learner works with, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import solve_rto, tuned_policy
from jaxrl_mpc.control.loop import Agent, start_loop, update_plan
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.control.rto import Probe
from jaxrl_mpc.learning.rules.coordinates import coordinates_of
from jaxrl_mpc.learning.rules.residuals import MODEL_GROUPS
from jaxrl_mpc.learning.rules.temporal_difference import td_errors
from jaxrl_mpc.rules import PredictionError, Situation, Transition

GROUPS = (
    *("value_bias", "value_schedule", "move_weight", "target_weight", *MODEL_GROUPS),
    *("profit_gradient", "gradient_schedule", "target_offset"),
)
FLOW, FEED = jnp.array([90.0]), jnp.array([1.1])


@pytest.fixture(scope="module")
def coordinates(reactor):
    return coordinates_of(reactor.model, GROUPS)


@pytest.fixture(scope="module")
def policy(reactor, coordinates):
    """No entry is zero, and the best flow is inside its limits."""
    tuned = tuned_policy(reactor, horizon=4, discount=0.95).with_parameters(
        model={"forming": np.array(0.011), "decay": np.array(0.005)},
        move_weight=np.array([[0.01]]),
        target_weight=np.array([[0.02]]),
    )
    step = np.random.default_rng(0).uniform(0.002, 0.004, coordinates.size)
    step /= np.where(coordinates.within("value_bias", "value_schedule"), 1e5, 1)
    return tuned.with_parameters(**coordinates.moved(tuned.parameters, step))


def differences(function, size, step=1e-5):
    """Differentiates the function's first result, with the parameters along the last axis."""
    changes = [np.subtract(function(e)[0], function(-e)[0]) for e in step * np.eye(size)]
    return np.stack(changes, axis=-1) / (2 * step)


def assert_agree(coordinates, claimed, measured, groups):
    for group in groups:
        in_group = coordinates.within(group)
        size = np.abs(measured[..., in_group]).max()
        assert size > 1e-5, f"{group} is not tested"
        np.testing.assert_allclose(
            claimed[..., in_group], measured[..., in_group], atol=1e-4 * size, rtol=0, err_msg=group
        )


@pytest.fixture(scope="module")
def sample(reactor, coordinates, policy):
    """The TD error and the policy's input at moved parameters, and the learner's derivatives."""
    agent = Agent(reactor.model)

    @jax.jit
    def at(step, probe_weight):
        moved = policy.with_parameters(**coordinates.moved(policy.parameters, step))
        loop, probe = start_loop(agent, policy, FLOW, FEED), Probe(FLOW, probe_weight * jnp.ones(1))
        target, solution = solve_rto(
            reactor, moved, FEED, probe=probe, options=agent.target_options
        )
        loop = loop._replace(target=target, probe=probe, rto_warm_start=solution.warm_start)
        before = update_plan(agent, moved, loop, FEED)
        estimate = loop.estimate._replace(state=loop.estimate.state * jnp.array([1.03, 0.98]))
        after = before._replace(estimate=estimate, last_input=FLOW + 7)
        transition = Transition(agent, moved, before, FEED, estimate.state, after, FEED - 0.1)
        bellman = transition.bellman()
        td_error = transition.cost + moved.discount * bellman.next_value - bellman.action_value
        slope = coordinates.gradient(bellman.gradient(-1.0, moved.discount).groups())
        by_input = jax.vmap(coordinates.gradient)(transition.policy_jacobian().groups())
        of_q_learning = td_errors(transition, coordinates)
        values = [td_error[None], transition.planned, of_q_learning.errors]
        return jnp.concatenate(values), jnp.vstack([slope, by_input, of_q_learning.slope])

    return at


@pytest.mark.slow
@pytest.mark.parametrize("probe_weight", [0.0, 0.03])
def test_td_error_and_policy_jacobian(coordinates, sample, probe_weight):
    def function(step):
        return sample(step, probe_weight)

    claimed = np.asarray(function(np.zeros(coordinates.size))[1])
    measured = differences(function, coordinates.size, 1e-4)
    assert_agree(coordinates, claimed[0], measured[0], GROUPS)
    assert_agree(
        coordinates, claimed[1], measured[1], set(GROUPS) - {"value_bias", "value_schedule"}
    )
    # Q-learning's τ holds the measured cost alone, and compares V at two states under one input.
    assert_agree(coordinates, claimed[2], measured[2], set(GROUPS))


def test_prediction_error_follows_the_filter_through_time(reactor, coordinates, policy):
    # The method leaves out how the gain varies, which is exact where the predictions are.
    agent, residual = Agent(reactor.model), PredictionError()
    flows = np.random.default_rng(1).uniform(40, 180, (8, 1))

    @jax.jit
    def errors_at(step):
        moved = policy.with_parameters(**coordinates.moved(policy.parameters, step))
        loop, true = start_loop(agent, policy, FLOW, FEED), Predictor(reactor, policy, FEED)

        def one(carry, u):
            x, after = true.step(carry[0], u), loop._replace(last_input=u)
            transition = Transition(agent, moved, loop, FEED, true.readings(x, u), after, FEED)
            errors, trace = residual(coordinates, transition, carry[1])
            return (x, trace), (errors.values, errors.jacobian)

        trace = residual.start_trace(coordinates, Situation(agent, moved, loop, FEED))
        return jax.lax.scan(one, (loop.estimate.state, trace), flows)[1]

    errors, claimed = map(np.asarray, errors_at(np.zeros(coordinates.size)))
    np.testing.assert_allclose(errors, 0, atol=1e-10)
    assert_agree(coordinates, claimed, differences(errors_at, coordinates.size), MODEL_GROUPS)
