"""A pumped tank with a steady demand and a daily power price. The constants are ours.

The level is an integrator, and the best operation is never steady. The model underestimates
the friction.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

AREA = 200.0  # m²
DEMAND = 80.0  # m³/h
LIFT = 0.3  # kWh/m³
HOURS = np.arange(16 * 24)  # The last quarter is four whole days.
PRICE = 0.10 - 0.05 * np.cos(2 * np.pi * HOURS / 24)  # per kWh, lowest at midnight


def dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    return jnp.array([u[0] - DEMAND]) / AREA / 3600


def measure(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    return jnp.array([x[0], LIFT * u[0] + p["friction"] * u[0] ** 2])


def profit(y: Vector, u: Vector, d: Vector) -> Array:
    return -d[0] * y[1]


def storage() -> Case:
    return Case(
        name="storage-price",
        sample_time=3600.0,
        states=[State("height", "m", start=3.0)],
        inputs=[Input("pump", "m3/h", lower=0, upper=200, start=80)],
        disturbances=[Disturbance("price", "1/kWh", start=0.10, lower=0.05, upper=0.15)],
        outputs=[
            Output("level", "m", noise=0.01, lower=1.0, upper=5.0),
            Output("power", "kW", noise=0.2),
        ],
        parameters={"friction": Parameter(5e-4, 0.0, 3e-3)},
        dynamics=dynamics,
        measure=measure,
        profit=profit,
        plant=Plant(parameters={"friction": 1e-3}),
        scenario=PRICE[:, None],
    )
