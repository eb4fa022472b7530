"""Limits that join a stage's input to the stage before it."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrl_mpc.solver.backends.riccati import Stages
from jaxrl_mpc.solver.backends.stages import later


class Link(eqx.Module):
    """`function(before, u_k, k)` gives so many `rows`.

    `before` is the last `width` entries of (x_k, u_{k−1}): all of them, or the inputs alone.
    """

    function: Callable[[Array, Array, Array], Float[Array, " rows"]]
    rows: int = eqx.field(static=True)
    width: int = eqx.field(static=True)


def with_linking_hessian(
    stages: Stages, linking: Float[Array, "horizon width+inputs width+inputs"]
) -> Stages:
    """Add a Hessian in the link's arguments to the blocks that the Riccati recursion has."""
    _, states, size = stages.dynamics.shape
    inputs = size - states
    width = linking.shape[1] - inputs
    before, own = (size - width, 0), (states, 0)
    hessian = stages.hessian + jnp.pad(later(linking[:, :width, :width]), ((0, 0), before, before))
    hessian += jnp.pad(linking[:, width:, width:], ((0, 0), own, own))
    mixed = linking[:, width:, :width]
    stages = stages._replace(hessian=hessian, coupling=stages.coupling + mixed[:, :, -inputs:])
    if width == inputs:
        return stages
    by_state = jnp.pad(mixed[:, :, :states], ((0, 0), own, (0, inputs)))
    return stages._replace(dynamics_hessian=stages.dynamics_hessian + by_state + by_state.mT)
