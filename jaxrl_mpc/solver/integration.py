"""Equal steps of any Diffrax solver, with the derivatives that an optimizer takes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrl_mpc.solver.implicit_steps import PrincipalRoot
from jaxrl_mpc.xla.both_modes import BOTH_MODES
from jaxrl_mpc.xla.rewriting import call_rewritten
from jaxrl_mpc.xla.runge_kutta import Stages, find_stages, run_rolled, run_unrolled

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
    """The state after `steps` steps of dx/dt = `rate(x)`, by default of RK4.

    It is NaN if the equations of an implicit step could not be solved.
    """
    solver, state, span = solver or RK4(), jnp.asarray(state, float), duration / steps

    # Time counts in steps, so that Diffrax sees no traced time and needs no check on the host.
    @jax.jit
    def change(x: Vector) -> Vector:
        return rate(x) * span

    if not isinstance(solver, diffrax.AbstractERK):
        solve = _solve_implicit if is_implicit(solver) else _solve
        return call_rewritten(lambda x: solve(change, x, steps, solver), [BOTH_MODES], state)
    if (stages := _stages_of(solver)) is not None:
        return run_rolled(stages, change, state, steps)
    step = _traced_step(solver, state.shape, state.dtype)

    def advance(x: Vector, _: None) -> tuple[Vector, None]:
        return run_unrolled(step, [x], {"_change": change})[0], None

    return jax.lax.scan(advance, state, length=steps)[0]


@jax.jit
def _change(x: Vector) -> Vector:
    """Marks where a traced step evaluates the equations."""
    return -x


@functools.lru_cache(maxsize=64)
def _traced_step(solver: diffrax.AbstractERK, shape: tuple[int, ...], dtype: Any) -> Any:
    """Tracing Diffrax takes longer than tracing most models, so all models share one step."""
    solver, term = _prepared(solver), diffrax.ODETerm(lambda _, x, __: _change(x))

    def step(x: Vector) -> Vector:
        return solver.step(term, 0.0, 1.0, x, None, solver.init(term, 0.0, 1.0, x, None), False)[0]

    like = jax.ShapeDtypeStruct(shape, dtype)
    traced = jax.make_jaxpr(step)(like)
    return jax.make_jaxpr(lambda x: run_unrolled(traced, [x], {"_change": _change}))(like)


@functools.lru_cache(maxsize=64)
def _stages_of(solver: diffrax.AbstractERK) -> Stages | None:
    assert isinstance(solver.tableau, diffrax.ButcherTableau)
    shape = (1 + solver.tableau.num_stages,)
    return find_stages(_traced_step(solver, shape, jnp.result_type(float)), "_change")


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
    """Optimistix raises an error in the derivative of a root that failed, so it is shown none."""
    works = jnp.all(jnp.isfinite(jax.lax.stop_gradient(_solve(change, state, steps, solver))))
    start = jnp.where(works, state, 0.0)
    found = _solve(lambda x: jnp.where(works, change(x), 0.0), start, steps, solver)
    return jnp.where(works, found, jnp.nan)


def _prepared(solver: Any, state: Vector | None = None) -> Any:
    """With loops that have a forward mode, and if it is implicit with our root finder."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda wrapper: wrapper.solver, solver, _prepared(solver.solver, state))
    is_runge_kutta = isinstance(solver, diffrax.AbstractRungeKutta)
    if is_runge_kutta:
        solver = dataclasses.replace(solver, scan_kind="lax")
    if is_implicit(solver) and state is not None:
        typical, sign = jnp.abs(jax.lax.stop_gradient(state)), 1.0 if is_runge_kutta else -1.0
        finder = PrincipalRoot(typical=typical, sign=sign)
        solver = dataclasses.replace(solver, root_finder=finder, root_find_max_steps=2)
    return solver


def is_implicit(solver: Any) -> bool:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return is_implicit(solver.solver)
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def solver_fault(solver: Any) -> str | None:
    """Why this cannot integrate an ordinary differential equation, if it cannot."""
    if not isinstance(solver, Solver):
        return f"solver must be a Diffrax solver such as diffrax.Tsit5(), not {solver!r}"
    kind = solver.term_structure
    if not (isinstance(kind, type) and issubclass(diffrax.ODETerm, kind)):
        return f"{type(solver).__name__} needs equations in several terms: choose an ODE solver"
    return None
