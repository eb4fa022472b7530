import dataclasses
import json
import os
from pathlib import Path

import jax
import pytest

from jaxrl_mpc.xla.flags import choose_quick_emitters

choose_quick_emitters(os.environ)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def reference():
    """Gas-lift values computed with SciPy and IPOPT."""
    return json.loads((Path(__file__).parent / "gas_lift_values.json").read_text())


@pytest.fixture(scope="session")
def reactor():
    """The tutorial's plant, which compiles quickly. One object, so compiled code is shared."""
    from jaxrl_mpc import load_case

    return load_case(f"{Path(__file__).parents[1] / 'examples' / 'reactor.py'}:case")


@pytest.fixture(scope="session")
def tank():
    """dx/dt = (gain · gas · valve − x) / lag, which has a closed-form response."""
    from jaxrl_mpc import Case, Disturbance, Input, Output, Parameter, Plant, State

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


@pytest.fixture
def cpu_kernels():
    """For tests of what only those kernels do, whatever the device."""
    from jaxrl_mpc.xla.kernels import using

    with using("cpu"):
        yield


@pytest.fixture(scope="session")
def second_order():
    """The solver's derivatives of a function of a stage, as dense arrays with a row for each."""
    import jax.numpy as jnp

    from jaxrl_mpc.solver.backends import stage_derivatives
    from jaxrl_mpc.solver.backends.sparse import take

    def dense(function, arguments, constants, weights, blocks=None, scalar=True, **given):
        first = jax.tree.map(lambda array: array[0], (tuple(arguments), constants))
        structure = stage_derivatives.find_structure(function, *first, blocks and tuple(blocks))
        structure = dataclasses.replace(structure, costly=scalar)
        found = stage_derivatives.second_order(
            function,
            structure,
            tuple(array.T for array in arguments),
            constants,
            weights.T,
            **given,
        )
        jacobian = take(found.jacobian.values, structure.jacobian.places())
        hessian = take(found.hessian.values, structure.hessian.places(symmetric=True))
        parts = found.value, jacobian, found.gradient, hessian
        stages = [jnp.broadcast_to(array, (*array.shape[:-1], len(weights))) for array in parts]
        return found._make(jnp.moveaxis(array, -1, 0) for array in stages)

    return dense


@pytest.fixture(scope="session")
def rig_files():
    files = sorted((Path(__file__).parents[2] / "shared" / "rig-logs").glob("*.mat"))
    if len(files) != 4:
        pytest.skip("the rig's four logs are not in ../shared/rig-logs")
    return files


def pytest_terminal_summary(terminalreporter):
    for report in terminalreporter.stats.get("skipped", []):
        if "NOT TESTED" in (reason := report.longrepr[2]):
            terminalreporter.write_sep("!", reason.removeprefix("Skipped: "), red=True)


def pytest_configure(config):
    # Compilation is most of the suite's time, so workers and subprocesses share what they compile.
    folder = Path(config.rootpath, ".pytest_cache", "jax")
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    jax.config.update("jax_compilation_cache_dir", folder)
    # Unoptimized code compiles in half the time. Set the variable to 0 to test optimized code.
    unoptimized = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", unoptimized == "1")
