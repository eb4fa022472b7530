"""Gas-lifted wells that share a supply of gas, after the laboratory rig at NTNU.

The states are the gas holdups in units of 0.1 g, then the liquid holdups in kg. The disturbances
are the valve openings, then the pump pressure. docs/cases.md describes the model and the plants.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.cases.rig_logs import read_rig_matlab
from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, SharedLimit, State

Wells = Float[Array, " wells"]
Vector = Float[Array, " _"]
Values = dict[str, Any]
Resistance = Callable[[Wells, Values], Wells]
Flows = Callable[[Vector, Vector, Vector, Values], tuple[Vector, Vector]]

LIQUID_DENSITY = 996.57  # kg/m³
VOLUME = np.pi * 0.02**2 * 4.0 / 4  # m³ of well and riser
FRICTION = 128 * 8.53e-4 * 4.0 / (np.pi * 0.02**4)  # Pa·s/m³, laminar
HEAD = 9.81 * 2.2  # Pa per kg/m³ in the riser
GAS_DENSITY_PER_PA = 0.029 / (8.314 * 296.0)
ATMOSPHERE = 1.01e5  # Pa
GAS_UNIT = 1e-4  # kg
PER_MINUTE = 60000.0  # L/min in one m³/s
BAR = 1e5  # Pa
PUMP_PRESSURE = 1.29833  # bar

# One entry per well of the rig; more wells repeat them.
PRICES = (20.0, 10.0, 30.0)
START = {"theta_res": (0.315, 0.063, 0.164), "theta_top": (0.530, 0.571, 0.622)}
REFERENCE = {"theta_res": (0.415, 0.163, 0.264), "theta_top": (0.630, 0.671, 0.722)}
RIG = {
    "curve_a": (0.615, 0.628, 0.642),
    "curve_b": (0.00916, 0.01464, 0.02127),
    "curve_n": (3.52, 3.33, 3.13),
    "theta_top": (0.641, 0.660, 0.685),
}


def linear_valve(opening: Wells, p: Values) -> Wells:
    return 1e9 * p["theta_res"] / opening**2


def rig_valve(opening: Wells, p: Values) -> Wells:
    return 1e9 * (p["curve_a"] + p["curve_b"] * opening ** -p["curve_n"])


@functools.cache
def settled_pressure(valve: Resistance) -> Flows:
    """Returns the well with its fast pressure mode at steady state, so RK4 steps can be seconds."""

    def flows(x: Vector, u: Vector, d: Vector, p: Values) -> tuple[Vector, Vector]:
        gas, liquid = x[: u.size], x[u.size :]
        lift, pump = u * (1 / PER_MINUTE), d[-1] * BAR
        mixture = (gas * GAS_UNIT + liquid) * (1 / VOLUME)
        reservoir = valve(d[:-1], p) * LIQUID_DENSITY
        top = 1e8 * p["theta_top"] * mixture
        linear = 2 * top * lift + FRICTION * LIQUID_DENSITY / mixture
        drive = pump - ATMOSPHERE - mixture * HEAD - top * lift**2
        inflow = 2 * drive / (linear + jnp.sqrt(linear**2 + 4 * (reservoir + top) * drive))
        turnover = (inflow + lift) * (1 / VOLUME)
        bottom_pressure = pump - reservoir * inflow**2
        gas_in = lift * bottom_pressure * (GAS_DENSITY_PER_PA / GAS_UNIT)
        rates = [gas_in - gas * turnover, LIQUID_DENSITY * inflow - liquid * turnover]
        outputs = [PER_MINUTE * inflow, (ATMOSPHERE + top * (inflow + lift) ** 2) * (1 / BAR)]
        return jnp.concatenate(rates), jnp.concatenate(outputs)

    return flows


def _signed_root(value: Wells) -> Wells:
    # Flow reverses with the pressure drop, so a far-off state stays finite.
    return value * jax.lax.rsqrt(jnp.abs(value) + 1e-30)


def compressible(valve: Resistance) -> Flows:
    """Returns the full well, whose pressure mode is up to 5000 times faster than its holdups."""

    def flows(x: Vector, u: Vector, d: Vector, p: Values) -> tuple[Vector, Vector]:
        gas, liquid = x[: u.size] * GAS_UNIT, x[u.size :]
        gas_density = gas / (VOLUME - liquid / LIQUID_DENSITY)
        bottom_pressure = gas_density / GAS_DENSITY_PER_PA
        mixture = (gas + liquid) / VOLUME
        inflow = _signed_root(LIQUID_DENSITY * (d[-1] * BAR - bottom_pressure) / valve(d[:-1], p))
        top_pressure = bottom_pressure - mixture * HEAD - FRICTION * inflow / mixture
        outflow = _signed_root(mixture * (top_pressure - ATMOSPHERE) / (1e8 * p["theta_top"]))
        turnover = outflow / (gas + liquid)
        gas_in = u / PER_MINUTE * gas_density
        rates = [(gas_in - gas * turnover) / GAS_UNIT, inflow - liquid * turnover]
        outputs = [PER_MINUTE * inflow / LIQUID_DENSITY, top_pressure / BAR]
        return jnp.concatenate(rates), jnp.concatenate(outputs)

    return flows


@functools.cache  # An oracle with the model's own functions shares its compiled code.
def _dynamics(flows: Flows) -> Callable[..., Vector]:
    return lambda x, u, d, p: flows(x, u, d, p)[0]


@functools.cache
def _measure(flows: Flows) -> Callable[..., Vector]:
    return lambda x, u, d, p: flows(x, u, d, p)[1]


def _per_well(values: dict[str, tuple[float, ...]], wells: int) -> dict[str, np.ndarray]:
    return {name: np.resize(value, wells) for name, value in values.items()}


def _plant(valve: Resistance, parameters: Values) -> Plant:
    return Plant(
        parameters=parameters,
        dynamics=_dynamics(compressible(valve)),
        measure=_measure(compressible(valve)),
        oracle_dynamics=_dynamics(settled_pressure(valve)),
        oracle_measure=_measure(settled_pressure(valve)),
    )


def decline(wells: int = 3) -> Float[np.ndarray, "120 wells+1"]:
    """Twenty minutes in which the first and third wells' valves close, one after the other."""
    time = 10.0 * np.arange(120)
    valves = [
        np.interp(time, [360, 760], [0.8, 0.3]),
        np.full_like(time, 0.4),
        np.interp(time, [825, 1060], [0.6, 0.25]),
    ]
    pump = np.full_like(time, PUMP_PRESSURE)
    return np.column_stack([*(valves[well % 3] for well in range(wells)), pump])


