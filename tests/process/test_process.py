import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxrl_mpc import Input, SharedLimit, load_case
from jaxrl_mpc.process.integration.rosenbrock import integrate_stiff
from jaxrl_mpc.process.limits import InputLimits
from jaxrl_mpc.process.model_parameters import ModelParameters
from jaxrl_mpc.process.scenarios import random_scenario
from jaxrl_mpc.xla.inverse import inverse


def test_stiff_integrator_matches_radau_on_robertsons_problem():
    def slope(x):
        first, second = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return jnp.array([-first, first - second, second])

    start = jnp.array([1.0, 0.0, 0.0])
    fast = jax.jit(slope)
    exact = solve_ivp(lambda _, x: fast(x), (0, 100), start, "Radau", rtol=1e-9, atol=1e-13)
    found = integrate_stiff(slope, start, 100.0, np.full(3, 1e-6))
    np.testing.assert_allclose(found, exact.y[:, -1], rtol=1e-4)


def test_stiff_integrator_reports_failure_as_nan():
    assert jnp.isnan(
        integrate_stiff(lambda x: -jnp.sqrt(x) - 1, jnp.ones(1), 5.0, np.ones(1))
    ).all()


@pytest.mark.parametrize("size", [1, 6, 20])
def test_inverse_matches_lapack(size):
    matrices = np.random.default_rng(size).standard_normal((20, size, size))
    matrices[:, 0, 0] *= size == 1  # A zero in the corner needs pivoting.
    np.testing.assert_allclose(jax.vmap(inverse)(matrices), np.linalg.inv(matrices), atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_saturation_lands_within_any_limits_and_spares_allowed_inputs(seed):
    generator = np.random.default_rng(seed)
    inputs = [Input(name, lower=-1, upper=2, start=0) for name in "abc"]
    shared = [
        SharedLimit(
            name, weights=dict(zip("abc", generator.normal(size=3), strict=True)), upper=0.3
        )
        for name in "st"
    ]
    limits, points = InputLimits.of(inputs, shared), generator.normal(size=(500, 3))
    saturated = np.asarray(jax.vmap(limits.saturate)(points))
    assert saturated.min() >= -1 and saturated.max() <= 2
    assert (saturated @ limits.matrix.T).max() <= 0.3 + 1e-12
    allowed = (points @ limits.matrix.T < 0.3).all(1) & (np.abs(points - 0.5) <= 1.5).all(1)
    np.testing.assert_array_equal(saturated[allowed], points[allowed])


def test_gas_is_rescaled_above_its_lower_limits():
    saturated = load_case("gas-lift").input_limits.saturate(jnp.array([5.0, 1.0, 6.0]))
    np.testing.assert_allclose(saturated, [3.25, 1.0, 3.25])


def test_a_module_survives_flattening():
    network = eqx.nn.MLP(2, 1, 4, 1, key=jax.random.key(0))
    parameters = ModelParameters({"net": network})
    assert parameters.start["net"].shape == (17,)
    assert parameters.build(parameters.start)["net"](jnp.ones(2)) == network(jnp.ones(2))


def test_training_scenarios_hold_and_ramp_within_range():
    scenario = random_scenario(load_case("gas-lift"), 1200, 0)
    valves = scenario[:, :3]
    assert 0.25 <= valves.min() < 0.35 and 0.7 < valves.max() <= 0.8
    assert np.mean(np.diff(valves, axis=0) == 0) == pytest.approx(0.5, abs=0.1)
    assert np.ptp(scenario[:, 3]) == 0
