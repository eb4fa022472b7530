"""The forced-circulation evaporator of Newell and Lee (1989), with Wang and Cameron's cost (1994).

The product must hold at least 25 % solids, and that limit binds at the optimum.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State

Vector = Float[Array, " _"]
Values = dict[str, Any]

FEED, RECYCLE = 10.0, 50.0  # kg/min
FEED_TEMPERATURE, WATER_TEMPERATURE = 40.0, 25.0  # °C
CP, LATENT, STEAM_LATENT = 0.07, 38.5, 36.6  # kW·min/kg, CP per K
HOLDUP, VAPOUR_CAPACITY, SEPARATOR = 20.0, 4.0, 20.0  # kg, kg/kPa, kg/m
SETPOINT, GAIN, RESET_TIME = 1.0, 5.0, 20.0  # m, kg/min per m, min


def _supplies(d: Vector) -> tuple[Any, ...]:
    """Returns the feed F₁ and the temperatures T₁ and T₂₀₀, from `d[1:]` in the noisy case."""
    return tuple(d[1:]) or (FEED, FEED_TEMPERATURE, WATER_TEMPERATURE)


def _flows(x: Vector, u: Vector, d: Vector, p: Values) -> tuple[Array, Array, Array, Array]:
    """Steam used, vapour boiled off, vapour condensed and product drawn, in kg/min."""
    solids, pressure, (feed, feed_temperature, water_temperature) = x[0], x[1], _supplies(d)
    boiling = 0.5616 * pressure + 0.3126 * solids + 48.43
    heating = p["heater"] * (feed + RECYCLE) * (0.1538 * u[0] + 90.0 - boiling)
    vapour = (heating - feed * CP * (boiling - feed_temperature)) / LATENT
    conductance = p["condenser"] / (1 + p["condenser"] / (2 * CP * u[1]))
    cooling = conductance * (0.507 * pressure + 55.0 - water_temperature)
    product = feed - vapour if len(x) == 2 else x[3] + GAIN * (x[2] - SETPOINT)
    return heating / STEAM_LATENT, vapour, cooling / LATENT, product


def dynamics(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    _, vapour, condensate, product = _flows(x, u, d, p)
    feed = _supplies(d)[0]
    per_minute = [(feed * d[0] - product * x[0]) / HOLDUP, (vapour - condensate) / VAPOUR_CAPACITY]
    if len(x) > 2:
        per_minute += [(feed - vapour - product) / SEPARATOR, GAIN * (x[2] - SETPOINT) / RESET_TIME]
    return jnp.array(per_minute) / 60


def measure(x: Vector, u: Vector, d: Vector, p: Values) -> Vector:
    steam, _, _, product = _flows(x, u, d, p)
    return jnp.array([x[0], x[1], steam, product, *x[2:3]])


def _parameters(heater: float, condenser: float) -> dict[str, Parameter]:
    return {"heater": Parameter(heater, 0.08, 0.24), "condenser": Parameter(condenser, 3.0, 10.0)}


def evaporator() -> Case:
    """The level is constant. The model overestimates heat transfer, and so violates the limit."""
    return Case(
        name="evaporator",
        sample_time=60.0,
        states=[State("solids", "%", start=25.0), State("pressure", "kPa", start=50.0)],
        inputs=[
            Input("P100", "kPa", lower=100, upper=400, start=250),
            Input("F200", "kg/min", lower=100, upper=400, start=250),
        ],
        disturbances=[Disturbance("X1", "%", start=5.0, lower=4.5, upper=5.5)],
        outputs=[
            Output("X2", "%", noise=0.1, lower=25.0),
            Output("P2", "kPa", noise=0.2, lower=40.0, upper=80.0),
            Output("F100", "kg/min", noise=0.02),
            Output("F2", "kg/min", noise=0.02),
        ],
        parameters=_parameters(0.18, 8.0),
        dynamics=dynamics,
        measure=measure,
        profit=lambda y, u, d: -(600 * y[2] + 0.6 * u[1] + 10.09 * (y[3] + RECYCLE)),
        plant=Plant(parameters={"heater": 0.16, "condenser": 6.84}),
        scenario=np.full((400, 1), 5.0),
    )


def evaporator_level() -> Case:
    """The separator's level is under a PI loop. The model underestimates heat transfer."""
    case = evaporator()
    return replace(
        case,
        name="evaporator-level",
        states=[*case.states, State("level", "m", start=1.0), State("reset", "kg/min", start=2.0)],
        outputs=[*case.outputs, Output("L2", "m", noise=0.005)],
        parameters=_parameters(0.15, 6.0),
        scenario=np.full((600, 1), 5.0),
    )
