"""Equal steps of any Diffrax solver, with the derivatives that an optimizer needs.

A solver runs in `diffeqsolve`, unless it is an ordinary explicit Runge–Kutta method. Those give
their values by Diffrax's `step`, and their derivatives from their Butcher tableau, which is much
faster. The portable kernels use the tableau for the values too.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from jaxrl_mpc.solver.closure import Closure, close, recomputing
from jaxrl_mpc.solver.implicit_steps import PrincipalRoot
from jaxrl_mpc.xla.both_modes import BOTH_MODES, safe_to_forget
from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.rewriting import call_rewritten
from jaxrl_mpc.xla.runge_kutta import declared_tableau, tableau_steps

Vector = Float[Array, " n"]
Rate = Callable[[Vector], Vector]
Solver = diffrax.AbstractSolver


class RK4(diffrax.AbstractERK):
    """The classic Runge–Kutta method of order four."""

    tableau: ClassVar = diffrax.ButcherTableau(
        c=np.array([1 / 2, 1 / 2, 1]),
        b_sol=np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6]),
        b_error=np.zeros(4),
        a_lower=(np.array([1 / 2]), np.array([0, 1 / 2]), np.array([0, 0, 1.0])),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


def integrate(
    rate: Rate, state: Vector, duration: ArrayLike, steps: int, solver: Solver | None = None
) -> Vector:
    """The state after `steps` equal steps of dx/dt = `rate(x)`. The default solver is RK4.

    The result is NaN if the equations of an implicit step could not be solved.
    """
    solver, state, span = solver or RK4(), jnp.asarray(state, float), duration / steps

    # Time is counted in steps, so that Diffrax sees no traced time and adds no check on the host.
    @jax.jit
    def change(x: Vector) -> Vector:
        return rate(x) * span

    if (tableau := declared_tableau(solver)) is None:
        solve = _solve_implicit if is_implicit(solver) else _solve
        return call_rewritten(lambda x: solve(change, x, steps, solver), [BOTH_MODES], state)
    if portable():
        return tableau_steps(tableau, change, state, steps)
    return _explicit_steps(solver, steps, close(change, state)[0], state)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _explicit_steps(solver: Any, steps: int, change: Closure, state: Vector) -> Vector:
    """A loop over Diffrax's `step`, which is traced in a fraction of `diffeqsolve`'s time."""
    solver, term = _prepared(solver, state), diffrax.ODETerm(lambda _, x, __: change(x))

    def step(carry: tuple[Vector, Any], _: None) -> tuple[tuple[Vector, Any], None]:
        x, _, _, solver_state, _ = solver.step(term, 0.0, 1.0, carry[0], None, carry[1], False)
        return (x, solver_state), None

    start = state, solver.init(term, 0.0, 1.0, state, None)
    return jax.lax.scan(step, start, length=steps)[0][0]


@functools.partial(_explicit_steps.defjvp, symbolic_zeros=True)
def _explicit_steps_jvp(solver: Any, steps: int, primals: Any, tangents: Any) -> Any:
    leaves, structure = jax.tree.flatten(primals)
    numbered = enumerate(jax.tree.leaves(tangents))
    changes = {i: tangent for i, tangent in numbered if not isinstance(tangent, SymbolicZero)}

    def run(varied: dict[int, Array]) -> Vector:
        change, state = structure.unflatten(varied.get(i, leaf) for i, leaf in enumerate(leaves))
        return recomputing(lambda x: tableau_steps(solver.tableau, change, x, steps))(state)

    return jax.jvp(run, ({i: leaves[i] for i in changes},), (changes,))


safe_to_forget(lambda x: _explicit_steps(diffrax.Heun(), 1, close(jnp.negative, x)[0], x))


def _solve(change: Rate, state: Vector, steps: int, solver: Solver) -> Vector:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, x, __: change(x)),
        _prepared(solver, state),
        t0=0.0,
        t1=float(steps),
        dt0=1.0,
        y0=state,
        adjoint=diffrax.ForwardMode(),
        max_steps=steps,
        throw=False,
    )
    assert solution.ys is not None
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)


def _solve_implicit(change: Rate, state: Vector, steps: int, solver: Solver) -> Vector:
    """`_solve`, with trivial equations in the place of any that cannot be solved.

    Optimistix would raise an error for the whole batch in the derivative of a root that failed.
    """
    works = jnp.all(jnp.isfinite(jax.lax.stop_gradient(_solve(change, state, steps, solver))))
    start = jnp.where(works, state, 0.0)
    found = _solve(lambda x: jnp.where(works, change(x), 0.0), start, steps, solver)
    return jnp.where(works, found, jnp.nan)


def _prepared(solver: Any, state: Vector) -> Any:
    """The solver with loops that have a forward mode and, if implicit, with our root finder."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda wrapper: wrapper.solver, solver, _prepared(solver.solver, state))
    is_runge_kutta = isinstance(solver, diffrax.AbstractRungeKutta)
    if is_runge_kutta:
        solver = dataclasses.replace(solver, scan_kind="lax")
    if is_implicit(solver):
        typical, sign = jnp.abs(jax.lax.stop_gradient(state)), 1.0 if is_runge_kutta else -1.0
        finder = PrincipalRoot(typical=typical, sign=sign)
        solver = dataclasses.replace(solver, root_finder=finder, root_find_max_steps=2)
    return solver


def is_implicit(solver: Any) -> bool:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return is_implicit(solver.solver)
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def solver_fault(solver: Any) -> str | None:
    """The reason why `solver` cannot integrate an ordinary differential equation, or None."""
    if not isinstance(solver, Solver):
        return f"solver must be a Diffrax solver such as diffrax.Tsit5(), not {solver!r}"
    kind = solver.term_structure
    if not (isinstance(kind, type) and issubclass(diffrax.ODETerm, kind)):
        return f"{type(solver).__name__} needs equations in several terms: choose an ODE solver"
    return None
