"""Automatic scaling, which makes the solution independent of the user's choice of units.

The units are estimated from how far the variables have moved and from the derivatives, at a cold
start and again at convergence. A quantity that is already well scaled keeps its unit. Every unit is
a power of two, so scaling causes no rounding error.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrl_mpc.solver.precision import ROUNDING, ByPrecision
from jaxrl_mpc.solver.program import (
    LEAST_UNIT,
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

# A value below these thresholds, in the user's units, is taken for a zero with rounding errors.
_NOISE, _CONSTANT_ROW_NOISE = ByPrecision(1e-13, 1e-6), ByPrecision(1e-11, 1e-5)
_ORIGIN = ByPrecision(1e-11, 1e-5)
_NO_BOUND = 1e15  # A larger bound is ignored, since 1e20 is often written for infinity.
# A size within this factor of its unit keeps the unit. Float32 has fewer digits to spare.
_UNCHANGED_WITHIN = ByPrecision(ORDINARY, 8.0)
_LEAST_OBJECTIVE, _STEEP = 0.1, ByPrecision(1e4, 1e2)
_NEGLIGIBLE, _ZERO = 1e-6, ByPrecision(1e-8, 1e-4)
_LARGEST_UNIT = 1e12  # of a function, so that a few rescalings can undo a very steep start
_TOLERATED = ByPrecision(1e6, 1e2)
_TINY_MOVE, _BALANCED = ByPrecision(1e-5, 3e-3), ByPrecision(1e-4, 1e-2)
# Only the objective can give a large variable a unit below this share of its value.
_LEAST_SHARE = 1e-4
_FARTHEST_LIMIT = 1e3  # in the user's units
# The smallest change of the objective that is worth resolving, relative to its value.
_LEAST_CHANGE = ByPrecision(1e-10, 1e-6)
# A variable that has not moved takes its size from the variables that share a row with it. Each
# pass carries the sizes one row further.
_PASSES = 3


def scaled(
    program: Program, units: Units | None, w: Variables, y: PerRow
) -> tuple[Variables, PerRow]:
    """Convert a point from the user's units to `units`."""
    if units is None:
        return w, y
    each = program.expanded(units)
    return w / each.variables, y * each.rows / each.objective


def unscaled(
    program: Program, units: Units | None, w: Variables, y: PerRow
) -> tuple[Variables, PerRow]:
    """Convert a point from `units` to the user's units."""
    return scaled(program, jax.tree.map(jnp.reciprocal, units), w, y)


def differs(change: Units | None) -> Flag:
    """Return whether these factors change any unit."""
    return jnp.asarray(False) if change is None else jnp.any(jnp.concatenate(change, None) != 1)


def _ratio(amount: Array, rate: Array) -> Array:
    """Return the distance over which `rate` adds up to `amount`, or infinity if either is zero."""
    return jnp.where((amount > 0) & (rate > 0), amount / rate, jnp.inf)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def _largest(matrix: Array, sizes: Array) -> Array:
    """Return the largest term of each entry of the product `matrix @ sizes`."""
    return jnp.max(matrix * sizes[None], axis=1)


def _power_of_two(size: Array) -> Array:
    exponent = jnp.round(jnp.log2(size)).astype(int)
    bits = jnp.finfo(size.dtype)
    return jax.lax.bitcast_convert_type((exponent + bits.maxexp - 1) << bits.nmant, size.dtype)


def _scale_down(steepness: Array, unit: Array) -> Array:
    """Return the factor that scales a very steep function down, and one for any other function."""
    factor = jnp.minimum(steepness, _LARGEST_UNIT / unit)
    return jnp.where(factor > _STEEP(), factor, 1.0)


def _noise(at: Magnitudes, units: Units) -> Array:
    """Return the shortest move of each variable that is more than a rounding error."""
    return jnp.maximum(_NOISE() / units.variables, ROUNDING() * at.point)


