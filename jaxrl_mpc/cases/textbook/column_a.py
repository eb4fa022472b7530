"""Column A of Skogestad and Morari (1988): 41 stages with constant holdups. The prices are ours.

Both purity limits bind at the optimum. The model underestimates the volatility.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

STAGES, FEED_STAGE = 41, 20  # The reboiler is stage 0 and the total condenser stage 40.
FEED, HOLDUP = 1.0, 0.5  # kmol/min of saturated liquid, kmol on each stage


def dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    reflux, distillate = u
    vapour = p["volatility"] * x[:-1] / (1 + (p["volatility"] - 1) * x[:-1])
    liquid = reflux + FEED * (jnp.arange(1, STAGES) <= FEED_STAGE)
    rising = (reflux + distillate) * vapour - liquid * x[1:]  # light component, between stages
    entering = jnp.append(-(FEED - distillate) * x[0], rising)
    leaving = jnp.append(rising, distillate * x[-1])
    fed = FEED * d[0] * (jnp.arange(STAGES) == FEED_STAGE)
    return (entering - leaving + fed) / HOLDUP / 60


def measure(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    return jnp.array([x[-1], x[0], x[10], x[30]])


def profit(y: Vector, u: Vector, d: Vector) -> Array:
    reflux, distillate = u
    return 2 * distillate + (FEED - distillate) - FEED - 0.05 * (reflux + distillate)


def column_a() -> Case:
    return Case(
        name="column-a",
        sample_time=60.0,
        substeps=23,
        states=[State(f"x{n}", start=0.01 + 0.98 * n / (STAGES - 1)) for n in range(STAGES)],
        inputs=[
            Input("reflux", "kmol/min", lower=1.5, upper=3.5, start=3.3),
            Input("distillate", "kmol/min", lower=0.4, upper=0.6, start=0.5),
        ],
        disturbances=[Disturbance("zF", start=0.5, lower=0.45, upper=0.55)],
        outputs=[
            Output("xD", noise=5e-4, lower=0.95),
            Output("xB", noise=2e-4, upper=0.01),
            Output("x_stripping", noise=2e-3),
            Output("x_rectifying", noise=2e-3),
        ],
        parameters={"volatility": Parameter(1.47, 1.3, 1.7)},
        dynamics=dynamics,
        measure=measure,
        profit=profit,
        plant=Plant(parameters={"volatility": 1.5}),
        scenario=np.full((1200, 1), 0.5),
    )
