"""Derivatives where an equality or the start holds a state on its limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxrl_mpc import SolverOptions, solve_ocp
from jaxrl_mpc.sensitivities import Lagrangian, Smoothed

N, START, EMPTY, FULL, POWER = 24, 5.0, 1.0, 9.0, 2.5


def least_bill(end, price):
    sums = np.hstack([0.95 * np.tri(N), -np.tri(N) / 0.95])
    room = np.repeat([FULL - START, START - EMPTY], N)
    rows = np.vstack([sums, -sums]), room, sums[-1:], [end - START]
    return linprog(np.r_[price, -price], *rows, bounds=(0, POWER)).fun


@pytest.mark.parametrize("method", [Lagrangian(), Smoothed()])
def test_the_price_of_a_final_charge_on_a_bound_is_that_of_the_only_side(method):
    def bill(end, price):
        plan = solve_ocp(
            lambda x, u, _: x + 0.95 * u[0] - u[1] / 0.95,
            lambda x, u, k, _: price[k] * (u[0] - u[1]),
            [START],
            horizon=N,
            inputs=2,
            lower=0.0,
            upper=POWER,
            state_lower=EMPTY,
            state_upper=FULL,
            terminal_eq=lambda x, _: x[0] - end,
            options=SolverOptions(sensitivity=method),
        )
        return plan.value, plan.success

    slope_of, rng = jax.jit(jax.grad(bill, has_aux=True)), np.random.default_rng(0)
    for end, inward in [(FULL, -1e-4), (EMPTY, 1e-4)] * 25:
        price = 0.2 + 0.1 * np.sin(np.arange(N) / rng.uniform(1, 5) + rng.uniform(0, 7))
        slope, success = slope_of(end, price)
        right = (least_bill(end + inward, price) - least_bill(end, price)) / inward
        assert success and slope == pytest.approx(right, rel=1e-4)


def test_the_smoothed_gradient_is_near_the_exact_one_from_a_start_on_a_limit():
    def planned(aim, x0):
        plan = solve_ocp(
            lambda x, u, _: jnp.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]]),
            lambda x, u, k, _: (x[0] - aim) ** 2 + 0.01 * u[0] ** 2,
            x0,
            horizon=12,
            inputs=1,
            lower=-2.0,
            upper=2.0,
            ineq=lambda x, u, _: jnp.array([x[1] - 0.5, -x[0], -x[1]]),
            options=SolverOptions(sensitivity=Smoothed(1e-6)),
        )
        return jnp.array([plan.inputs[:6].sum(), plan.value])

    slopes, planned = jax.jit(jax.jacobian(planned)), jax.jit(planned)
    for x0 in np.array([[0.1, 0.5], [0.1, 0.5 - 1e-9], [0.1, 0.5 + 1e-9], [0, 0], [1e-12, 0.5]]):
        right = (planned(0.4 + 1e-5, x0) - planned(0.4 - 1e-5, x0)) / 2e-5
        np.testing.assert_allclose(slopes(0.4, x0), right, rtol=0.02, atol=0.03)
