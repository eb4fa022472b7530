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
from jaxrl_mpc.solver.program import ORDINARY, PerRow, RowMask
from jaxrl_mpc.xla.batching import batched

if TYPE_CHECKING:
    from jaxrl_mpc.solver.backends.shooting import ShootingProgram

# A closed loop that rides a limit starts outside it by up to this share of the limit's size.
_ROUNDING = ByPrecision(1e-6, 1e-4)
_LEAST_ROUNDING = ByPrecision(1e-4, 1e-2)  # the share of that which is left far from the origin
_NEAR = 1e-2  # of how far a row's value ranges
_FAR = 1e6
_TRIALS = 5


def without_fixed_rows(
    program: "ShootingProgram", inputs: Float[Array, "inputs horizon"], tolerance: float
) -> tuple["ShootingProgram", PerRow]:
    """Drop such rows where rounding breaks them, or where they leave a barrier next to no room.

    Also gives the violations that are clear.
    """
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

    nudge = 1e-20 * (1 + np.arange(program.states) / np.pi)  # It shows an effect, but no size.

    def advance(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = program.step.function(x, *stage)
        return reached, reached

    def simulate(trial: Int[Array, ""]) -> PerRow:
        x0 = program.first_state
        x0 += jnp.where(trial == _TRIALS - 1, _ROUNDING() * jnp.where(x0 == 0, nudge, x0), 0.0)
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
        fixed &= (values == first) | (trial == _TRIALS - 1)
        reach = jnp.where(trial < 2, jnp.fmax(reach, jnp.abs(values)), reach)
        return trial + 1, fixed, first, reach, values

    zeros = jnp.zeros(rows.present.shape)
    _, fixed, values, reach, enlarged = jax.lax.while_loop(
        lambda carry: (carry[0] < _TRIALS) & jnp.any(carry[1]),
        look,
        (jnp.zeros((), int), rows.present & rows.relaxable & ~rows.soft, zeros, zeros, zeros),
    )
    by_size, broken = jnp.abs(enlarged - values), violations(rows, values)
    reach = program.join(*(jnp.max(group, axis=1, keepdims=True) for group in program.split(reach)))
    # A limit far from the origin has the size of what it limits, and so has one of zero, up to one.
    allowed = jnp.clip(
        _ROUNDING() * jnp.maximum(ORDINARY * reach, 1), _LEAST_ROUNDING() * by_size, by_size
    )
    sized = by_size > 2 * _ROUNDING() * broken
    allowed = jnp.where(sized, allowed, _ROUNDING() * jnp.minimum(reach, 1))
    # A row that holds and follows nothing may be flat only here, as max(0, ·) is.
    near = (by_size > 0) & (-values <= _NEAR * reach)
    excused = fixed & jnp.where(broken > 0, broken <= allowed, near)
    return excused, jnp.where(fixed & ~excused, reported_violations(rows, values, tolerance), 0.0)
