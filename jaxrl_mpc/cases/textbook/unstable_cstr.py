"""The exothermic reactor of Seborg, Edgar and Mellichamp's Process Dynamics and Control.

Its optimum lies on the limit of 350 K, and is unstable without control. The model has the rate and
the heat transfer wrong.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

FLOW, VOLUME, FEED = 100.0, 100.0, 1.0  # L/min, L, mol/L
HEAT_CAPACITY = 239.0  # J/(L·K)
REACTION_HEAT = 5e4  # J/mol
ACTIVATION = 8750.0  # K


def dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    a, temperature = x
    rate = p["k0"] * jnp.exp(-ACTIVATION / temperature) * a
    heat = REACTION_HEAT * rate + p["UA"] / VOLUME * (u[0] - temperature)
    per_minute = [
        FLOW / VOLUME * (FEED - a) - rate,
        FLOW / VOLUME * (d[0] - temperature) + heat / HEAT_CAPACITY,
    ]
    return jnp.array(per_minute) / 60


def profit(y: Vector, u: Vector, d: Vector) -> Array:
    return FLOW * (FEED - y[0]) - 0.1 * (320 - u[0])


def unstable_cstr() -> Case:
    return Case(
        name="unstable-cstr",
        sample_time=6.0,
        states=[State("a", "mol/L", start=0.9), State("temperature", "K", start=318.0)],
        inputs=[Input("Tc", "K", lower=280, upper=310, start=295)],
        disturbances=[Disturbance("Tf", "K", start=350.0, lower=347.0, upper=353.0)],
        outputs=[Output("CA", "mol/L", noise=0.005), Output("T", "K", noise=0.2, upper=350.0)],
        parameters={"k0": Parameter(6.5e10, 4e10, 1e11), "UA": Parameter(5.5e4, 3e4, 7e4)},
        dynamics=dynamics,
        measure=lambda x, u, d, p: x,
        profit=profit,
        plant=Plant(parameters={"k0": 7.2e10, "UA": 5e4}),
        scenario=np.full((400, 1), 350.0),
    )
