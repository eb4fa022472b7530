"""The moving-horizon estimator against a Kalman filter and a bounded least-squares fit in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize

from jaxrl_mpc import (
    Case,
    Controller,
    Disturbance,
    Input,
    Output,
    SolverOptions,
    State,
    initial_policy,
)
from jaxrl_mpc.estimators import EKF, Estimate, MovingHorizon, Predictor

A, B, E = np.array([[-0.1, 0.0], [0.15, -0.05]]), np.array([0.1, 0.0]), np.array([0.0, 0.05])
C, PROCESS, SENSORS = np.array([[0.0, 1.0], [1.0, 1.0]]), np.array([0.3, 0.0]), np.array([0.2, 1.0])
STEP = linalg.expm(np.vstack([np.column_stack([A, B, E]), np.zeros((2, 4))]))[:2]
WINDOW, CEILING = 5, 3.0

LAGS = Case(
    name="lags",
    sample_time=1.0,
    states=[
        State("first", start=1.0, noise=0.3, plausible=(-50.0, CEILING)),
        State("second", start=3.0, noise=0.0, upper=1.0),
    ],
    inputs=[Input("feed", lower=-5.0, upper=5.0, start=1.0)],
    disturbances=[Disturbance("leak", start=0.0)],
    outputs=[Output("near", noise=0.2), Output("sum", noise=1.0)],
    dynamics=lambda x, u, d, p: A @ x + B * u[0] + E * d[0],
    measure=lambda x, u, d, p: C @ x,
    profit=lambda y, u, d: -((y[0] - 2) ** 2),
    substeps=8,
)


@functools.cache
def compiled(estimator, case=LAGS):
    policy = initial_policy(case)
    return (
        jax.jit(lambda u, d: estimator.start(Predictor(case, policy, d), u)),
        jax.jit(lambda e, u, d, y: estimator.update(Predictor(case, policy, d), e, u, y)),
    )


def record(feed, samples, seed):
    generator, x = np.random.default_rng(seed), np.array([1.0, 3.0])
    for _ in range(samples):
        u, d = feed + generator.normal(size=1), generator.normal(size=1)
        x = STEP @ np.concatenate([x, u, d]) + PROCESS * generator.normal(size=2)
        y = C @ x + SENSORS * generator.normal(size=2)
        yield u, d, np.where(generator.random(2) < 0.3, np.nan, y)


def kalman(x, covariance, u, d, y):
    x, seen = STEP @ np.concatenate([x, u, d]), np.isfinite(y)
    covariance = STEP[:, :2] @ covariance @ STEP[:, :2].T + np.diag(PROCESS**2)
    c = C[seen]
    gain = covariance @ c.T @ np.linalg.inv(c @ covariance @ c.T + np.diag(SENSORS[seen] ** 2))
    return x + gain @ (y[seen] - c @ x), covariance - gain @ c @ covariance


def test_it_is_the_kalman_filter_through_gaps_and_beyond_a_soft_limit():
    start, update = compiled(MovingHorizon(WINDOW))
    estimate = start(np.ones(1), np.zeros(1))
    estimate = estimate._replace(covariance=0.1 * jnp.eye(2))
    x, covariance, highest = np.array(estimate.state), np.array(estimate.covariance), -np.inf
    for row in record(-2.0, 40, 0):
        estimate, (x, covariance) = update(estimate, *row), kalman(x, covariance, *row)
        assert estimate.memory.solve.success
        np.testing.assert_allclose(estimate.state, x, atol=1e-6)
        np.testing.assert_allclose(estimate.covariance, covariance, atol=1e-7)
        highest = max(highest, x[1])
    assert highest > 1.5


def test_with_an_active_bound_it_is_the_constrained_least_squares_fit():
    start, update = compiled(MovingHorizon(WINDOW))
    estimates, rows = [start(np.ones(1), np.zeros(1))], list(record(6.0, 30, 1))
    estimates[0] = estimates[0]._replace(covariance=0.1 * jnp.eye(2))
    for row in rows:
        estimates.append(update(estimates[-1], *row))
    prior, root = (
        estimates[-1 - WINDOW].state,
        np.linalg.cholesky(estimates[-1 - WINDOW].covariance),
    )

    def path(w):
        states = [np.asarray(prior) + root @ w[:2]]
        for (u, d, _), noise in zip(rows[-WINDOW:], w[2:], strict=True):
            states.append(STEP @ np.concatenate([states[-1], u, d]) + PROCESS * noise)
        return np.array(states)

    def cost(w):
        errors = (np.array([y for _, _, y in rows[-WINDOW:]]) - path(w)[1:] @ C.T) / SENSORS
        return (np.nansum(errors**2) + w @ w) / 100

    bound = {"type": "ineq", "fun": lambda w: CEILING - path(w)[:, 0]}
    best = optimize.minimize(cost, np.zeros(2 + WINDOW), constraints=bound, tol=1e-13)
    assert path(best.x)[:, 0].max() == pytest.approx(CEILING)
    np.testing.assert_allclose(estimates[-1].state, path(best.x)[-1], atol=1e-4)
    assert all(e.memory.solve.success and e.state[0] <= CEILING for e in estimates)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": 0}, "window must be"),
        ({"bounds": {"first": (1, 0)}}, "first needs"),
        ({"bounds": {"first": 0.0}}, "first needs"),
        ({"bounds": {"near": (0, 1)}}, "'near' is not a state"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        compiled(MovingHorizon(**arguments))[0](np.ones(1), np.zeros(1))


@pytest.mark.slow
def test_bounds_find_the_state_of_a_reactor_that_misleads_the_ekf():
    """2 A → B in a gas, of which only the total pressure is measured."""
    case = Case(
        name="dimer",
        sample_time=0.1,
        states=[State(name, start=1.0, lower=0.0, noise=1e-3) for name in "AB"],
        inputs=[Input("feed", lower=0.0, upper=1.0, start=0.1)],
        outputs=[Output("pressure", noise=0.1)],
        dynamics=lambda x, u, d, p: jnp.array([-0.32, 0.16]) * x[0] ** 2 + u[0] * (1 - x),
        measure=lambda x, u, d, p: jnp.sum(x, keepdims=True),
        profit=lambda y, u, d: y[0],
    )
    times, closed = 0.1 * np.arange(1, 61), np.zeros(1)
    plant = integrate.solve_ivp(
        lambda _, x: np.array([-0.32, 0.16]) * x[0] ** 2, (0, 6), [3, 1], t_eval=times, rtol=1e-9
    ).y.T
    measured, ends = np.random.default_rng(0).normal(plant.sum(axis=1), 0.1), []
    for estimator in (EKF(), MovingHorizon(20)):
        start, update = compiled(estimator, case)
        estimate = Estimate(
            jnp.array([0.1, 4.5]), 36 * jnp.eye(2), start(closed, closed[:0]).memory
        )
        for y in measured:
            estimate = update(estimate, closed, closed[:0], y[None])
        ends.append(np.asarray(estimate.state))
    assert ends[0][0] < 0
    np.testing.assert_allclose(ends[1], plant[-1], atol=0.15)


@pytest.mark.slow
def test_a_failed_solve_is_reported_and_leaves_the_filters_estimate():
    estimator = MovingHorizon(2, solver_options=SolverOptions(max_iterations=0))
    controller = Controller(LAGS, initial_policy(LAGS, horizon=3), estimator=estimator)
    start = compiled(EKF())[0](np.ones(1), np.zeros(1))
    x, covariance, d = np.array(start.state), np.array(start.covariance), np.zeros(1)
    controller.step(None, d)
    for y in np.random.default_rng(0).normal([3.0, 4.0], 0.1, (6, 2)):
        decision = controller.step(y, d, applied=[1.0])
        x, covariance = kalman(x, covariance, np.ones(1), d, y)
        assert (decision.status, decision.faults) == ("degraded", {"estimator": "failed"})
        np.testing.assert_allclose(decision.state, x, atol=1e-6)