def gas_lift(wells: int = 3) -> Case:
    """The model has the plant's structure but wrong resistances."""
    if wells < 1:
        raise ValueError(f"gas lift needs at least one well, not {wells}")
    each = [(well, well + 1, well % 3) for well in range(wells)]
    prices, start = np.resize(PRICES, wells), _per_well(START, wells)
    gas_noise, liquid_noise = (0.013, 0.006, 0.005), (0.20, 0.21, 0.19)
    pressure_noise, openings = (0.0021, 0.0019, 0.0017), (0.8, 0.4, 0.6)
    return Case(
        name="gas-lift" if wells == 3 else f"gas-lift:{wells}",
        sample_time=10.0,
        states=[
            State(f"gas_holdup_{n}", "0.1 g", start=4.3, lower=1, upper=10, penalty=100, block=well)
            for well, n, _ in each
        ]
        + [
            State(
                f"liquid_holdup_{n}",
                "kg",
                start=0.95,
                lower=0.4,
                upper=1.15,
                penalty=100,
                block=well,
            )
            for well, n, _ in each
        ],
        inputs=[
            Input(
                f"gas_{n}",
                "sL/min",
                lower=1,
                upper=5,
                start=2.5,
                noise=gas_noise[k],
                plausible=(-0.5, 20),
                move_weight=10,
                target_weight=1,
                block=well,
            )
            for well, n, k in each
        ],
        shared_limits=[
            SharedLimit(
                "total_gas",
                "sL/min",
                weights={f"gas_{n}": 1 for _, n, _ in each},
                upper=2.5 * wells,
            )
        ],
        disturbances=[
            *(
                Disturbance(
                    f"valve_{n}", start=openings[k], lower=0.25, upper=0.8, plausible=(-0.02, 1.02)
                )
                for _, n, k in each
            ),
            Disturbance("pump_pressure", "bar", start=PUMP_PRESSURE, plausible=(1.0, 3.0)),
        ],
        outputs=[
            Output(f"liquid_{n}", "L/min", noise=liquid_noise[k], plausible=(-2, 50))
            for _, n, k in each
        ]
        + [
            Output(f"top_pressure_{n}", "bar", noise=pressure_noise[k], plausible=(0.8, 3.0))
            for _, n, k in each
        ],
        parameters={
            "theta_res": Parameter(start["theta_res"], lower=0.02, upper=1.0),
            "theta_top": Parameter(start["theta_top"], lower=0.2, upper=1.5),
        },
        dynamics=_dynamics(settled_pressure(linear_valve)),
        measure=_measure(settled_pressure(linear_valve)),
        profit=lambda y, u, d: jnp.sum(prices * y[:wells]),
        plant=_plant(linear_valve, _per_well(REFERENCE, wells)),
        scenario=decline(wells),
        log_readers={".mat": read_rig_matlab} if wells == 3 else {},
    )


def gas_lift_rig(wells: int = 3) -> Case:
    """The plant has the real rig's valve curves, which the model cannot express."""
    case = gas_lift(wells)
    name = case.name.replace("gas-lift", "gas-lift-rig")
    return replace(case, name=name, plant=_plant(rig_valve, _per_well(RIG, wells)))


def gas_lift_curve(wells: int = 3) -> Case:
    """The rig's plant, and a model whose valve curve is learnable from a neutral start."""
    case = gas_lift_rig(wells)
    return replace(
        case,
        name=case.name.replace("rig", "curve"),
        parameters={
            "curve_a": Parameter(np.full(wells, 0.5), lower=0.0, upper=2.0),
            "curve_b": Parameter(np.full(wells, 0.02), lower=0.0, upper=0.5),
            "curve_n": Parameter(np.full(wells, 3.0), lower=1.0, upper=6.0),
            "theta_top": case.parameters["theta_top"],
        },
        dynamics=_dynamics(settled_pressure(rig_valve)),
        measure=_measure(settled_pressure(rig_valve)),
    )
