"""Units in which a problem is well scaled, so that its answer does not depend on the user's.

They are estimated from how far the point has moved and from its derivatives, at the start and again
at convergence. What is already of ordinary size keeps its unit, and every unit is a power of two,
which rounds nothing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrl_mpc.solver.precision import ROUNDING, ByPrecision
from jaxrl_mpc.solver.program import (
    FINEST,
    ORDINARY,
    Flag,
    Magnitudes,
    PerRow,
    Program,
    Scalar,
    Units,
    Variables,
)
from jaxrl_mpc.xla.batching import select

# In the user's units, anything smaller is taken for a zero with rounding errors.
_NOISE, _CONSTANT_ROW_NOISE = ByPrecision(1e-13, 1e-6), ByPrecision(1e-11, 1e-5)
_ORIGIN = ByPrecision(1e-11, 1e-5)
_NO_BOUND = 1e15  # as 1e20 is often written for infinity
_KEPT = ByPrecision(ORDINARY, 8.0)  # Float32 has no digits to spare for units that are off.
_LEAST_OBJECTIVE, _STEEP = 0.1, ByPrecision(1e4, 1e2)
_NEGLIGIBLE, _ZERO = 1e-6, ByPrecision(1e-8, 1e-4)
_LARGEST_UNIT = 1e12  # of a function, so that a few rescalings can undo a very steep start
_BEARABLE = ByPrecision(1e6, 1e2)
_TRACE, _BALANCED = ByPrecision(1e-5, 3e-3), ByPrecision(1e-4, 1e-2)
_LEAST_SHARE = 1e-4  # of a large value, below which only the objective can put a size
_FARTHEST_LIMIT = 1e3  # in the user's units
_LEAST_CHANGE = ByPrecision(1e-10, 1e-6)  # of the objective's value, that is worth resolving
_PASSES = 3  # a variable at rest takes its size from its neighbours in a row, and so on


def scaled(
    program: Program, units: Units | None, w: Variables, y: PerRow
) -> tuple[Variables, PerRow]:
    """A point in the user's units, in these."""
    if units is None:
        return w, y
    each = program.expanded(units)
    return w / each.variables, y * each.rows / each.objective


def unscaled(
    program: Program, units: Units | None, w: Variables, y: PerRow
) -> tuple[Variables, PerRow]:
    return scaled(program, jax.tree.map(jnp.reciprocal, units), w, y)


def differs(change: Units | None) -> Flag:
    """Whether these factors change any unit."""
    return jnp.asarray(False) if change is None else jnp.any(jnp.concatenate(change, None) != 1)


def _ratio(amount: Array, rate: Array) -> Array:
    """How far it takes to change by `amount`; infinite where that says nothing."""
    return jnp.where((amount > 0) & (rate > 0), amount / rate, jnp.inf)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def _largest(matrix: Array, sizes: Array) -> Array:
    """The largest term of each entry of a product."""
    return jnp.max(matrix * sizes[None], axis=1)


def _power_of_two(size: Array) -> Array:
    exponent = jnp.round(jnp.log2(size)).astype(int)
    bits = jnp.finfo(size.dtype)
    return jax.lax.bitcast_convert_type((exponent + bits.maxexp - 1) << bits.nmant, size.dtype)


def _shrunk(steepness: Array, unit: Array) -> Array:
    factor = jnp.minimum(steepness, _LARGEST_UNIT / unit)
    return jnp.where(factor > _STEEP(), factor, 1.0)


def _noise(at: Magnitudes, units: Units) -> Array:
    """A shorter move of a variable is taken for a rounding error."""
    return jnp.maximum(_NOISE() / units.variables, ROUNDING() * at.point)


def _rows_beyond(at: Magnitudes, moves: Array) -> dict[str, Array]:
    """With zeros for the rows that these moves could put on their limits."""
    reach, rows = _largest(at.jacobian, moves), {"rows": at.rows, "slack": at.slack}
    return {name: jnp.where(values < reach, 0.0, values) for name, values in rows.items()}


def _without_traces(at: Magnitudes, cold: Flag) -> Magnitudes:
    """A solve that began at its solution has moved by about its tolerance, which shows no size."""
    trace = jnp.where(cold, 0.0, _TRACE() * jnp.minimum(at.point, 1.0))
    return at._replace(
        travel=jnp.where(at.travel < trace, 0.0, at.travel),
        **_rows_beyond(at, trace),
    )


