"""The reversible exothermic reactor of Economou, Morari and Palsson (1986).

It is slow: a residence time is 300 samples. The model has both rate constants wrong.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

RESIDENCE = 60.0  # s
GAS_CONSTANT = 1.987  # cal/(mol·K)
HEATING = 5.0  # K per mol/L converted


def dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    a, b, temperature = x
    forward = p["forward"] * jnp.exp(-10_000 / (GAS_CONSTANT * temperature))
    backward = p["backward"] * jnp.exp(-15_000 / (GAS_CONSTANT * temperature))
    rate = forward * a - backward * b
    return jnp.array(
        [
            (d[0] - a) / RESIDENCE - rate,
            -b / RESIDENCE + rate,
            (u[0] - temperature) / RESIDENCE + HEATING * rate,
        ]
    )


def profit(y: Vector, u: Vector, d: Vector) -> Array:
    return 2.009 * y[1] - (1.657e-3 * u[0]) ** 2


def economou() -> Case:
    return Case(
        name="economou-slow",
        sample_time=0.2,
        states=[
            State("a", "mol/L", start=0.5),
            State("b", "mol/L", start=0.5),
            State("temperature", "K", start=410.0),
        ],
        inputs=[Input("Ti", "K", lower=380, upper=470, start=410)],
        disturbances=[Disturbance("CAi", "mol/L", start=1.0, lower=0.8, upper=1.2)],
        outputs=[
            Output("CA", "mol/L", noise=0.005),
            Output("CB", "mol/L", noise=0.005),
            Output("T", "K", noise=0.2),
        ],
        parameters={
            "forward": Parameter(3500.0, 1000, 10_000),
            "backward": Parameter(4e5, 1e5, 2e6),
        },
        dynamics=dynamics,
        measure=lambda x, u, d, p: x,
        profit=profit,
        plant=Plant(parameters={"forward": 5000.0, "backward": 1e6}),
        scenario=np.full((4000, 1), 1.0),
    )
