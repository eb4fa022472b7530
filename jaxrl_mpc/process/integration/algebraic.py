"""Algebraic states of index 1, which are solved for wherever the equations are evaluated."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process.signals import State
from jaxrl_mpc.solver.equations import solve_equations

States = Float[Array, " states"]

_SINGULAR = 1e-10


def typical_sizes(states: Sequence[State]) -> Float[np.ndarray, " states"]:
    """A size for each state, below which its error is measured absolutely and not relatively."""
    return np.array([0.1 * abs(signal.start) or 1e-3 for signal in states])


def _algebraic(states: Sequence[State]) -> list[int]:
    return [index for index, signal in enumerate(states) if signal.algebraic]


def consistent(states: Sequence[State], equations: Callable[[States], States], x: States) -> States:
    """`x` with its algebraic states solved for, using their values in `x` as the guess."""
    if not (places := _algebraic(states)):
        return x

    def picked(vector: States) -> Array:
        return jnp.stack([vector[place] for place in places])

    def with_values(z: Array) -> States:
        by_place = dict(zip(places, z, strict=True))
        return jnp.stack([by_place[i] if i in by_place else x[i] for i in range(len(states))])

    typical = typical_sizes(states)[places]
    return with_values(
        solve_equations(lambda z: picked(equations(with_values(z))), picked(x), typical)
    )


def algebraic_fault(states: Sequence[State], equations: Callable[[States], States]) -> str | None:
    """The reason why the algebraic states cannot be solved for at the start, or None."""
    if not (places := _algebraic(states)):
        return None

    def linearized(x: States) -> tuple[Array, States, States]:
        return jax.jacfwd(equations)(x), equations(x), consistent(states, equations, x)

    start = np.array([signal.start for signal in states], float)
    jacobian, residuals, solved = map(np.asarray, jax.jit(linearized).lower(start).compile()(start))
    jacobian, names = jacobian[np.ix_(places, places)], [states[place].name for place in places]
    finite = np.isfinite(jacobian).all(axis=1) & np.isfinite(residuals[places])
    if not finite.all():
        name = names[int(np.argmin(finite))]
        return f"the residual of the algebraic state {name} is not finite: change the states' start"
    for axis in (1, 0):
        jacobian = jacobian / np.maximum(np.abs(jacobian).max(axis, keepdims=True), 1e-300)
    _, gains, directions = np.linalg.svd(jacobian)
    if gains[-1] <= _SINGULAR:
        name = names[int(np.argmax(np.abs(directions[-1])))]
        return (
            f"the residuals do not determine the algebraic state {name}, so the system is not of "
            "index 1 at the states' start: differentiate the constraint until it contains "
            f"{name}, or change that start"
        )
    if not np.isfinite(solved).all():
        return (
            f"no value of the algebraic state {', '.join(names)} near its start makes the "
            "residual zero: check the equation, or change that start"
        )
    return None
