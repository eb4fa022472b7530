"""Sensitivity methods from the literature that trade exactness for speed.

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

# MINRES may take this many times the system's size in iterations, since rounding makes its basis
# lose orthogonality.
_PASSES = 100
_LEAST_TOLERANCE = ByPrecision(1e-12, 1e-4)


@dataclasses.dataclass(frozen=True)
class GaussNewton(Lagrangian):
    """Uses only the costs' Hessian, without the curvature of the model and the constraints.

    The method is exact if the model and the constraints are linear in the states and inputs. It is
    also exact if their multipliers vanish, as they do at a set point that costs nothing. The costs
    alone must have a strict minimum.
    """

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        return dataclasses.replace(system, program=system.program.without_curvature()).solve(
            point, target
        )


@dataclasses.dataclass(frozen=True)
class LastStep(Lagrangian):
    """Differentiates only the last Newton step, with the factors that the solver has left.

    The method is exact for a quadratic program. Otherwise its error is about the length of the last
    step, or of the last two steps if they shared a Hessian. If the solve took no step, or needed
    the interior-point search, the default method is used.
    """

    needs_last_step: ClassVar[bool] = True

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        return system.solve_last_step(point, target)


@dataclasses.dataclass(frozen=True)
class IterativeAdjoint(Lagrangian):
    """Solves the KKT system by MINRES, which only multiplies by the KKT matrix.

    The adjoints of the first inputs travel in the warm start, as a guess for the next solve. The
    method is exact once the residual vanishes, which takes many iterations for an unstable system
    or a long horizon.

    Attributes:
        iterations: The most iterations, after which the result is used even if it has not
            converged. By default they continue to the tolerance, and the derivative is NaN if they
            cannot reach it.
        tolerance: The accepted residual, relative to the right-hand side.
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
    """Run Paige and Saunders' MINRES, and restart it until the true residual is small enough."""

    def norm(vector: Point) -> Array:
        return jnp.sqrt(jnp.sum(vector**2))

    def goes_on(carry: tuple) -> Array:
        return (carry[0] < most) & (jnp.abs(carry[2]) > tolerance * norm(target))

    def step(carry: tuple) -> tuple:
        count, x, left, beta, (v, last_v), (w, last_w), (cos, last_cos), (sin, last_sin) = carry
        image = product(v)  # one Lanczos step, and one step of the QR factorization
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
    helps = norm(residual) < norm(target)  # A start that is worse than zero is dropped.
    start, residual = jnp.where(helps, start, 0.0), jnp.where(helps, residual, target)
    _, x, left, _ = jax.lax.while_loop(goes_on, restart, (0, start, norm(residual), residual))
    return x, left <= tolerance * norm(target)
