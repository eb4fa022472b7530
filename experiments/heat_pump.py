"""An air-source heat pump that sells heat to a network, under a measured outdoor temperature.

In the cold the discharge temperature limits the compressor, in warm weather the condensing
temperature does, and in between neither. The model has a constant compressor efficiency and a dry
coil. The plant's efficiency falls with lift and speed, and its coil frosts below freezing."""

import jax.numpy as jnp
import numpy as np

from jaxrl_mpc import Case, Disturbance, Input, Output, Parameter, Plant, State

DISCHARGE_LIMIT, CONDENSING_LIMIT = 94.5, 52.0  # degC
RETURN = 38.0  # degC
WATER, CONDENSER = 14.0, 22.0  # kW/K
BOUNDS, U_START = [(30.0, 100.0), (30.0, 100.0)], [45.0, 65.0]
COLD, WARM = -10.0, 14.0
NOMINAL = {"carnot": 0.62, "coil": 14.0}


def cycle(x, u, d, carnot, coil):
    evaporating, condensing, supply = x
    lift = condensing - evaporating
    cooling = 1.55 * u[0] * jnp.exp(0.034 * evaporating) * (1 - 0.004 * lift)
    work = cooling * lift / (evaporating + 273.15) / carnot
    from_air = coil * (u[1] / 70) ** 0.7 * (d[0] - evaporating)
    to_water = CONDENSER * (condensing - supply)
    heat = WATER * (supply - RETURN)
    rates = jnp.array(
        [(from_air - cooling) / 900, (cooling + work - to_water) / 900, (to_water - heat) / 1500]
    )
    return rates, jnp.array(
        [heat, work + 9 * (u[1] / 100) ** 3, evaporating + lift / carnot, condensing, evaporating]
    )


def model(x, u, d, p):
    return cycle(x, u, d, p["carnot"], p["coil"])


def plant(x, u, d, wear=0.0):
    carnot = 0.61 - 1.0e-4 * (x[1] - x[0] - 42) ** 2 - 4e-5 * (u[0] - 55) ** 2
    frost = 1 - 0.3 / (1 + jnp.exp((x[0] + 4) / 2.5))
    return cycle(x, u, d, (1 - wear) * carnot, 12.0 * frost)


def profit(y, u, d):
    return 0.075 * y[0] - 0.17 * y[1]  # EUR/h


WEATHER = np.interp(
    np.arange(1200),
    [0, 100, 250, 350, 500, 600, 700, 760, 860, 1000, 1100],
    [2, 2, WARM, WARM, -4, -4, 6, 6, COLD, COLD, WARM],
)
case = Case(
    name="heat-pump",
    sample_time=60.0,
    states=[
        State("evaporator", "degC", start=-4.0),
        State("condenser", "degC", start=46.0),
        State("supply", "degC", start=43.0),
    ],
    inputs=[
        Input(name, "%", lower=lower, upper=upper, start=start)
        for name, (lower, upper), start in zip(["speed", "fan"], BOUNDS, U_START, strict=True)
    ],
    disturbances=[Disturbance("outdoor", "degC", start=2.0, lower=COLD, upper=WARM)],
    outputs=[
        Output("heat", "kW", noise=1.0),
        Output("power", "kW", noise=0.25),
        Output("discharge", "degC", noise=0.6, upper=DISCHARGE_LIMIT),
        Output("condensing", "degC", noise=0.2, upper=CONDENSING_LIMIT),
        Output("evaporating", "degC", noise=0.2),
    ],
    parameters={
        "carnot": Parameter(NOMINAL["carnot"], 0.4, 0.75),
        "coil": Parameter(NOMINAL["coil"], 6.0, 18.0),
    },
    dynamics=lambda x, u, d, p: model(x, u, d, p)[0],
    measure=lambda x, u, d, p: model(x, u, d, p)[1],
    profit=profit,
    plant=Plant(
        dynamics=lambda x, u, d, p: plant(x, u, d)[0],
        measure=lambda x, u, d, p: plant(x, u, d)[1],
    ),
    scenario=WEATHER[:, None],
)