def _without_residue(at: Magnitudes, units: Units) -> Magnitudes:
    """Take a point that hardly moves for one at rest, as a regulator's is at its set point.

    Its residues straddle the noise, and would give some variables tiny units and others not.
    """
    near = _noise(at, units) * (_ORIGIN() / _NOISE())
    curvature = jnp.sum(at.hessian * jnp.eye(at.point.size), 1)
    pull = 1e3 * jnp.max(curvature * near / units.variables) * units.variables
    origin = jnp.all((at.travel < near) & (at.force <= pull))
    origin &= jnp.all((curvature == 0) | (at.gradient < curvature * near))
    zeros = jnp.zeros_like(at.point)
    return select(
        origin,
        at._replace(
            travel=zeros,
            gradient=zeros,
            force=zeros,
            **_rows_beyond(at, near),
            objective=jnp.where(at.objective < jnp.max(pull * near), 0.0, at.objective),
        ),
        at,
    )


def _sizes(at: Magnitudes, units: Units, cold: Flag) -> Array:
    """How far each variable has moved or, if larger, the least move that matters to a function.

    Its value is no size, since it changes with the origin. It only bounds the size from below.
    """
    users_unit, curvature = 1 / units.variables, jnp.sum(at.hessian * jnp.eye(at.point.size), 1)
    noise = _noise(at, units)

    def credible(length: Array) -> Array:
        return jnp.where(length > noise, length, jnp.inf)

    travel = jnp.where(at.travel > noise, at.travel, 0.0)
    width = jnp.where(at.width < _NO_BOUND * users_unit, credible(at.width), jnp.inf)
    bound = jnp.where(at.bound < _NO_BOUND * users_unit, at.bound, 0.0)
    farthest = jnp.maximum(users_unit, bound)
    newton = _ratio(at.gradient, curvature)

    # A large number may only switch a limit off, and too large a unit is the worse error.
    to_limits = jnp.minimum(at.slack[:, None] / at.jacobian, _FARTHEST_LIMIT * users_unit[None])

    def improve(_: Array, size: Array) -> Array:
        row_size = jnp.maximum(at.rows, _largest(at.jacobian, size))
        lengths = jnp.maximum(row_size[:, None] / at.jacobian, to_limits)
        lengths = jnp.where(at.jacobian > 0, lengths, jnp.inf)
        span = jnp.min(jnp.where(lengths > noise[None], lengths, jnp.inf), 0, initial=jnp.inf)
        span, force = jnp.minimum(width, span), jnp.maximum(at.force, _largest(at.hessian, size))
        # A start may lie a trace away from a limit, or from where the curvature changes its sign.
        near = jnp.minimum(span, credible(bound))
        free = jnp.where(span < _FARTHEST_LIMIT * users_unit, near, credible(bound))
        curved = jnp.minimum(jnp.minimum(newton, width), jnp.maximum(users_unit, free))
        stride = jnp.where(newton < jnp.inf, curved, jnp.where(span < jnp.inf, near, 0.0))
        unbalanced = (cold | (travel == 0)) & (at.gradient > _BALANCED() * at.force)
        stride = jnp.where(unbalanced & (stride > noise), _finite(stride), 0.0)
        change = jnp.max(jnp.maximum(force * size, at.gradient * stride))

        def to_change_objective(amount: Scalar) -> tuple[Array, Array]:
            by_curvature = credible(jnp.sqrt(_ratio(amount, curvature)))
            return jnp.minimum(credible(_ratio(amount, force)), by_curvature), by_curvature

        # Rows cannot vouch for a small unit while the objective still pulls the variable further.
        reach = jnp.where(
            newton < jnp.inf,
            newton,
            jnp.where(span < jnp.inf, jnp.maximum(users_unit, span), farthest),
        )
        reach = jnp.minimum(jnp.minimum(to_change_objective(change)[0], width), reach)
        pulled = at.gradient * reach > _NEGLIGIBLE * jnp.maximum(change, _NEGLIGIBLE * at.objective)
        pulled &= reach > noise

        # Only a variable that has not moved may outgrow both the user's unit and its present one.
        level, guess = 1 / units.objective, jnp.maximum(size, _finite(span))
        for better in (
            jnp.max(at.gradient * users_unit),
            jnp.max(guess * _largest(at.hessian, guess)),
            at.objective,  # It may be mostly a constant, so at the start it is a last resort.
            jnp.where(cold, change, jnp.maximum(change, at.objective)),
        ):
            level = jnp.where(better > 0, better, level)
        least, by_curvature = to_change_objective(level)
        # Near a steady state nothing moves, and each row would only confirm the others' sizes.
        usual = jnp.minimum(at.point, jnp.maximum(users_unit, _LEAST_SHARE * at.point))
        matters = jnp.where(by_curvature < jnp.inf, by_curvature, _finite(least))
        floor = jnp.where(cold, 0.0, jnp.minimum(matters, jnp.minimum(width, usual)))
        least, room = jnp.minimum(least, span), _finite(jnp.minimum(by_curvature, span))
        most = jnp.maximum(
            users_unit, jnp.where(travel > _ZERO() * room, 1.0, jnp.maximum(1, room))
        )
        resting = jnp.where(least < jnp.inf, jnp.minimum(least, most), 0.0)
        return jnp.maximum(jnp.maximum(travel, floor), jnp.where(pulled, reach, resting))

    size = jax.lax.fori_loop(0, _PASSES, improve, travel)
    # A variable of which nothing is known is taken to be like the others.
    known = size * units.variables
    ends = jnp.min(jnp.where(size > 0, known, jnp.inf)), jnp.max(known)
    like = jnp.where(ends[1] > 0, jnp.clip(1.0, *ends) * users_unit, 1.0)
    return jnp.maximum(jnp.where(size > 0, size, like), FINEST() * at.point)


