"""Plants with noise at an active limit, where the best-fitting model is not the best controller."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrl_mpc.cases.textbook import evaporator
from jaxrl_mpc.process import Case, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

_STEPS = 2000  # samples of an evaluation; rare violations need many to average out
# The feed's solids X₁, flow F₁ and temperature T₁, and the cooling water's temperature T₂₀₀.
SUPPLY_MEANS = np.array(
    [5.0, evaporator.FEED, evaporator.FEED_TEMPERATURE, evaporator.WATER_TEMPERATURE]
)
SUPPLY_SWINGS = np.array([1.0, 2.0, 8.0, 5.0])
PURITY_MULTIPLIER = 60.3  # per % of solids, at the plant's steady optimum


def lti() -> Case:
    """The linear example of Gros and Zanon (2020), with the constants of mpcrl's version."""
    return Case(
        name="lti",
        sample_time=1.0,
        states=[State("x1", start=0.0), State("x2", start=0.15)],
        inputs=[Input("a", lower=-1, upper=1, start=0.0)],
        outputs=[
            Output("s1", noise=0, lower=0, upper=1, penalty=50),
            Output("s2", noise=0, lower=-1, upper=1, penalty=50),
        ],
        parameters={
            "A": Parameter(np.array([[1.0, 0.25], [0.0, 1.0]])),
            "B": Parameter(np.array([0.0312, 0.25])),
        },
        step=lambda x, u, d, p: p["A"] @ x + p["B"] * u[0],
        measure=lambda x, u, d, p: x,
        profit=lambda y, u, d: -(y @ y + u[0] ** 2 / 2) / 2,
        plant=Plant(
            parameters={"A": np.array([[0.9, 0.35], [0.0, 1.1]]), "B": np.array([0.0813, 0.2])},
            process_noise=lambda key: jax.random.uniform(key) * np.array([-0.1, 0.0]),
        ),
        scenario=np.zeros((_STEPS, 0)),
    )


def evaporator_noisy() -> Case:
    """The evaporator with a random feed and cooling water, after Zanon, Gros and Bemporad (2019).

    Both are drawn anew at each sample, and the plant's last four states hold the draws. The model
    knows only their means.
    """
    noiseless = evaporator.evaporator()
    solids, pressure, *flows = noiseless.outputs

    def step(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
        return jnp.append(noiseless.predict_state(x[:2], u, x[2:] + SUPPLY_MEANS, p), np.zeros(4))

    def draw(key: PRNGKeyArray) -> Vector:
        return jnp.append(np.zeros(2), SUPPLY_SWINGS * jax.random.uniform(key, (4,), float, -1, 1))

    def dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
        return evaporator.dynamics(x[:2], u, jnp.asarray(SUPPLY_MEANS), p)

    def measure(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
        return evaporator.measure(x[:2], u, jnp.asarray(SUPPLY_MEANS), p)

    assert noiseless.plant is not None
    return replace(
        noiseless,
        name="evaporator-noisy",
        disturbances=(),
        outputs=[
            replace(solids, noise=0, penalty=10 * PURITY_MULTIPLIER),
            replace(pressure, noise=0),
            *flows,
        ],
        dynamics=dynamics,
        measure=measure,
        plant=replace(
            noiseless.plant,
            states=[*noiseless.states, *(State(n, start=0.0) for n in ("X1", "F1", "T1", "T200"))],
            step=step,
            measure=lambda x, u, d, p: evaporator.measure(x[:2], u, SUPPLY_MEANS + x[2:], p),
            process_noise=draw,
            oracle_dynamics=lambda x, u, d, p: jnp.append(dynamics(x, u, d, p), -x[2:] / 60),
            oracle_measure=measure,
        ),
        scenario=np.zeros((_STEPS, 0)),
    )
