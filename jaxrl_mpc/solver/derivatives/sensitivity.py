"""Ways to differentiate a solution. All use its KKT conditions, never the iterations.

Pass one as `SolverOptions(sensitivity=...)`, or subclass `Sensitivity` for your own.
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
    """Override `solve` for other linear algebra, or `differentiate` for another rule altogether.

    Instances are compared and hashed to find compiled code, so subclasses are frozen dataclasses.

    Attributes:
        needs_last_step: Whether the solver keeps its last step for `system.solve_last_step`.
    """

    needs_last_step: ClassVar[bool] = False

    def remember(self, system: KKTSystem) -> PyTree[Array]:
        """Any arrays for `system.memory`, in this solve's derivatives and in the next solve.

        They travel in the warm start, so this runs with every solve. The earlier ones are None, or
        zeros after a warm start that is not valid.
        """
        return None

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        """Solve with the symmetric KKT matrix at `point`. Forward and reverse mode both use it.

        Args:
            system: The optimality conditions.
            point: The variables and then the multipliers, as one vector.
            target: The right-hand side, shaped like `point`, as the result is.
        """
        return system.solve(point, target)

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        """The solution and the optimal value, as differentiable functions of `system`.

        Only their derivatives are used. The numbers that a solve returns are always the solver's.
        """
        point = _implicit(self, system)
        return point, system.lagrangian(point)


@dataclasses.dataclass(frozen=True)
class Structured(Sensitivity):
    """Forward or adjoint solves on the Riccati or dense factorization, for the value too."""


@dataclasses.dataclass(frozen=True)
class Lagrangian(Sensitivity):
    """The default: as `Structured`, but the value's gradient is the Lagrangian's, with no solve."""

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        point = _implicit(self, system)
        return point, _envelope(system, point)


@dataclasses.dataclass(frozen=True)
class Associative(Lagrangian):
    """The default, with its Riccati factorization by associative scans, of depth log N."""

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        return dataclasses.replace(system, program=system.program.in_parallel()).solve(
            point, target
        )


@dataclasses.dataclass(frozen=True)
class ValueGradient(Sensitivity):
    """Only the value's first derivative, which spares tracing a solve that nothing reads.

    The solution's derivative comes out as zero, so this is not for users.
    """

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        return system.point, _envelope(system, system.point)


@dataclasses.dataclass(frozen=True)
class Dense(Sensitivity):
    """The reference: the whole KKT matrix from JAX, and LU factorization."""

    def solve(self, system: KKTSystem, point: Point, target: Point) -> Point:
        scales = system.scales()
        matrix = scales[:, None] * jax.jacfwd(system.residual)(point) * scales[None]
        return scales * jnp.linalg.solve(matrix, scales * target)


@dataclasses.dataclass(frozen=True)
class Smoothed(Lagrangian):
    """The derivatives of the barrier problem's solution, which are smooth across active sets.

    `barrier` is in the objective's units, and the derivatives' bias is proportional to it.
    """

    barrier: float = 1e-4

    def __post_init__(self) -> None:
        if not self.barrier > 0:
            raise ValueError(f"barrier must be positive, not {self.barrier}")

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        return super().differentiate(system.smoothed(self.barrier))


@dataclasses.dataclass(frozen=True)
class Jaxopt(Sensitivity):
    """JAXopt's `custom_root` with its own LU solve, as a cross-check. Reverse mode only."""

    def differentiate(self, system: KKTSystem) -> tuple[Point, Scalar]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # that it is unmaintained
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
    """The implicit function theorem. Calling `_implicit` again gives the higher derivatives."""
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
    """Zero, with the derivatives of the optimal value."""
    return 0 * point[0]  # batched under `vmap`, as its tangent is


def _envelope_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """The point's own derivative enters only at second order."""
    system, point = primals
    values, changes, rebuild = varied(system, tangents[0])
    gradients = jax.grad(lambda values: rebuild(system, values).lagrangian(point))(values)
    terms = (
        jnp.sum(gradient * change) for gradient, change in zip(gradients, changes, strict=True)
    )
    return _envelope(system, point), sum(terms, jnp.zeros(()))


_envelope.defjvp(_envelope_jvp, symbolic_zeros=True)
