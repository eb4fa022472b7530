"""Real-time optimization and economic MPC that learn a plant's true optimum."""

import lazy_loader

# The names in __init__.pyi load on first use, so that `jaxrl-mpc --help` need not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
