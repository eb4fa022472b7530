"""Thresholds that follow from rounding, and so from whether JAX computes in float64 or float32."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax


def in_float32() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize < 8


class ByPrecision(NamedTuple):
    """Call it while tracing, since the precision may be chosen after the import."""

    float64: float
    float32: float

    def __call__(self) -> float:
        return self.float32 if in_float32() else self.float64


ROUNDING = ByPrecision(1e-14, 4e-6)  # what a sum of some tens of terms may lose
LEAST_TOLERANCE = ByPrecision(0.0, 1e-4)


def full_products() -> AbstractContextManager[Any]:
    """Left alone, GPUs and TPUs round the factors of a float32 matrix product to three digits."""
    return jax.default_matmul_precision("highest") if in_float32() else nullcontext()


def require_float64() -> None:
    if in_float32():
        raise ValueError(
            "this needs float64: call jax.config.update('jax_enable_x64', True) first, "
            "or set JAX_ENABLE_X64=1"
        )
