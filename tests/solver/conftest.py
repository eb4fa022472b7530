import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These tests compile many small solves. Those of the controllers run optimized code."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
