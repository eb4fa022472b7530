"""The Williams–Otto reactor: the plant has three reactions, the model only two."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

HOLDUP = 2105.0  # kg
KELVIN = 273.15
# Rate constants are learned as logarithms at mid-range temperature. As pre-exponential factors
# they would span orders of magnitude and move almost in step with the activation temperatures.
REFERENCE_TEMPERATURE = 85.0 + KELVIN
ACTIVATION = np.array([8077.6, 12438.0])
LOG_RATE = np.log([2.189e8, 4.310e13]) - ACTIVATION / REFERENCE_TEMPERATURE


def _stirred_tank(x: Vector, u: Vector, d: Vector, reactions: list[Array]) -> Vector:
    feed = jnp.concatenate([d[:1], u[:1], jnp.zeros(x.size - 2)])
    return (feed - (d[0] + u[0]) * x) / HOLDUP + jnp.stack(reactions)


def model_dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    a, b, _, _, product = x
    inverse_temperature = 1 / (u[1] + KELVIN) - 1 / REFERENCE_TEMPERATURE
    k1, k2 = jnp.exp(p["log_rate"] - p["activation"] * inverse_temperature)
    r1, r2 = k1 * a * b**2, k2 * a * b * product
    return _stirred_tank(x, u, d, [-r1 - r2, -2 * r1 - r2, 2 * r1, 3 * r2, r1 - r2])


def plant_dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    a, b, _, _, product, c = x
    temperature = u[1] + KELVIN
    r1 = 1.6599e6 * jnp.exp(-6666.7 / temperature) * a * b
    r2 = 7.2117e8 * jnp.exp(-8333.3 / temperature) * b * c
    r3 = 2.6745e12 * jnp.exp(-11111 / temperature) * c * product
    reactions = [-r1, -r1 - r2, 2 * r2, 1.5 * r3, r2 - 0.5 * r3, 2 * r1 - 2 * r2 - r3]
    return _stirred_tank(x, u, d, reactions)


def _reactor(name: str, prices: tuple[float, ...], upper: dict[str, float]) -> Case:
    price_p, price_e, price_a, price_b = prices
    guesses = {"X_A": 0.1, "X_B": 0.4, "X_E": 0.3, "X_G": 0.08, "X_P": 0.1}
    states = [State(species, start=guess) for species, guess in guesses.items()]

    def profit(y: Vector, u: Vector, d: Vector) -> Array:
        return (d[0] + u[0]) * (price_p * y[4] + price_e * y[2]) - price_a * d[0] - price_b * u[0]

    return Case(
        name=name,
        sample_time=60.0,
        states=states,
        inputs=[
            Input("F_B", "kg/s", lower=3, upper=7, start=5.2),
            Input("temperature", "°C", lower=70, upper=100, start=77.0),
        ],
        disturbances=[Disturbance("F_A", "kg/s", start=1.8275)],
        outputs=[
            Output(s, noise=0.001, upper=upper.get(s, np.inf), plausible=(-0.05, 1.05))
            for s in guesses
        ],
        parameters={
            "log_rate": Parameter(LOG_RATE, LOG_RATE - 2, LOG_RATE + 2),
            "activation": Parameter(ACTIVATION, 0.5 * ACTIVATION, 1.5 * ACTIVATION),
        },
        dynamics=model_dynamics,
        measure=lambda x, u, d, p: x[:5],
        profit=profit,
        substeps=5,  # The oracle needs them for the plant's fast third reaction.
        plant=Plant(dynamics=plant_dynamics, states=[*states, State("X_C", start=0.02)]),
    )


def williams_otto() -> Case:
    return _reactor("williams-otto", (1143.38, 25.92, 76.23, 114.34), {})


def williams_otto_constrained() -> Case:
    limits = {"X_A": 0.12, "X_G": 0.08}
    return _reactor("williams-otto-constrained", (1043.38, 20.92, 79.23, 118.34), limits)
