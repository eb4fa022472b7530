"""Thresholds that depend on whether JAX computes in float64 or in float32."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax


def in_float32() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize < 8


class ByPrecision(NamedTuple):
    """A constant with one value for each precision. Calling it gives the value in force.

    Call it while tracing, because the user may choose the precision after the import.
    """

    float64: float
    float32: float

    def __call__(self) -> float:
        return self.float32 if in_float32() else self.float64


ROUNDING = ByPrecision(1e-14, 4e-6)  # the relative error of a sum of some tens of terms
LEAST_TOLERANCE = ByPrecision(0.0, 1e-4)


def full_products() -> AbstractContextManager[Any]:
    """Return a context in which float32 matrix products keep their full precision.

    By default, GPUs and TPUs round the factors of such a product to about three digits.
    """
    return jax.default_matmul_precision("highest") if in_float32() else nullcontext()


def require_float64() -> None:
    if in_float32():
        raise ValueError(
            "this needs float64: call jax.config.update('jax_enable_x64', True) first, "
            "or set JAX_ENABLE_X64=1"
        )
