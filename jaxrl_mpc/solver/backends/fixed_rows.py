"""Hard constraints that no input can change, such as a limit on the given state itself."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrl_mpc.solver.iteration.optimality import reported_violations, violations
from jaxrl_mpc.solver.precision import ByPrecision
from jaxrl_mpc.solver.program import PerRow, RowMask
from jaxrl_mpc.xla.batching import batched

if TYPE_CHECKING:
    from jaxrl_mpc.solver.backends.shooting import ShootingProgram

# A closed loop that rides a limit starts outside it by up to this share of the limit's size.
_ROUNDING = ByPrecision(1e-6, 1e-4)
_FAR = 1e6
_TRIALS = 5


def without_fixed_rows(
    program: "ShootingProgram", inputs: Float[Array, "inputs horizon"], tolerance: float
) -> tuple["ShootingProgram", PerRow]:
    """Drop such rows where rounding breaks them. Also gives the violations that are clear."""
    constant = jax.lax.stop_gradient((program, inputs))
    excused, broken = batched(functools.partial(_judge_fixed_rows, tolerance))(*constant)
    _, below, above, limits = program.split(excused)
    pinned = program.lower == program.upper
    return dataclasses.replace(
        program,
        lower=jnp.where(below, -jnp.inf, program.lower),
        upper=jnp.where(above | (below & pinned), jnp.inf, program.upper),
        penalty=jnp.where(limits, 0.0, program.penalty),
    ), broken


def _judge_fixed_rows(
    tolerance: float, program: "ShootingProgram", inputs: Float[Array, "inputs horizon"]
) -> tuple[RowMask, PerRow]:
    """A row is fixed if `inputs`, uneven ones and both extremes give it the very same value.

    A last trial enlarges all that is given a little, which shows the size of the row's limit.
    """
    rows, bounds = program.rows(), program.input_bounds()
    inputs, uneven = (
        jnp.clip(inputs, *bounds),
        np.random.default_rng(0).uniform(0.2, 0.8, inputs.shape),
    )
    others = program.inputs_within(uneven), -_FAR * uneven, _FAR * uneven
    trials = jnp.stack(
        [inputs, *(jnp.clip(u, *bounds) for u in others), inputs * (1 + _ROUNDING())]
    )

    def advance(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = program.step.function(x, *stage)
        return reached, reached

    def simulate(trial: Int[Array, ""]) -> PerRow:
        x0 = program.first_state * jnp.where(trial == _TRIALS - 1, 1 + _ROUNDING(), 1.0)
        states = jax.lax.scan(advance, x0, (trials[trial].T, jnp.arange(program.horizon)))[1]
        given, variables = (
            jnp.append(x0, program.previous_input),
            jnp.vstack([states.T, trials[trial]]),
        )
        limits = [term.values(given, variables) for term in program.limits]
        return program.rows_from(variables, states.T, limits)

    def look(carry: tuple) -> tuple:
        trial, fixed, first, reach, _ = carry
        values = simulate(trial)
        first = jnp.where(trial == 0, values, first)
        fixed &= (violations(rows, first) > 0) & ((values == first) | (trial == _TRIALS - 1))
        return trial + 1, fixed, first, jnp.fmax(reach, jnp.abs(values)), values

    zeros = jnp.zeros(rows.present.shape)
    _, fixed, values, reach, enlarged = jax.lax.while_loop(
        lambda carry: (carry[0] < _TRIALS) & jnp.any(carry[1]),
        look,
        (jnp.zeros((), int), jnp.asarray(rows.relaxable), zeros, zeros, zeros),
    )
    allowed, broken = jnp.abs(enlarged - values), jnp.abs(values)
    # A limit of zero has no size of its own, and takes that of what it limits, up to one.
    reach = program.join(*(jnp.max(own, axis=1, keepdims=True) for own in program.split(reach)))
    allowed = jnp.where(
        allowed > 2 * _ROUNDING() * broken, allowed, _ROUNDING() * jnp.minimum(reach, 1)
    )
    excused = fixed & (broken <= allowed)
    return excused, jnp.where(fixed & ~excused, reported_violations(rows, values, tolerance), 0.0)
