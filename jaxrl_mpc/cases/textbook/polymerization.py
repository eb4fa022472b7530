"""Isothermal polymerization of methyl methacrylate, after Doyle, Ogunnaike and Pearson (1995).

The prices are ours. The signals span seven orders of magnitude, and the optimum lies at the lowest
molecular weight that can be sold. The model has three rates wrong.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

COUPLING, DISPROPORTIONATION = 1.3281e10, 1.093e11  # m³/(kmol·h)
EFFICIENCY, MOLAR_MASS = 0.58, 100.12
FLOW, VOLUME, INITIATOR = 1.0, 0.1, 8.0  # m³/h, m³, kmol/m³
TRUE = {"decomposition": 0.10225, "propagation": 2.4952e6, "transfer": 2.4522e3}


def dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    monomer, initiator = x[0], x[1]
    started = 2 * EFFICIENCY * p["decomposition"] * initiator
    radicals = jnp.sqrt(started / (COUPLING + DISPROPORTIONATION))
    used = (p["propagation"] + p["transfer"]) * monomer * radicals
    ended = (COUPLING / 2 + DISPROPORTIONATION) * radicals**2 + p["transfer"] * monomer * radicals
    made = [-used, -p["decomposition"] * initiator, ended, MOLAR_MASS * used]
    fed = jnp.array([FLOW * d[0], u[0] * INITIATOR, 0.0, 0.0])
    return (jnp.array(made) + (fed - FLOW * x) / VOLUME) / 3600


def polymerization() -> Case:
    errors = {"decomposition": 0.75, "propagation": 1.15, "transfer": 0.8}
    return Case(
        name="polymerization",
        sample_time=108.0,
        states=[
            State("monomer", "kmol/m3", start=5.5068),
            State("initiator", "kmol/m3", start=0.13291),
            State("chains", "kmol/m3", start=1.9752e-3),
            State("polymer", "kg/m3", start=49.382),
        ],
        inputs=[Input("initiator_flow", "m3/h", lower=0.003, upper=0.08, start=0.016783)],
        disturbances=[Disturbance("monomer_feed", "kmol/m3", start=6.0, lower=5.6, upper=6.4)],
        outputs=[
            Output("molecular_weight", "kg/kmol", noise=100.0, lower=20_000.0),
            Output("solids", "kg/m3", noise=0.3),
        ],
        parameters={
            name: Parameter(errors[name] * value, value / 2, 2 * value)
            for name, value in TRUE.items()
        },
        dynamics=dynamics,
        measure=lambda x, u, d, p: jnp.array([x[3] / x[2], x[3]]),
        profit=lambda y, u, d: FLOW * y[1] - 300 * u[0],
        plant=Plant(parameters=TRUE),
        scenario=np.full((300, 1), 6.0),
    )
