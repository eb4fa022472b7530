"""Roots of nonlinear equations, with exact first and second derivatives.

The Newton iteration that finds a root is not differentiated. Instead, two more Newton steps are
taken from the root with a constant Jacobian, and each makes one more order of derivatives exact.
These steps are plain array operations, which the solver can fuse and batch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from jaxrl_mpc.solver.precision import ByPrecision
from jaxrl_mpc.xla.band import Band
from jaxrl_mpc.xla.both_modes import safe_to_forget
from jaxrl_mpc.xla.inverse import LARGEST_INLINE, inverse

Vector = Float[Array, " n"]
Residual = Callable[[Vector], Vector]

_TOLERANCE = ByPrecision(1e-8, 1e-5)  # the remaining Newton step, relative to each unknown's size
# A large system is solved more tightly, because its derivative is only as accurate as the Jacobian
# at the root.
_AIM_IF_LARGE = ByPrecision(1e-12, 1e-6)
_MOST_JACOBIANS = 60
_LEAST_DAMPING = 1e-9


class Root(NamedTuple):
    """A root, and the inverse of the Jacobian there. `point` is NaN if no root was found."""

    point: Vector
    inverse: Float[Array, "n n"]

    @staticmethod
    def guessed(point: Vector) -> "Root":
        return Root(point, jnp.zeros((point.size, point.size)))

    def step(self, residual: Vector) -> Vector:
        return self.inverse @ residual


def held(function: Callable[..., Any], *examples: Array) -> Callable[..., Any]:
    """Return the same function, with `stop_gradient` applied to everything that it closes over."""
    traced = jax.make_jaxpr(function)(*examples)
    constants = jax.lax.stop_gradient(traced.consts)
    return lambda *given: jax.core.eval_jaxpr(traced.jaxpr, constants, *given)[0]


def _linearized(residual: Residual, point: Vector, band: Band | None) -> tuple[Root, Vector]:
    if band is None:
        jacobian, value = jax.jacfwd(lambda z: 2 * (residual(z),), has_aux=True)(point)
        return Root(point, inverse(jacobian)), value
    along = jax.vmap(lambda seed: jax.jvp(residual, (point,), (seed,)), out_axes=(None, 0))
    value, changes = along(band.seeds)
    return Root(point, band.inverse(band.rows(changes))), value


def find_root(
    residual: Residual, guess: Root, typical: Float[ArrayLike, " n"], band: Band | None = None
) -> Root:
    """Find a root by damped Newton steps, which reuse a Jacobian as long as they converge fast.

    Each unknown's step is measured relative to its value, or to `typical` if that is larger.
    """
    aim = _AIM_IF_LARGE() if guess.point.size > LARGEST_INLINE else _TOLERANCE()

    def length(step: Vector, point: Vector) -> Float[Array, ""]:
        return jnp.max(jnp.abs(step) / jnp.maximum(jnp.abs(point), typical))

    def with_new_jacobian(carry: tuple[Root, Vector, Array]) -> tuple[Root, Vector, Array]:
        root, step, count = carry

        def attempt(search: tuple[Array, ...]) -> tuple[Array, ...]:
            point, step, damping = search
            trial = point - damping * step
            following = root.step(residual(trial))
            before, after = length(step, point), length(following, point)
            # This is Deuflhard's monotonicity test, which the residuals' scaling does not affect.
            better = after < before
            reuse_jacobian = (damping == 1) & (after < before / 4) & (after > aim / 10)
            return (
                jnp.where(better, trial, point),
                jnp.where(better, following, step),
                jnp.where(better | (before < _TOLERANCE() / 10), 1.0 * reuse_jacobian, damping / 2),
            )

        first = root.point, step, 1.0 * jnp.any(jnp.abs(step) > 0)
        point = jax.lax.while_loop(lambda s: s[2] > _LEAST_DAMPING, attempt, first)[0]
        # Rounding may keep `aim` out of reach, so stop after one round within the tolerance.
        last = (count > 0) & (length(step, root.point) <= _TOLERANCE())
        root, value = _linearized(residual, point, band)
        return root, root.step(value), jnp.where(last, _MOST_JACOBIANS, count + 1)

    def unfinished(carry: tuple[Root, Vector, Array]) -> Array:
        root, step, count = carry
        return (count == 0) | (length(step, root.point) > aim) & (count < _MOST_JACOBIANS)

    start = guess, guess.step(residual(guess.point)), jnp.asarray(0)
    root, step, _ = jax.lax.while_loop(unfinished, with_new_jacobian, start)
    return root._replace(
        point=jnp.where(length(step, root.point) <= _TOLERANCE(), root.point, jnp.nan)
    )


def refined(residual: Residual, root: Root) -> Vector:
    """Return the root as a differentiable function of everything that `residual` closes over."""
    if root.point.size <= LARGEST_INLINE:
        return _after_two_steps(residual, root)
    traced = jax.make_jaxpr(residual)(root.point)
    return _implicit_function(traced.jaxpr, root, list(traced.consts))


def _after_two_steps(residual: Residual, root: Root) -> Vector:
    point = root.point - root.step(residual(root.point))
    return point - root.step(residual(point))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit_function(jaxpr: Any, root: Root, constants: list[Array]) -> Vector:
    """Return the root of a large system, differentiated by the implicit function theorem.

    That takes half as many products with the inverse as differentiating the two Newton steps does.
    """
    return _after_two_steps(lambda z: jax.core.eval_jaxpr(jaxpr, constants, z)[0], root)


@functools.partial(_implicit_function.defjvp, symbolic_zeros=True)
def _implicit_change(jaxpr: Any, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    (root, constants), point = primals, _implicit_function(jaxpr, *primals)
    changes = {
        i: tangent for i, tangent in enumerate(tangents[1]) if not isinstance(tangent, SymbolicZero)
    }

    def residual(z: Vector, varied: dict[int, Array]) -> Vector:
        given = [varied.get(i, constant) for i, constant in enumerate(constants)]
        return jax.core.eval_jaxpr(jaxpr, given, z)[0]

    varied = {i: constants[i] for i in changes}
    return point, -jax.lax.custom_linear_solve(
        jax.linearize(lambda z: residual(z, {}), point)[1],
        jax.jvp(functools.partial(residual, point), (varied,), (changes,))[1],
        lambda _, right: root.step(right),
        lambda _, left: left @ root.inverse,
    )


safe_to_forget(lambda x: refined(lambda z: z - x, Root.guessed(jnp.zeros(LARGEST_INLINE + 1))))


def solve_equations(residual: Residual, guess: Vector, typical: Float[ArrayLike, " n"]) -> Vector:
    """Return the root near `guess`, or NaN if none is found."""
    guess = jax.lax.stop_gradient(guess)
    return refined(residual, find_root(held(residual, guess), Root.guessed(guess), typical))
