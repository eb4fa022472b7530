from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are

from jaxrl_mpc import Output, SolverOptions, initial_policy
from jaxrl_mpc.control.estimators.ekf import EKF, kalman_step
from jaxrl_mpc.control.gradient_check import check_case_gradients
from jaxrl_mpc.control.loop import Agent, decide, start_loop
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.sensitivities import GaussNewton, Lagrangian

FLOW, FEED = jnp.array([60.0]), jnp.array([1.0])


def filtered(case, measurements):
    predictor = Predictor(case, initial_policy(case), FEED)

    def step(estimate, measured):
        return kalman_step(predictor, estimate, FLOW, measured)

    return jax.lax.scan(step, EKF().start(predictor, FLOW), measurements)


def test_gain_converges_to_the_kalman_filters(reactor):
    # At a constant flow the reactor is linear.
    policy, transition = initial_policy(reactor), expm(30 * np.array([[-0.03, 0], [0.02, -0.012]]))
    process, sensors = np.diag(policy.process_noise**2), np.diag(policy.measurement_noise**2)
    covariance = solve_discrete_are(transition.T, np.eye(2), process, sensors)
    gain = filtered(reactor, np.full((200, 2), 0.4))[1].gain[-1]
    np.testing.assert_allclose(gain, covariance @ np.linalg.inv(covariance + sensors), rtol=1e-3)


def test_missing_outputs_leave_the_prediction(reactor):
    estimate, corrections = filtered(reactor, np.full((200, 2), np.nan))
    np.testing.assert_allclose(estimate.state, [1 / 3, 5 / 9], rtol=1e-9)
    assert not corrections.gain.any()


@pytest.mark.slow
def test_every_group_agrees_with_differences_with_a_limit_and_a_network(reactor):
    case = replace(
        reactor,
        outputs=[Output("a_out", noise=0.005, upper=0.9), reactor.outputs[1]],
        parameters={**reactor.parameters, "net": eqx.nn.Linear(2, 2, key=jax.random.key(0))},
        dynamics=lambda x, u, d, p: reactor.dynamics(x, u, d, p) + 1e-4 * jnp.tanh(p["net"](x)),
        terminal_cost=lambda x, d, p: jnp.sum(p["net"](x) ** 2),
    )
    report = check_case_gradients(case)
    assert report.passed and not report.target.zero_groups, str(report)
    assert len(report.action_value.groups) == 19 and len(report.target.groups) == 13


@pytest.mark.slow
@pytest.mark.thorough
def test_an_approximate_method_fails_the_check_of_the_target(reactor):
    report = check_case_gradients(reactor, sensitivity=GaussNewton())
    assert not report.target.passed


def test_a_methods_memory_goes_through_the_closed_loop(reactor):
    @dataclass(frozen=True)
    class Counting(Lagrangian):
        def remember(self, system):
            return jnp.ones(()) + (0 if system.memory is None else system.memory)

    agent = Agent(reactor.model, options=SolverOptions(sensitivity=Counting()))
    policy, u, d = initial_policy(reactor), reactor.start_inputs, reactor.start_disturbances

    def three_samples():
        first = start_loop(agent, policy, u, d)
        return jax.lax.fori_loop(0, 3, lambda _, loop: decide(agent, policy, loop, d), first)

    loop = jax.jit(three_samples)()
    assert loop.enmpc_warm_start.carried.memory == loop.rto_warm_start.carried.memory == 3
