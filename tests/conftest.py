import json
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def reference():
    """Gas-lift values computed with SciPy and IPOPT."""
    return json.loads((Path(__file__).parent / "gas_lift_values.json").read_text())
