"""The starting points of an optimal-control problem that has no warm start."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrl_mpc.solver.iteration.barrier import push_inside
from jaxrl_mpc.solver.program import Flag, Scalar, Variables, largest

if TYPE_CHECKING:
    from jaxrl_mpc.solver.backends.shooting import ShootingProgram

COLD_STARTS = 4


def cold_start(program: "ShootingProgram", trial: Int[Array, ""], inside: Flag) -> Variables:
    """Return starting point number `trial`.

    In trial 0 the states are simulated from the guessed inputs, or held at x_0, whichever costs
    less. Holding them matters because an unstable plant diverges under fixed inputs, and the search
    would not find its way back. If the user has guessed the states, trial 0 takes those instead.

    Trial 1 is the costlier of the two. Trial 2 simulates inputs in the middle of their bounds, and
    trial 3 holds the states at a point near x_0.
    """
    inputs = jnp.where(trial < 2, program.guess, program.inputs_within(0.5))
    inputs, first = jnp.clip(inputs, *program.input_bounds()), program.first_state
    near_first = first + jnp.where(trial == 3, 0.01 * jnp.where(first == 0, 1.0, first), 0.0)

    def bounded(states: Array, stage: Array | slice = slice(None)) -> Array:
        if program.bounded == program.inputs:
            return states
        box = [side[: first.size, stage] for side in (program.lower, program.upper)]
        return jnp.where(inside, push_inside(states, *box), jnp.clip(states, *box))

    def advance(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = program.step.function(x, *stage)
        # If the simulation diverges, the state stays where it is, and leaves a defect in the
        # dynamics.
        is_bounded = jnp.isfinite(jnp.sum(reached)) & (
            largest(reached) <= 1e3 * (1 + largest(first))
        )
        reached = bounded(jnp.where(is_bounded, reached, x), stage[1])
        return reached, reached

    held = bounded(jnp.broadcast_to(near_first[:, None], (first.size, program.horizon)))
    simulated = jax.lax.scan(advance, first, (inputs.T, jnp.arange(program.horizon)))[1].T

    both = jnp.stack([jnp.concatenate([trajectory, inputs]) for trajectory in (held, simulated)])
    cost, violation = jax.lax.map(lambda candidate: _merit(program, candidate), both)
    holds = (cost[0] < cost[1]) | ((cost[0] == cost[1]) & (violation[0] <= violation[1]))
    holds = jnp.where(trial < 2, holds == (trial == 0), trial == 3)
    states = jnp.where(holds, held, simulated)
    if program.state_guess is not None:
        states = jnp.where(trial == 0, bounded(program.state_guess), states)
    return jnp.concatenate([states, inputs]).ravel()


def _merit(program: "ShootingProgram", variables: Array) -> tuple[Scalar, Scalar]:
    """Return the cost, including the soft limits' penalties, and the hard limits' violation."""
    cost, limits = program.cost_and_limits(variables)
    values = jnp.concatenate([variables[:0], *limits])
    equality = jnp.array(program.equality, bool)[:, None]
    broken, hard = (
        jnp.where(equality, jnp.abs(values), jnp.maximum(values, 0.0)),
        program.penalty == jnp.inf,
    )
    cost += jnp.sum(jnp.where(hard | (program.penalty == 0), 0.0, program.penalty * broken))
    return jnp.where(jnp.isfinite(cost), cost, jnp.inf), jnp.sum(jnp.where(hard, broken, 0.0))
