"""The Van de Vusse reactor of Klatt and Engell (1993).

The constants are those of Chen, Kremling and Allgöwer (1995). The published start lies beyond the
limit of 110 °C, and the model has all three rates wrong.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

FEED_TEMPERATURE = 104.9  # °C
VOLUME = 10.01  # L
HEAT_CAPACITY = 0.9342 * 3.01  # kJ/(L·K)
JACKET_CAPACITY = 5.0 * 2.0  # kJ/K
WALL = 4032 * 0.215  # kJ/(h·K)


def dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    a, b, reactor, jacket = x
    kelvin = reactor + 273.15
    forming = p["k1"] * 1e12 * jnp.exp(-9758.3 / kelvin) * a
    decay = p["k2"] * 1e12 * jnp.exp(-9758.3 / kelvin) * b
    side = p["k3"] * 1e9 * jnp.exp(-8560.0 / kelvin) * a**2
    heat = -4.2 * forming + 11.0 * decay + 41.85 * side + WALL * (jacket - reactor) / VOLUME
    per_hour = [
        u[0] * (d[0] - a) - forming - side,
        -u[0] * b + forming - decay,
        u[0] * (FEED_TEMPERATURE - reactor) + heat / HEAT_CAPACITY,
        (u[1] + WALL * (reactor - jacket)) / JACKET_CAPACITY,
    ]
    return jnp.array(per_hour) / 3600


def profit(y: Vector, u: Vector, d: Vector) -> Array:
    return VOLUME * u[0] * (y[1] - 0.13 * d[0]) + 1e-3 * u[1]


def van_de_vusse() -> Case:
    return Case(
        name="van-de-vusse",
        sample_time=20.0,
        states=[
            State("a", "mol/L", start=2.14),
            State("b", "mol/L", start=1.09),
            State("reactor", "°C", start=114.2),
            State("jacket", "°C", start=112.9),
        ],
        inputs=[
            Input("dilution", "1/h", lower=3, upper=35, start=14.19),
            Input("QK", "kJ/h", lower=-9000, upper=0, start=-1113.5),
        ],
        disturbances=[Disturbance("CA0", "mol/L", start=5.1, lower=4.5, upper=5.7)],
        outputs=[
            Output("CA", "mol/L", noise=0.01),
            Output("CB", "mol/L", noise=0.005),
            Output("T", "°C", noise=0.1, upper=110.0),
            Output("TK", "°C", noise=0.1),
        ],
        parameters={
            "k1": Parameter(1.6, 0.6, 2.5),
            "k2": Parameter(1.1, 0.6, 2.5),
            "k3": Parameter(7.0, 4.0, 14.0),
        },
        dynamics=dynamics,
        measure=lambda x, u, d, p: x,
        profit=profit,
        plant=Plant(parameters={"k1": 1.287, "k2": 1.287, "k3": 9.043}),
        scenario=np.full((400, 1), 5.1),
    )
