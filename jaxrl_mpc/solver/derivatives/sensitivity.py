"""The methods that differentiate a solution. All use its KKT conditions, never the iterations.

Pass one as `SolverOptions(sensitivity=...)`, or subclass `Sensitivity` to write your own.
"""

import dataclasses
import functools
import importlib
import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrl_mpc.solver.derivatives.kkt import KKTSystem, Point
from jaxrl_mpc.solver.derivatives.tangents import varied
from jaxrl_mpc.solver.program import Scalar
from jaxrl_mpc.xla.kernels import using
from jaxrl_mpc.xla.linear_maps import linear_map

SCOPE = "jaxrl_mpc_sensitivity"  # names a method's operations in traces and profiles


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """The base class of the methods that differentiate a solution.

    By default it applies the implicit function theorem to the KKT conditions ∇L(z, θ) = 0:

        K dz = −(∂∇L/∂θ) dθ,    where z is the point and K = ∇²L is the KKT matrix

    Override `solve` to change the linear algebra, or `differentiate` to change the whole rule. A
    subclass must be a frozen dataclass, because JAX hashes instances to find their compiled code.

    Attributes:
        needs_last_step: Whether the solver keeps its last step for `system.solve_last_step`.
    """

    needs_last_step: ClassVar[bool] = False

    def remember(self, system: KKTSystem) -> PyTree[Array]:
        """Return arrays that the method wants to keep, such as a guess for an iterative solver.

        They become `system.memory`, both in this solve's derivatives and in the next solve. They
        travel in the warm start, so this method runs in every solve. Here `system.memory` holds the
        previous solve's arrays: None if there are none, and zeros if the warm start is not valid.
        """
        return None

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        """Solve with the symmetric KKT matrix at `point`. Forward and reverse mode both use it.

        Args:
            system: The optimality conditions.
            point: The variables and then the multipliers, as one vector.
            target: The right-hand side, shaped like `point`. The result has the same shape.
        """
        return system.solve(point, target)

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        """Return the solution and the optimal value, as differentiable functions of `system`.

        Only their derivatives are used. The numbers that a solve returns are always the solver's.
        """
        point = _implicit(self, system)
        return point, system.lagrangian(point)


@dataclasses.dataclass(frozen=True)
class Structured(Sensitivity):
    """Solves with the solver's Riccati or dense factorization, even for the value's gradient."""


@dataclasses.dataclass(frozen=True)
class Lagrangian(Sensitivity):
    """The default. It is `Structured`, except that the value's gradient needs no linear solve.

    By the envelope theorem, the gradient of the optimal value is the Lagrangian's: dV/dθ = ∂L/∂θ.
    """

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        point = _implicit(self, system)
        return point, _envelope(system, point)


@dataclasses.dataclass(frozen=True)
class Associative(Lagrangian):
    """The default method, with the Riccati recursion as associative scans of depth log N."""

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        return dataclasses.replace(system, program=system.program.in_parallel()).solve(
            point, target
        )


@dataclasses.dataclass(frozen=True)
class ValueGradient(Sensitivity):
    """Gives only the value's first derivative, which avoids tracing an unused linear solve.

    The solution's derivative comes out as zero, so this method is for internal use only.
    """

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        return system.point, _envelope(system, system.point)


@dataclasses.dataclass(frozen=True)
class Dense(Sensitivity):
    """The reference method, which builds the whole KKT matrix with JAX and factors it by LU."""

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        scales = system.scales()
        matrix = scales[:, None] * jax.jacfwd(system.residual)(point) * scales[None]
        return scales * jnp.linalg.solve(matrix, scales * target)


@dataclasses.dataclass(frozen=True)
class Smoothed(Lagrangian):
    """Differentiates the barrier problem's solution, which is smooth where the active set changes.

    `barrier` is μ, in the objective's units. The bias of the derivatives is proportional to it.
    """

    barrier: float = 1e-4

    def __post_init__(self) -> None:
        if not self.barrier > 0:
            raise ValueError(f"barrier must be positive, not {self.barrier}")

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        return super().differentiate(system.smoothed(self.barrier))


@dataclasses.dataclass(frozen=True)
class Jaxopt(Sensitivity):
    """A cross-check by JAXopt's `custom_root` and its LU solve. It has reverse mode only."""

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # JAXopt is unmaintained.
                jaxopt = importlib.import_module("jaxopt")
        except ImportError as error:
            raise ValueError("this method needs JAXopt: pip install 'jaxrl-mpc[jaxopt]'") from error
        leaves, structure = jax.tree.flatten(dataclasses.replace(system, kept=None))
        # JAXopt differentiates every argument, so integers and flags travel as floats.
        kinds = [jnp.asarray(leaf).dtype for leaf in leaves]

        def residual(point: Point, floats: list) -> Point:
            restored = [leaf.astype(kind) for leaf, kind in zip(floats, kinds, strict=True)]
            return structure.unflatten(restored).residual(point)

        root = jaxopt.implicit_diff.custom_root(residual, solve=jaxopt.linear_solve.solve_lu)
        floats = [jnp.asarray(leaf, float) for leaf in leaves]
        point = root(lambda start, floats: start)(system.point, floats)
        return point, system.lagrangian(point)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(method: Sensitivity, system: KKTSystem) -> Point:
    return system.point


def _implicit_jvp(method: Sensitivity, primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    """Apply the implicit function theorem. Calling `_implicit` again gives higher derivatives."""
    [system], point = primals, _implicit(method, *primals)
    _, changes, rebuild = varied(system, tangents[0])

    def solved(smooth: bool, system: KKTSystem, point: Point, target: Point) -> Point:
        if not smooth:
            return method.solve(system, point, target)
        return jax.lax.custom_linear_solve(
            lambda step: jax.jvp(lambda point: system.residual(point), (point,), (step,))[1],
            target,
            lambda _, target: method.solve(system, point, target),
            symmetric=True,
        )

    def forward(smooth: bool, given: tuple[KKTSystem, Point], changes: list[Array]) -> list[Point]:
        def residual(values: list[Array]) -> Point:
            return rebuild(given[0], values).residual(given[1])

        pushed = jax.jvp(residual, (rebuild.values(given[0]),), (changes,))[1]
        return [solved(smooth, *given, -pushed)]

    def backward(smooth: bool, given: tuple[KKTSystem, Point], weights: list[Point]) -> list[Array]:
        adjoint = solved(smooth, *given, -weights[0])

        def slope(values: list[Array]) -> Scalar:
            return jax.jvp(rebuild(given[0], values).lagrangian, (given[1],), (adjoint,))[1]

        return jax.grad(slope)(rebuild.values(given[0]))

    with using(system.termination.kernels):
        return point, linear_map(forward, backward, (system, point), changes, [point])[0]


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _envelope(system: KKTSystem, point: Point) -> Scalar:
    """Return zero, with the derivatives of the optimal value."""
    return 0 * point[0]  # The product is batched under `vmap`, as its tangent is.


def _envelope_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """Apply dV = ∂L/∂θ · dθ. The point's own tangent matters only for second derivatives."""
    system, point = primals
    values, changes, rebuild = varied(system, tangents[0])
    gradients = jax.grad(lambda values: rebuild(system, values).lagrangian(point))(values)
    terms = (
        jnp.sum(gradient * change) for gradient, change in zip(gradients, changes, strict=True)
    )
    return _envelope(system, point), sum(terms, jnp.zeros(()))


_envelope.defjvp(_envelope_jvp, symbolic_zeros=True)
