"""Johansson's quadruple tank (2000) at its non-minimum-phase setting, in SI units.

The prices are ours. The model has the outlets too wide, and its optimum overfills a tank.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

AREAS = np.array([28e-4, 32e-4, 28e-4, 32e-4])  # m²
OUTLETS = np.array([7.1e-6, 5.7e-6, 7.1e-6, 5.7e-6])  # m²
GRAVITY, DENSITY = 9.81, 1000.0


def _outflows(x: Vector, p: Values) -> Vector:
    return p["outlets"] * jnp.sqrt(2 * GRAVITY * x)


def dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    out, split = _outflows(x, p), jnp.array([d[0], 0.34])
    lower, upper = split * u + out[2:], ((1 - split) * u)[::-1]
    return (jnp.concatenate([lower, upper]) - out) / AREAS


def measure(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    return jnp.concatenate([DENSITY * GRAVITY * x[:2], _outflows(x, p)[:2]])


def four_tanks() -> Case:
    return Case(
        name="four-tanks",
        sample_time=5.0,
        states=[State(f"h{n}", "m", start=h) for n, h in enumerate([0.126, 0.13, 0.048, 0.049], 1)],
        inputs=[Input(f"pump_{n}", "m3/s", lower=2e-6, upper=2e-5, start=8e-6) for n in (1, 2)],
        disturbances=[Disturbance("split", start=0.43, lower=0.4, upper=0.46)],
        outputs=[
            *(Output(f"pressure_{n}", "Pa", noise=5.0, upper=1800.0) for n in (1, 2)),
            *(Output(f"outflow_{n}", "m3/s", noise=5e-8) for n in (1, 2)),
        ],
        parameters={"outlets": Parameter(1.2 * OUTLETS, 0.5 * OUTLETS, 2 * OUTLETS)},
        dynamics=dynamics,
        measure=measure,
        profit=lambda y, u, d: 2 * y[2] + 5 * y[3] - 7e4 * jnp.sum(u**2),
        plant=Plant(parameters={"outlets": OUTLETS}),
        scenario=np.full((600, 1), 0.43),
    )