def _rows_beyond(at: Magnitudes, moves: Array) -> dict[str, Array]:
    """Return `rows` and `slack`, with zeros where these moves could put a row on its limit."""
    reach, rows = _largest(at.jacobian, moves), {"rows": at.rows, "slack": at.slack}
    return {name: jnp.where(values < reach, 0.0, values) for name, values in rows.items()}


def _without_tiny_moves(at: Magnitudes, cold: Flag) -> Magnitudes:
    """Ignore moves of about the tolerance, which say nothing about a variable's size.

    A solve makes such moves if it starts at its solution.
    """
    tiny_move = jnp.where(cold, 0.0, _TINY_MOVE() * jnp.minimum(at.point, 1.0))
    return at._replace(
        travel=jnp.where(at.travel < tiny_move, 0.0, at.travel),
        **_rows_beyond(at, tiny_move),
    )


def _at_rest(at: Magnitudes, units: Units) -> Magnitudes:
    """Treat a point that hardly moves as being at rest, like a regulator at its set point.

    Some of its tiny magnitudes lie above the noise threshold and some below. They would give tiny
    units to some variables and not to others.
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
    """Estimate each variable's size: how far it has moved, or the least move that matters.

    A move matters if it changes a row or the objective noticeably, and the larger of the two
    estimates counts. A variable's value is no measure of its size, because the value depends on the
    origin. The value only gives a lower bound.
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

    # A distant limit may be just a large number that switches the limit off. The distance is
    # capped, because too large a unit does more harm than too small a unit.
    to_limits = jnp.minimum(at.slack[:, None] / at.jacobian, _FARTHEST_LIMIT * users_unit[None])

    def improve(_: Array, size: Array) -> Array:
        # `span` is the shortest move that changes one of the variable's rows by that row's size.
        row_size = jnp.maximum(at.rows, _largest(at.jacobian, size))
        lengths = jnp.maximum(row_size[:, None] / at.jacobian, to_limits)
        lengths = jnp.where(at.jacobian > 0, lengths, jnp.inf)
        span = jnp.min(jnp.where(lengths > noise[None], lengths, jnp.inf), 0, initial=jnp.inf)
        span, force = jnp.minimum(width, span), jnp.maximum(at.force, _largest(at.hessian, size))
        # `stride` is the expected length of the next step. A start may lie very near a limit, or
        # near an inflection point, so neither the distance nor the Newton step is trusted alone.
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

        # The rows cannot justify a small unit while the objective still pulls the variable further.
        reach = jnp.where(
            newton < jnp.inf,
            newton,
            jnp.where(span < jnp.inf, jnp.maximum(users_unit, span), farthest),
        )
        reach = jnp.minimum(jnp.minimum(to_change_objective(change)[0], width), reach)
        pulled = at.gradient * reach > _NEGLIGIBLE * jnp.maximum(change, _NEGLIGIBLE * at.objective)
        pulled &= reach > noise

        # `level` is the objective's size, from the last of these estimates that is not zero.
        level, guess = 1 / units.objective, jnp.maximum(size, _finite(span))
        for better in (
            jnp.max(at.gradient * users_unit),
            jnp.max(guess * _largest(at.hessian, guess)),
            at.objective,  # This may be mostly a constant, so a cold start prefers `change`.
            jnp.where(cold, change, jnp.maximum(change, at.objective)),
        ):
            level = jnp.where(better > 0, better, level)
        least, by_curvature = to_change_objective(level)
        # Near a steady state nothing moves, and the rows would only confirm each other's tiny
        # sizes. So the objective sets a floor.
        usual = jnp.minimum(at.point, jnp.maximum(users_unit, _LEAST_SHARE * at.point))
        matters = jnp.where(by_curvature < jnp.inf, by_curvature, _finite(least))
        floor = jnp.where(cold, 0.0, jnp.minimum(matters, jnp.minimum(width, usual)))
        least, room = jnp.minimum(least, span), _finite(jnp.minimum(by_curvature, span))
        # Only a variable that has not moved may outgrow both the user's unit and its present unit.
        most = jnp.maximum(
            users_unit, jnp.where(travel > _ZERO() * room, 1.0, jnp.maximum(1, room))
        )
        resting = jnp.where(least < jnp.inf, jnp.minimum(least, most), 0.0)
        return jnp.maximum(jnp.maximum(travel, floor), jnp.where(pulled, reach, resting))

    size = jax.lax.fori_loop(0, _PASSES, improve, travel)
    # A variable about which nothing is known gets a size in the range of the others.
    known = size * units.variables
    ends = jnp.min(jnp.where(size > 0, known, jnp.inf)), jnp.max(known)
    like = jnp.where(ends[1] > 0, jnp.clip(1.0, *ends) * users_unit, 1.0)
    return jnp.maximum(jnp.where(size > 0, size, like), LEAST_UNIT() * at.point)


