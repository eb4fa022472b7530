"""A reactor A → B → C whose model lacks the second reaction.

The feed rate is measured, and moves the best temperature. The feed's strength wanders unmeasured.
"""

import jax.numpy as jnp

from jaxrl_mpc import Case, Disturbance, Input, Output, Parameter, Plant, State

VOLUME = 500.0  # L


def arrhenius(rate_at_350, activation, temperature):
    return rate_at_350 * jnp.exp(activation * (1 / 350 - 1 / temperature))


def balances(x, d, forming, decay):
    (a, b), (feed_rate, strength) = x, d
    dilution = feed_rate / VOLUME
    return (
        jnp.array([dilution * (strength - a) - forming * a, forming * a - (dilution + decay) * b])
        / 60
    )


case = Case(
    name="missing-reaction",
    sample_time=60.0,
    states=[State("a", "mol/L", start=1.0), State("b", "mol/L", start=0.8)],
    inputs=[Input("temperature", "K", lower=330, upper=390, start=345)],
    disturbances=[
        Disturbance("feed_rate", "L/min", start=100, lower=60, upper=140),
        Disturbance("strength", "mol/L", start=2.0, lower=1.7, upper=2.3, measured=False),
    ],
    outputs=[Output("a_out", "mol/L", noise=0.01), Output("b_out", "mol/L", noise=0.01)],
    parameters={
        "forming": Parameter(0.2, 0.05, 1.0),  # 1/min
        "activation": Parameter(5000.0, 2000.0, 10000.0),  # K
    },
    dynamics=lambda x, u, d, p: balances(x, d, arrhenius(p["forming"], p["activation"], u[0]), 0.0),
    measure=lambda x, u, d, p: x,
    profit=lambda y, u, d: d[0] * (y[1] - 0.004 * (u[0] - 300)),
    plant=Plant(
        dynamics=lambda x, u, d, p: balances(
            x, d, arrhenius(0.3, 6000.0, u[0]), arrhenius(0.025, 8000.0, u[0])
        )
    ),
)
