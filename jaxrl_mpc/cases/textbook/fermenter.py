"""A continuous fermenter that can wash out, after Henson and Seborg (1992). The prices are ours.

The plant's growth is inhibited by its substrate. The model lacks this inhibition and overestimates
the growth, so its optimum would wash the culture out.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

YIELD = 0.4  # g of cells per g of substrate
WITH_GROWTH, WITHOUT_GROWTH = 2.2, 0.2  # g of product per g of cells, and per hour
SATURATION, PRODUCT_LIMIT, INHIBITION = 1.2, 50.0, 22.0  # g/L


def _balances(x: Vector, u: Vector, growth: Array) -> Vector:
    (cells, substrate, product), (dilution, feed) = x, u
    growth *= 1 - product / PRODUCT_LIMIT
    per_hour = [
        (growth - dilution) * cells,
        dilution * (feed - substrate) - growth * cells / YIELD,
        (WITH_GROWTH * growth + WITHOUT_GROWTH) * cells - dilution * product,
    ]
    return jnp.array(per_hour) / 3600


def model_dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    return _balances(x, u, p["growth"] * x[1] / (SATURATION + x[1]))


def plant_dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    return _balances(x, u, 0.48 * x[1] / (SATURATION + x[1] + x[1] ** 2 / INHIBITION))


def fermenter() -> Case:
    names = {"cells": 6.0, "substrate": 5.0, "product": 19.14}
    return Case(
        name="fermenter",
        sample_time=1200.0,
        states=[State(name, "g/L", start=start) for name, start in names.items()],
        inputs=[
            Input("dilution", "1/h", lower=0.05, upper=0.3, start=0.12),
            Input("feed", "g/L", lower=10, upper=35, start=18),
        ],
        outputs=[
            Output("X", "g/L", noise=0.05),
            Output("S", "g/L", noise=0.05),
            Output("P", "g/L", noise=0.1),
        ],
        parameters={"growth": Parameter(0.55, 0.2, 0.8)},
        dynamics=model_dynamics,
        measure=lambda x, u, d, p: x,
        profit=lambda y, u, d: u[0] * (y[2] - 0.1 * u[1]),
        plant=Plant(dynamics=plant_dynamics),
        scenario=np.zeros((600, 0)),
    )