def change_of_units(at: Magnitudes, units: Units, cold: Flag) -> Units:
    """The factors by which to change `units`, in which the magnitudes are given.

    A `cold` point has no multipliers, whose rounding errors could pass for a weak objective.
    """
    at = _without_residue(_without_traces(jax.tree.map(_finite, at), cold), units)
    size = _sizes(at, units, cold)
    ordinary = (size >= 1 / _KEPT()) & (size <= _KEPT())
    variables = jnp.where(ordinary, 1.0, _power_of_two(size))

    change, norm = _largest(at.jacobian, size), _largest(at.jacobian, variables)
    values = jnp.maximum(at.rows, at.slack)
    change = jnp.maximum(change, values)
    credible = change * units.rows > jnp.where(norm > 0, _NOISE() ** 2, _CONSTANT_ROW_NOISE())
    rows = _shrunk(jnp.where(norm > 0, norm, values), units.rows)
    rows = jnp.where(credible & (change < 1 / _KEPT()), change, rows)

    # Shrinking goes by the weakest variable, whose test would otherwise become too lax.
    force = jnp.maximum(at.force, _largest(at.hessian, size))
    strongest = jnp.minimum(jnp.max(force * size), jnp.max(force * variables))
    weakest = jnp.min(
        jnp.where(force > 0, force * at.weakest * jnp.minimum(size, variables), jnp.inf)
    )
    credible = strongest * units.objective > jnp.where(cold, _NOISE() ** 2, _NOISE())
    # Near a set point all is small, and the curvature has to keep up with the variables' units.
    curvature = _largest(at.hessian, 1 / units.variables) * units.objective / units.variables
    credible |= (jnp.maximum(jnp.max(at.hessian), jnp.max(curvature)) > _NEGLIGIBLE) & (
        strongest > 0
    )
    strongest = jnp.maximum(strongest, _LEAST_CHANGE() * at.objective)
    objective = _shrunk(jnp.where(credible, weakest, 0.0), units.objective)
    objective = jnp.where(credible & (strongest < _LEAST_OBJECTIVE), strongest, objective)
    # What passes for noise must not stay hidden behind a unit larger than the user's.
    objective = jnp.where(~credible & (units.objective > 1), 1 / units.objective, objective)
    factors = Units(variables, _power_of_two(rows), _power_of_two(objective))
    # Near a solution, new units cost a linearization, and somewhat large sizes do no harm.
    each = jnp.concatenate([variables**2, factors.rows, factors.objective[None]])
    bearable = ~cold & jnp.all((each >= 1) & (each <= _BEARABLE()))
    return jax.tree.map(lambda factor: jnp.where(bearable, 1.0, factor), factors)
