"""What a user can set about a solve."""

import dataclasses
import math

import jax


@dataclasses.dataclass(frozen=True)
class SolverOptions:
    """`max_iterations` holds for each attempt: a warm start that fails gets a cold one."""

    tolerance: float = 1e-8
    max_iterations: int = 500

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < math.inf:
            raise ValueError(f"tolerance must be a positive number, not {self.tolerance}")
        if self.max_iterations < 0:
            raise ValueError(f"max_iterations cannot be negative, but is {self.max_iterations}")


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float).itemsize < 8:
        raise ValueError(
            "the solver needs float64: call jax.config.update('jax_enable_x64', True) first, "
            "or set JAX_ENABLE_X64=1"
        )
