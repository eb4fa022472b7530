from pathlib import Path

import pytest

from jaxrl_mpc.process import Case, Disturbance, Input, Output, Parameter, Plant, State


@pytest.fixture(scope="session")
def tank():
    """dx/dt = (gain · gas · valve − x) / lag, which has a closed-form response."""
    return Case(
        name="tank",
        sample_time=10.0,
        states=[State("level", start=4.0)],
        inputs=[Input("gas_1", "sL/min", lower=1, upper=5, start=2.5)],
        disturbances=[
            Disturbance("valve_1", "1", start=0.8, lower=0.25, upper=0.8),
            Disturbance("pump_pressure", "bar", start=1.3),
        ],
        outputs=[Output("liquid_1", "L/min", noise=0.2), Output("temperature", "°C", noise=0.5)],
        parameters={
            "gain": Parameter(2.0, 0.5, 8.0),
            "lag": Parameter(20.0, 8.0, 100.0),
            "heat": Parameter([4.0, 10.0], 0.0, 30.0),
        },
        dynamics=lambda x, u, d, p: (p["gain"] * u[0] * d[0] - x) / p["lag"],
        measure=lambda x, u, d, p: [x[0], p["heat"][0] * d[1] + p["heat"][1] + u[0]],
        profit=lambda y, u, d: y[0] - u[0],
        plant=Plant(parameters={"gain": 3.0, "lag": 40.0}),
    )


@pytest.fixture(scope="session")
def rig_files():
    files = sorted((Path(__file__).parents[3] / "shared" / "rig-logs").glob("*.mat"))
    if len(files) != 4:
        pytest.skip("the rig's four logs are not in ../shared/rig-logs")
    return files
