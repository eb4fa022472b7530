"""The problems on which `solve_ocp` is timed, and their closed loops."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

HORIZON, SAMPLES = 40, 50


class Problem(NamedTuple):
    """`model(x, u, library)` is the next state, or dx/dt for one RK4 step of `sample_time`."""

    model: Callable
    sample_time: float | None
    state_weights: np.ndarray
    input_weights: np.ndarray
    most_input: float
    rail: np.ndarray | None  # the limit on the first state's magnitude at each stage
    starts: np.ndarray
    noise: np.ndarray  # added to the plant's state, for each start and sample


def linear(rng):
    """The problem of turbompc's benchmark."""
    values, vectors = np.linalg.eig(np.eye(8) + 0.1 * rng.normal(size=(8, 8)))
    values /= np.maximum(1, np.abs(values) / 0.99)
    a, b = (vectors * values @ np.linalg.inv(vectors)).real, rng.normal(size=(8, 4))
    drift, starts = 0.01 * rng.normal(size=8), 5 * rng.normal(size=(64, 8))
    weights, noise = (np.ones(8), np.ones(4)), np.zeros((64, SAMPLES, 8))
    return Problem(lambda x, u, _: a @ x + b @ u + drift, None, *weights, 1.0, None, starts, noise)


def cart_pole(rng):
    """From hanging to upright, on a rail of ±0.8 m. The state is position, angle and rates."""

    def rate(x, u, library):
        sin, cos = library.sin(x[1]), library.cos(x[1])
        cart = (u[0] + 0.1 * sin * (9.81 * cos - 0.8 * x[3] ** 2)) / (1 + 0.1 * sin**2)
        return [x[2], x[3], cart, (cart * cos + 9.81 * sin) / 0.8]

    starts = np.array([0, np.pi, 0, 0]) + 0.02 * rng.normal(size=(64, 4))
    noise = np.array([0, 1e-3, 0, 1e-3]) * rng.normal(size=(64, SAMPLES, 4))  # on the pole
    rail = 0.8 - 1e-3 * np.arange(HORIZON)  # It narrows, so that noise leaves it feasible.
    weights = (np.array([10, 10, 0.1, 0.1]), np.array([0.01]))
    return Problem(rate, 0.05, *weights, 25.0, rail, starts, noise)


PROBLEMS = {"linear": linear, "cart-pole": cart_pole}


def plan_for(problem, x, weights, warm_start):
    from jaxrl_mpc import solve_ocp  # The process first has to choose the version that it times.

    limits = {}
    if problem.rail is not None:
        most = np.pad(problem.rail[:, None], ((0, 0), (0, len(x) - 1)), constant_values=np.inf)
        limits = {"state_lower": -most, "state_upper": most}
    return solve_ocp(
        lambda x, u, _: problem.model(x, u, jnp),
        lambda x, u, k, q: jnp.sum(q * x**2) + jnp.sum(problem.input_weights * u**2),
        x,
        weights,
        horizon=HORIZON,
        inputs=len(problem.input_weights),
        sample_time=problem.sample_time,
        terminal_cost=lambda x, q: jnp.sum(q * x**2),
        lower=-problem.most_input,
        upper=problem.most_input,
        warm_start=warm_start,
        **limits,
    )


def first_plan(problem):
    """The first warm start. The swing-up has many local optima, so all solvers begin at one."""

    def solve():
        return plan_for(problem, problem.starts.mean(axis=0), problem.state_weights, None)

    if problem.sample_time:
        return jax.jit(solve)().warm_start
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(solve).warm_start)


def closed_loops(problem, first, gradient):
    """A function from the weights, starts and noise to the cost or its gradient, and a record."""

    def closed_loop(weights, start, noise):
        def sample(carry, noise):
            plan = plan_for(problem, carry[0], weights, carry[1])
            x, u = plan.states[0] + noise, plan.inputs[0]
            return (x, plan.warm_start.shifted()), (x @ x + u @ u, u, plan.iterations, plan.success)

        costs, *record = jax.lax.scan(sample, (start, first), noise)[1]
        return costs.sum(), record

    def loss(weights, starts, noise):
        costs, record = jax.vmap(closed_loop, (None, 0, 0))(weights, starts, noise)
        return costs.sum(), record

    return jax.grad(loss, has_aux=True) if gradient else loss
