"""A pump with a move limit, which fills a tower under a forecast price."""

import jax.numpy as jnp
import numpy as np

from jaxrl_mpc import Case, Disturbance, Input, Output, Plant, State

price = 0.10 - 0.05 * np.cos(2 * np.pi * np.arange(8 * 24) / 24)  # per kWh, hour by hour

case = Case(
    name="water-tower",
    sample_time=3600.0,
    states=[State("height", "m", start=3.0)],
    inputs=[Input("pump", "m3/h", lower=0, upper=200, start=80, max_move=40)],
    disturbances=[Disturbance("price", "1/kWh", start=0.1, lower=0.05, upper=0.15, forecast=True)],
    outputs=[Output("level", "m", noise=0.01, lower=1, upper=5), Output("power", "kW", noise=0.2)],
    dynamics=lambda x, u, d, p: (u - 80) / 200 / 3600,
    measure=lambda x, u, d, p: jnp.array([x[0], 0.3 * u[0] + 1e-3 * u[0] ** 2]),
    profit=lambda y, u, d: -d[0] * y[1],
    plant=Plant(),
    scenario=price[:, None],
)
