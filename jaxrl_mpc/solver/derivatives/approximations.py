"""Sensitivities from the literature that trade exactness for work.

The value's gradient needs no linear solve, so it is exact in all of them.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrl_mpc.solver.derivatives.kkt import KKTSystem, Point
from jaxrl_mpc.solver.derivatives.sensitivity import Lagrangian
from jaxrl_mpc.solver.precision import ByPrecision

_PASSES = 100  # times the system's size. Rounding makes the iterations lose their orthogonality.
_LEAST_TOLERANCE = ByPrecision(1e-12, 1e-4)


@dataclasses.dataclass(frozen=True)
class GaussNewton(Lagrangian):
    """The costs' Hessian alone, without the second derivatives of the model and the constraints.

    It is exact if those are linear in the states and inputs, or if their multipliers vanish, as at
    a set point that costs nothing. The costs alone must have a strict minimum.
    """

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        return dataclasses.replace(system, program=system.program.without_curvature()).solve(
            point, target
        )


@dataclasses.dataclass(frozen=True)
class LastStep(Lagrangian):
    """The derivative of the last Newton step alone, by the factors that the solver has left.

    It is exact for a quadratic program. Otherwise its error is of the size of that step, or of the
    last two if they shared a Hessian. After the search, or no step, it is the default.
    """

    needs_last_step: ClassVar[bool] = True

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        return system.solve_last_step(point, target)


@dataclasses.dataclass(frozen=True)
class IterativeAdjoint(Lagrangian):
    """Minimal-residual iterations, which only multiply by the KKT matrix.

    The adjoints of the first inputs go from solve to solve in the warm start. It is exact once the
    residual vanishes, which takes long for an unstable system or a long horizon.

    Attributes:
        iterations: After so many the result counts as it is. By default they go on to the
            tolerance, and the derivative is NaN if they cannot reach it.
        tolerance: The share of the right-hand side that may be left.
    """

    iterations: int | None = None
    tolerance: float = 1e-10

    def __post_init__(self) -> None:
        if (self.iterations is not None and self.iterations < 1) or not self.tolerance >= 0:
            raise ValueError("iterations must be at least 1, and the tolerance not negative")

    def remember(self, system: KKTSystem) -> Float[Array, "decisions point"]:
        units = 1.0 * (system.decisions[:, None] == jnp.arange(system.point.size)[None])
        starts = jnp.zeros_like(units) if system.memory is None else system.memory
        return jax.vmap(self._solver(system, system.point))(units, starts)

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        return self._solver(system, point)(target, target[system.decisions] @ system.memory)

    def _solver(self, system: KKTSystem, point: Point) -> Callable[[Point, Point], Point]:
        scales, product = system.scales(), system.product(point)
        most = self.iterations or _PASSES * point.size

        def solve(target: Point, start: Point) -> Point:
            tolerance = max(self.tolerance, _LEAST_TOLERANCE())
            given = scales * target, start / scales, most, tolerance
            found, solved = _minimal_residual(lambda x: scales * product(scales * x), *given)
            return jnp.where(solved | bool(self.iterations), scales * found, jnp.nan)

        return solve


def _minimal_residual(
    product: Callable[[Point], Point], target: Point, start: Point, most: int, tolerance: float
) -> tuple[Point, Array]:
    """Paige and Saunders' MINRES, restarted until the true residual is as small as its estimate."""

    def norm(vector: Point) -> Array:
        return jnp.sqrt(jnp.sum(vector**2))

    def goes_on(carry: tuple) -> Array:
        return (carry[0] < most) & (jnp.abs(carry[2]) > tolerance * norm(target))

    def step(carry: tuple) -> tuple:
        count, x, left, beta, (v, last_v), (w, last_w), (cos, last_cos), (sin, last_sin) = carry
        image = product(v)  # One step of Lanczos's process, and one of its matrix's QR factors.
        alpha = jnp.sum(v * image)
        image -= alpha * v + beta * last_v
        next_beta, diagonal = norm(image), cos * alpha - last_cos * sin * beta
        pivot = jnp.hypot(diagonal, next_beta)
        next_w = (v - (sin * alpha + last_cos * cos * beta) * w - last_sin * beta * last_w) / pivot
        next_cos, next_sin = diagonal / pivot, next_beta / pivot
        pairs = (image / next_beta, v), (next_w, w), (next_cos, cos), (next_sin, sin)
        return count + 1, x + next_cos * left * next_w, -next_sin * left, next_beta, *pairs

    def restart(carry: tuple) -> tuple:
        count, x, left, residual = carry
        none, zero, one = jnp.zeros_like(x), jnp.zeros(()), jnp.ones(())
        pairs = (residual / left, none), (none, none), (one, one), (zero, zero)
        count, x, *_ = jax.lax.while_loop(goes_on, step, (count, x, left, zero, *pairs))
        return count, x, norm(residual := target - product(x)), residual

    residual = target - product(start)
    helps = norm(residual) < norm(target)  # A start that is worse than none is dropped.
    start, residual = jnp.where(helps, start, 0.0), jnp.where(helps, residual, target)
    _, x, left, _ = jax.lax.while_loop(goes_on, restart, (0, start, norm(residual), residual))
    return x, left <= tolerance * norm(target)
