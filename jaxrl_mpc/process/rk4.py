"""Classic fourth-order Runge–Kutta."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

Vector = Float[Array, " n"]

# For each stage: the weight of its slope, how far along that slope the next stage looks, and
# whether it ends the step.
_STAGES = np.array([[1 / 6, 1 / 2, 0], [1 / 3, 1 / 2, 0], [1 / 3, 1, 0], [1 / 6, 0, 1]])


def integrate_rk4(
    slope: Callable[[Vector], Vector], state: Vector, duration: float, substeps: int
) -> Vector:
    """Take equal RK4 steps.

    One loop runs over the stages of all steps, so `slope` and its derivatives are compiled once.
    Written out, the four stages compile more slowly and run no faster.
    """

    def stage(carry: tuple[Vector, ...], row: tuple[Array, ...]) -> tuple[tuple[Vector, ...], None]:
        (start, change, point), (weight, reach, ends, goes_on) = carry, row
        rate = slope(point)
        change += weight * rate
        start += ends * change
        return (start, goes_on * change, start + reach * rate), None

    weights, reaches, ends = np.tile(_STAGES, (substeps, 1)).T
    rows = weights * duration / substeps, reaches * duration / substeps, ends, 1 - ends
    return jax.lax.scan(stage, (state, jax.lax.full_like(state, 0), state), rows)[0][0]
