"""Each fault in a user's case is named, with its remedy."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import Input, Output, Parameter, Plant, SharedLimit, State, load_case
from jaxrl_mpc.cases import CASE_NAMES
from jaxrl_mpc.process.analysis.checks import check_case

FLOW = Input("flow", lower=20, upper=200, start=60)
APART = [State("a", start=0.5), State("b", start=0.3, block=1)]
LIMITED = [Output("a_out", noise=0.005, upper=0.1), Output("b_out", noise=0.005)]

FAULTS = {
    r"dynamics returns the shape \(1,\), not \(2,\)": {"dynamics": lambda x, u, d, p: x[:1]},
    r"profit returns the shape \(1,\), not \(\)": {"profit": lambda y, u, d: u * y[1]},
    r"measure raised IndexError.*x has 2": {"measure": lambda x, u, d, p: [x[0], x[2]]},
    r"reads the parameter 'k'; declared: forming": {"dynamics": lambda x, u, d, p: -p["k"] * x},
    r"use jax.numpy": {"dynamics": lambda x, u, d, p: np.exp(x)},
    r"slope of a is not finite": {"dynamics": lambda x, u, d, p: jnp.log(x - 1)},
    r"profit is not finite at flow = 200": {"profit": lambda y, u, d: jnp.sqrt(100 - u[0])},
    r"RK4 step of 600 s is too long.*substeps=\d+": {"sample_time": 3000.0, "substeps": 5},
    r"does not settle.*no inputs within their limits hold": {
        "dynamics": lambda x, u, d, p: jnp.ones(2)
    },
    r"interacts with block": {"states": APART},
    r"plant's dynamics returns the shape": {"plant": Plant(dynamics=lambda x, u, d, p: u)},
    r"never read its parameter 'formign'": {"plant": Plant(parameters={"formign": 0.01})},
    r"flow starts outside its limits": {"inputs": [replace(FLOW, start=5)]},
    r"'flow' is taken twice": {"inputs": [FLOW, FLOW]},
    r"names 'flo', which is not an input": {
        "shared_limits": [SharedLimit("s", weights={"flo": 1}, upper=9)]
    },
    r"starting inputs break the limit s": {
        "shared_limits": [SharedLimit("s", weights={"flow": 1}, upper=30)]
    },
    r"'forming': its start must be finite and within": {
        "parameters": {"forming": Parameter(1, 2, 3)}
    },
    r"wrap it in Parameter": {"parameters": {"forming": 0.02}},
    r"needs the shape \(steps, 1\)": {"scenario": np.ones((5, 2))},
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault_is_named(reactor, message):
    with pytest.raises(ValueError, match=message):
        check_case(replace(reactor, **FAULTS[message]))


ACCEPTED = {
    "a start beyond a soft limit": {"outputs": LIMITED},
    "an integrator": {"dynamics": lambda x, u, d, p: jnp.array([u[0] - 90, x[0] - x[1]]) / 1e3},
    "an unstable model": {
        "dynamics": lambda x, u, d, p: jnp.array([x[0] - u[0] / 100, x[0] - x[1]]) / 100
    },
}


@pytest.mark.parametrize("kind", ACCEPTED)
def test_what_a_controller_can_handle_is_accepted(reactor, kind):
    assert check_case(replace(reactor, **ACCEPTED[kind])) is None


def test_advised_substeps_mend_the_case(reactor):
    slow = replace(reactor, sample_time=3000.0, substeps=5)
    with pytest.raises(ValueError, match="substeps=60,"):  # 0.03 /s · 3000 s / 1.5
        check_case(slow)
    assert check_case(replace(slow, substeps=60)) is None


@pytest.mark.parametrize("name", CASE_NAMES)
def test_built_in_cases_pass(name):
    assert check_case(load_case(name)) is None