def change_of_units(at: Magnitudes, units: Units, cold: Flag) -> Units:
    """Return the factors by which to multiply `units`, given the magnitudes in those units.

    At a solution, the multipliers' rounding errors can look like a weak objective. A `cold` point
    has no multipliers yet, so much smaller gradients are trusted there.
    """
    at = _at_rest(_without_tiny_moves(jax.tree.map(_finite, at), cold), units)
    size = _sizes(at, units, cold)
    ordinary = (size >= 1 / _UNCHANGED_WITHIN()) & (size <= _UNCHANGED_WITHIN())
    variables = jnp.where(ordinary, 1.0, _power_of_two(size))

    change, norm = _largest(at.jacobian, size), _largest(at.jacobian, variables)
    values = jnp.maximum(at.rows, at.slack)
    change = jnp.maximum(change, values)
    credible = change * units.rows > jnp.where(norm > 0, _NOISE() ** 2, _CONSTANT_ROW_NOISE())
    rows = _scale_down(jnp.where(norm > 0, norm, values), units.rows)
    rows = jnp.where(credible & (change < 1 / _UNCHANGED_WITHIN()), change, rows)

    # The objective is scaled down only as far as its weakest variable allows. The optimality test
    # of that variable would otherwise become too loose.
    force = jnp.maximum(at.force, _largest(at.hessian, size))
    strongest = jnp.minimum(jnp.max(force * size), jnp.max(force * variables))
    weakest = jnp.min(
        jnp.where(force > 0, force * at.weakest * jnp.minimum(size, variables), jnp.inf)
    )
    credible = strongest * units.objective > jnp.where(cold, _NOISE() ** 2, _NOISE())
    # Near a set point all magnitudes are small. The objective's unit then has to shrink with the
    # variables' units, so that the scaled Hessian does not vanish.
    curvature = _largest(at.hessian, 1 / units.variables) * units.objective / units.variables
    credible |= (jnp.maximum(jnp.max(at.hessian), jnp.max(curvature)) > _NEGLIGIBLE) & (
        strongest > 0
    )
    strongest = jnp.maximum(strongest, _LEAST_CHANGE() * at.objective)
    objective = _scale_down(jnp.where(credible, weakest, 0.0), units.objective)
    objective = jnp.where(credible & (strongest < _LEAST_OBJECTIVE), strongest, objective)
    # If the objective seems to be only noise, return to the user's unit, since a larger unit might
    # be hiding real changes.
    objective = jnp.where(~credible & (units.objective > 1), 1 / units.objective, objective)
    factors = Units(variables, _power_of_two(rows), _power_of_two(objective))
    # At a solution, rescaling costs another linearization, so moderately large sizes are tolerated.
    each = jnp.concatenate([variables**2, factors.rows, factors.objective[None]])
    tolerated = ~cold & jnp.all((each >= 1) & (each <= _TOLERATED()))
    return jax.tree.map(lambda factor: jnp.where(tolerated, 1.0, factor), factors)
