"""The steps of an explicit Runge–Kutta method, written out from its Butcher tableau.

Diffrax's loop over the stages keeps the slopes in a buffer and multiplies them by the tableau's
zeros too. Here the stages are a few sums, which XLA fuses with the model, and which the scalar
kernels can expand.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrl_mpc.xla.batching import scan


def declared_tableau(solver: Any) -> diffrax.ButcherTableau | None:
    """The solver's tableau, or None unless the solver takes Diffrax's ordinary explicit step."""
    if not isinstance(solver, diffrax.AbstractERK):
        return None
    if type(solver).step is not diffrax.AbstractERK.step:
        return None
    return solver.tableau if isinstance(solver.tableau, diffrax.ButcherTableau) else None


def tableau_steps(
    tableau: diffrax.ButcherTableau, rate: Callable[[Array], Array], state: Array, steps: int
) -> Array:
    """The state after `steps` steps of length one."""
    if not any(row[:-1].any() for row in tableau.a_lower):
        return _loop_over_stages(tableau, rate, state, steps)
    used = np.trim_zeros(tableau.b_sol, "b")  # A last stage may only serve the error estimate.

    def step(x: Array, _: None) -> tuple[Array, None]:
        slopes = [rate(x)]
        for row in tableau.a_lower[: len(used) - 1]:
            slopes.append(rate(_advanced(x, row, slopes)))
        return _advanced(x, used, slopes), None

    return jax.lax.scan(step, state, length=steps)[0]


def _advanced(state: Array, weights: np.ndarray, slopes: Sequence[Array]) -> Array:
    pairs = zip(weights.tolist(), slopes, strict=True)
    return functools.reduce(operator.add, (w * slope for w, slope in pairs if w), state)


def _loop_over_stages(
    tableau: diffrax.ButcherTableau, rate: Callable[[Array], Array], state: Array, steps: int
) -> Array:
    """Run all stages of all steps as one loop, so that a CPU compiles the model only once.

    Each stage must depend on the previous slope alone, as in RK4.
    """

    def stage(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        (start, end, point), (weight, advance, is_last) = carry, row
        slope = rate(point)
        end += weight * slope
        start = jnp.where(is_last > 0, end, start)
        return (start, end, start + advance * slope), None

    advances = [*(row[-1] for row in tableau.a_lower), 0.0]
    columns = tableau.b_sol, advances, np.eye(tableau.num_stages)[-1]
    rows = tuple(jnp.asarray(np.tile(column, steps), state.dtype) for column in columns)
    return scan(stage, (state, state, state), rows)[0][0]
