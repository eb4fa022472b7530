"""Process noise, exact sensors and the user's penalty."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxrl_mpc import LearningWarning, TrainingSettings, compare, load_case, train, tuned_policy
from jaxrl_mpc.cases.textbook import evaporator
from jaxrl_mpc.learning.denoising import Denoised
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.process.analysis.digest import case_digest
from jaxrl_mpc.process.integration.simulation import noise_size, sample_plant


def samples(case, x, u, count=2000):
    draws = np.random.default_rng(0).standard_normal((count, noise_size(case)))
    return jax.jit(jax.vmap(lambda noise: sample_plant(case, x, u, np.zeros(0), noise)))(draws)


def shaken(noise):
    case = load_case("lti")
    return replace(case, plant=replace(case.plant, process_noise=noise))


def test_the_noise_is_added_to_the_state_and_an_exact_sensor_shows_it():
    found = samples(load_case("lti"), np.array([0.2, 0.1]), np.array([0.5]))
    noise = found.state - np.array([[0.18 + 0.035 + 0.04065, 0.11 + 0.1]])
    assert stats.kstest(noise[:, 0], stats.uniform(-0.1, 0.1).cdf).pvalue > 0.01
    np.testing.assert_allclose(noise[:, 1], 0, atol=1e-15)
    np.testing.assert_array_equal(found.measured, found.state)


def test_the_noisy_evaporator_follows_its_draws_and_draws_anew():
    x, u = np.array([26.0, 50.0, 0.5, -1.5, 6.0, -3.0]), np.array([200.0, 210.0])
    found, supplies = samples(load_case("evaporator-noisy"), x, u), np.array([5.5, 8.5, 46.0, 22.0])
    rate = jax.jit(
        lambda x: evaporator.dynamics(x, u, supplies, {"heater": 0.16, "condenser": 6.84})
    )
    expected = integrate.solve_ivp(lambda _, x: rate(x), (0, 60), x[:2], rtol=1e-10).y[:, -1]
    np.testing.assert_allclose(found.state[0, :2], expected, rtol=1e-6)
    np.testing.assert_allclose(np.abs(found.state[:, 2:]).max(axis=0), [1, 2, 8, 5], rtol=0.01)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (0.1, "function of a key"),
        (lambda key: jax.random.normal(key), "2 finite numbers"),
        (lambda key: np.full(2, np.nan), "2 finite numbers"),
    ],
)
def test_a_faulty_noise_is_named(noise, message):
    with pytest.raises(ValueError, match=message):
        check_case(shaken(noise))


def test_compiled_code_is_not_shared_between_noises():
    sizes = 0.1, 0.1, 0.2
    first, same, other = (
        case_digest(shaken(lambda key, s=s: s * jax.random.normal(key, (2,)))) for s in sizes
    )
    assert first == same != other


@pytest.mark.slow
def test_the_verdict_charges_the_users_penalty_and_the_oracle_backs_off():
    case = load_case("lti")
    comparison = compare(case, {"start": tuned_policy(case)}, np.zeros((600, 0)))
    run = comparison.evaluations["nominal"][0].trajectory
    s, a = run.outputs, run.inputs[:, 0]
    broken = np.maximum(np.array([[0, -1]]) - s, 0) + np.maximum(s - 1, 0)
    cost = ((s**2).sum(axis=1) + a**2 / 2) / 2 + 50 * broken.sum(axis=1)
    assert comparison.credited_profit("nominal")[0] == pytest.approx(-cost.mean())
    # Value iteration gives 0.0274, and the true model without a back-off over 0.25.
    assert 0.025 < -comparison.credited_profit("oracle")[0] < 0.04


@pytest.mark.parametrize(("scatter", "counted"), [(0.0, 1 / 3), (1.0, 10.0)])
def test_a_sensors_noise_is_smoothed_but_the_plants_scatter_counts(scatter, counted):
    case, generator = load_case("evaporator"), np.random.default_rng(0)
    rows = generator.normal(0, np.hypot(0.1, scatter), (4000, 1)) * np.array([[1, 0, 0]])
    _, found = jax.lax.scan(lambda old, row: old.updated(case, row), Denoised.start(case), rows)
    assert found[:, 0].std() == pytest.approx(0.1 * counted, rel=0.1)


@pytest.mark.slow
@pytest.mark.thorough
def test_td_errors_alone_keep_lti_below_what_mpcrl_costs():
    settings = TrainingSettings(rule="q-learning", seed=100, episodes=10, steps=1000)
    with warnings.catch_warnings(action="ignore", category=LearningWarning):
        history = train(load_case("lti"), settings).history
    assert np.mean([-record.measured_worth for record in history[2:]]) < 0.055  # mpcrl's cost
