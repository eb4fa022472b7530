"""Find the hard constraints that no input can change, such as a limit on x_0 itself."""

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

# A closed loop that runs along a limit may start outside the limit by this share of its size.
_ROUNDING = ByPrecision(1e-6, 1e-4)
# Far from the origin, the allowed violation is at least this share of the one above.
_LEAST_ROUNDING = ByPrecision(1e-4, 1e-2)
_NEAR = 1e-2  # a row is near its limit within this share of the range of its values
_FAR = 1e6
_TRIALS = 5


def without_fixed_rows(
    program: "ShootingProgram", inputs: Float[Array, "inputs horizon"], tolerance: float
) -> tuple["ShootingProgram", PerRow]:
    """Drop the fixed rows that are violated only by rounding, or that are nearly on their limits.

    The latter would leave the barrier almost no interior. Returns the reduced program, and the
    violations of the fixed rows that are clearly violated.
    """
    constant = jax.lax.stop_gradient((program, inputs))
    dropped, broken = batched(functools.partial(_judge_fixed_rows, tolerance))(*constant)
    _, below, above, limits = program.split(dropped)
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
    """Return the fixed rows that can be dropped, and the violations of the other fixed rows.

    A row counts as fixed if four simulations give it exactly the same value: one with `inputs`, one
    with random inputs, and one at each extreme. A fifth simulation enlarges x_0 and the inputs a
    little. The change in a row's value then shows the size of its limit.
    """
    rows, bounds = program.rows(), program.input_bounds()
    inputs, random = (
        jnp.clip(inputs, *bounds),
        np.random.default_rng(0).uniform(0.2, 0.8, inputs.shape),
    )
    others = program.inputs_within(random), -_FAR * random, _FAR * random
    trials = jnp.stack(
        [inputs, *(jnp.clip(u, *bounds) for u in others), inputs * (1 + _ROUNDING())]
    )

    # A state of zero is moved by a tiny amount, which shows a dependence but no size.
    nudge = 1e-20 * (1 + np.arange(program.states) / np.pi)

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

    def next_trial(carry: tuple) -> tuple:
        trial, fixed, first, reach, _ = carry
        values = simulate(trial)
        first = jnp.where(trial == 0, values, first)
        fixed &= (values == first) | (trial == _TRIALS - 1)
        reach = jnp.where(trial < 2, jnp.fmax(reach, jnp.abs(values)), reach)
        return trial + 1, fixed, first, reach, values

    zeros = jnp.zeros(rows.present.shape)
    _, fixed, values, reach, enlarged = jax.lax.while_loop(
        lambda carry: (carry[0] < _TRIALS) & jnp.any(carry[1]),
        next_trial,
        (jnp.zeros((), int), rows.present & rows.relaxable & ~rows.soft, zeros, zeros, zeros),
    )
    by_size, broken = jnp.abs(enlarged - values), violations(rows, values)
    reach = program.join(*(jnp.max(group, axis=1, keepdims=True) for group in program.split(reach)))
    # The allowed violation is relative to the limit's size. For a limit far from the origin, the
    # range of the row's values takes that place. So it does for a limit of zero, up to a range of
    # one.
    allowed = jnp.clip(
        _ROUNDING() * jnp.maximum(ORDINARY * reach, 1), _LEAST_ROUNDING() * by_size, by_size
    )
    sized = by_size > 2 * _ROUNDING() * broken
    allowed = jnp.where(sized, allowed, _ROUNDING() * jnp.minimum(reach, 1))
    # A satisfied row that does not respond to x_0 is kept, since it may be flat only here, as
    # max(0, ·) is.
    near = (by_size > 0) & (-values <= _NEAR * reach)
    dropped = fixed & jnp.where(broken > 0, broken <= allowed, near)
    return dropped, jnp.where(fixed & ~dropped, reported_violations(rows, values, tolerance), 0.0)
