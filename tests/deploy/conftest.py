import importlib.util
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrl_mpc import initial_policy


@pytest.fixture(scope="session")
def live():
    """bench/live.py as a module."""
    path = Path(__file__).parents[2] / "bench" / "live.py"
    spec = importlib.util.spec_from_file_location("live", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def case(live, reactor):
    """The reactor, whose solves can be made to fail. Every test here shares its compiled code."""
    return live.breakable(reactor)


@pytest.fixture(scope="session")
def policy(case):
    """Its model is wrong by many times the noise, and its best flow is inside the limits."""
    model = {"forming": jnp.asarray(np.float64(0.012)), "decay": jnp.asarray(np.float64(0.003))}
    return initial_policy(case).with_parameters(model=model)
