import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc.cases import load_case
from jaxrl_mpc.process.integration.simulation import advance_plant, plant_outputs, settle_plant

settle = jax.jit(settle_plant, static_argnums=0)
PUMP = 1.29833


def test_gas_lift_steady_states_match_scipy(reference):
    for point in reference["steady_states"]:
        case = load_case(point["plant"])
        u, d = jnp.array(point["gas"], float), jnp.array([*point["valves"], PUMP])
        x = settle(case, u, d)
        y = plant_outputs(case, x, u, d)
        np.testing.assert_allclose(x, point["state"], rtol=1e-6)
        np.testing.assert_allclose(y[:3], point["liquid"], rtol=1e-6)
        np.testing.assert_allclose(y[3:] * 1e5, point["top_pressure_pa"], rtol=1e-6)
        true_values = case.oracle.model_parameters.start
        np.testing.assert_allclose(case.oracle.derivative(x, u, d, true_values), 0, atol=1e-8)


def test_gas_lift_step_response_matches_radau(reference):
    step, case = reference["step_response"], load_case("gas-lift")
    d, u = jnp.array([*step["valves"], PUMP]), jnp.array(step["gas_after"])
    x = settle(case, jnp.array(step["gas_before"]), d)
    advance = jax.jit(advance_plant, static_argnums=0)
    liquid = []
    for seconds in np.diff([0, *step["times"]]):
        x = advance(case, x, u, d, seconds)
        liquid.append(plant_outputs(case, x, u, d)[:3])
    np.testing.assert_allclose(np.transpose(liquid), step["liquid_by_well"], atol=1e-3, rtol=0)


def test_more_wells_repeat_the_rigs_three(reference):
    case = load_case("gas-lift:5")
    x = settle(case, case.start_inputs, case.start_disturbances)
    expected = np.reshape(reference["steady_states"][0]["state"], (2, 3))[:, [0, 1, 2, 0, 1]]
    np.testing.assert_allclose(x, expected.ravel(), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "inputs", "profit"),
    [
        ("williams-otto", (4.7874, 89.704), 190.98),
        ("williams-otto", (4.7678, 78.205), 150.39),
        ("williams-otto-constrained", (4.3894, 80.496), 75.81),
        ("williams-otto-constrained", (4.6341, 76.221), 40.72),
    ],
)
def test_williams_otto_profits_match_scipy(name, inputs, profit):
    case = load_case(name)
    u, d = jnp.array(inputs), jnp.asarray(case.start_disturbances)
    y = plant_outputs(case, settle(case, u, d), u, d)
    assert case.profit(y, u, d) == pytest.approx(profit, abs=0.01)
