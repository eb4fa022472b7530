"""Test whether an explicit integrator's steps are short enough for a model's fastest mode."""

import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.solver.integration import Solver
from jaxrl_mpc.xla.reductions import largest_along

_SPANS = np.arange(1, 3000) / 100  # values of |hλ|: the step length times the rate of a mode
_MOST_SQUARINGS = 12


def _amplification(solver: Solver, spans: np.ndarray) -> np.ndarray:
    """Evaluate the solver's stability function R(hλ), which approximates exp(hλ), at `spans`."""
    tableau = getattr(solver, "tableau", None)
    if not isinstance(tableau, diffrax.ButcherTableau):
        return 1 + spans  # the explicit Euler method
    slopes = [spans]
    for row in tableau.a_lower:
        slopes.append(spans * (1 + np.tensordot(row, slopes, 1)))
    return 1 + np.tensordot(tableau.b_sol, slopes, 1)


@functools.lru_cache(maxsize=64)
def stability_limit(solver: Solver) -> float:
    """Return the longest step, in time constants, at which a decaying real mode does not grow."""
    return float(_SPANS[np.argmax(np.abs(_amplification(solver, -_SPANS)) > 1) - 1])


@functools.lru_cache(maxsize=64)
def stable_radius(solver: Solver) -> float:
    """Return the largest |hλ| that is stable for every decaying mode, even an oscillating one.

    Euler's method lets every undamped oscillation grow a little. Growth therefore counts as
    unstable only if the error of one step is as large as the mode itself.
    """
    spans = _SPANS[:, None] * np.exp(1j * np.linspace(np.pi / 2, np.pi, 46))[None]
    factors = _amplification(solver, spans)
    unstable = (np.abs(factors) > 1) & (np.abs(factors - np.exp(spans)) > 1)
    return min(float(_SPANS[np.argmax(unstable.any(axis=1)) - 1]), stability_limit(solver))


def contracts(
    function: Callable[[Array, Array, Array], Array],
    states: Float[Array, "states horizon"],
    inputs: Float[Array, "inputs horizon"],
) -> Bool[Array, ""]:
    """Return whether all eigenvalues of ∂`function(x, u, k)`/∂x lie in the unit disc, at every k.

    That holds if and only if some power of the Jacobian has a norm below one, whatever the units of
    the states. The test therefore squares the Jacobian repeatedly.
    """
    stages = jnp.arange(inputs.shape[1])
    jacobians = jax.vmap(jax.jacfwd(function), -1, -1)(states, inputs, stages)

    def norm(powers: Array) -> Array:
        return largest_along(jnp.sum(jnp.abs(powers), axis=1).ravel(), 0)

    def squared(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        powers = jnp.sum(carry[0][:, :, None] * carry[0][None], axis=1)
        return powers, norm(powers), carry[2] + 1

    # A square root has an infinite slope at zero, which says nothing about the step length.
    jacobians = jnp.where(jnp.isfinite(jacobians), jacobians, 0.0)
    start = jacobians, norm(jacobians), jnp.zeros((), int)
    return (
        jax.lax.while_loop(lambda c: (c[1] > 1) & (c[2] < _MOST_SQUARINGS), squared, start)[1] <= 1
    )
