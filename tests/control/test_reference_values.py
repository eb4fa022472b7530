"""RTO and ENMPC against SciPy's SLSQP and CasADi with IPOPT."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc.cases import load_case
from jaxrl_mpc.control import initial_policy, solve_enmpc, solve_rto
from jaxrl_mpc.control.rto import Target

PUMP = 1.29833


def with_model(policy, theta_m):
    return policy.with_parameters(model={"theta_res": theta_m[:3], "theta_top": theta_m[3:]})


def test_gas_lift_rto_optima(reference):
    case = load_case("gas-lift")
    solve = jax.jit(lambda policy, d: solve_rto(case, policy, d))
    for point in reference["rto_optima"]:
        policy = with_model(initial_policy(case), jnp.array(point["theta_m"]))
        target, solution = solve(policy, jnp.array([*point["valves"], PUMP]))
        assert solution.success
        np.testing.assert_allclose(target.inputs, point["gas"], atol=1e-3, rtol=0)
        assert target.profit == pytest.approx(point["profit"], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("williams-otto", (4.7678, 78.205)), ("williams-otto-constrained", (4.6341, 76.221))],
)
def test_williams_otto_model_optima(name, optimum):
    case = load_case(name)
    target, _ = jax.jit(lambda p: solve_rto(case, p, case.start_disturbances))(initial_policy(case))
    np.testing.assert_allclose(target.inputs, optimum, atol=2e-3, rtol=0)


def test_values_and_their_derivatives(reference):
    case, given = load_case("gas-lift"), reference["enmpc"]
    state, last_input = jnp.array(given["state"]), jnp.array(given["last_input"])
    d, policy = jnp.array([*given["valves"], PUMP]), initial_policy(case)
    unused = Target(last_input, state, jnp.zeros(()), jnp.zeros(6), last_input)

    def value(theta_m, target_inputs, action, use_action):
        target = dataclasses.replace(unused, inputs=target_inputs)
        tuned = with_model(policy, theta_m)
        plan = solve_enmpc(case, tuned, state, last_input, d, target, action, use_action=use_action)
        return plan.value, plan.inputs[0]

    solve = jax.jit(jax.value_and_grad(value, argnums=(0, 1), has_aux=True))
    point = jnp.array(given["theta_m"]), jnp.array(given["target"])
    for kind in "VQ":
        expected = given[kind]
        action = jnp.array(given["Q"]["first_input"])
        (found, first), (d_theta, d_target) = solve(*point, action, kind == "Q")
        assert found == pytest.approx(expected["value"], rel=1e-7)
        np.testing.assert_allclose(first, expected["first_input"], atol=1e-5)
        np.testing.assert_allclose(d_theta, expected["d_theta_m"], rtol=1e-5)
        np.testing.assert_allclose(d_target, expected["d_target"], rtol=1e-5)
