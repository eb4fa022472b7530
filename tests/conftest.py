import json
import os
from pathlib import Path

import jax
import pytest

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


def pytest_configure(config):
    # Compilation is most of the suite's time, so workers and subprocesses share what they compile.
    folder = Path(config.rootpath, ".pytest_cache", "jax")
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    jax.config.update("jax_compilation_cache_dir", folder)
    # Unoptimized code compiles in half the time. Set the variable to 0 to test optimized code.
    unoptimized = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", unoptimized == "1")
