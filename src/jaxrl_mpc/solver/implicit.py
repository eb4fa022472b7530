"""Derivatives of a solution from its KKT conditions, never from the iterations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxrl_mpc.solver import active_set
from jaxrl_mpc.solver.active_set import ON_LIMIT, ActiveSet
from jaxrl_mpc.solver.fusion import fuse
from jaxrl_mpc.solver.iteration import Result, iterate
from jaxrl_mpc.solver.options import SolverOptions
from jaxrl_mpc.solver.poison import screened, signalled
from jaxrl_mpc.solver.program import LOOSE, Flag, PerRow, Program, Scalar, Variables, least_give

Pair = tuple[Variables, PerRow]

_REFINEMENTS = 3


class Solved(NamedTuple):
    """`w`, `y` and `value` carry derivatives; `result` is the same point without."""

    w: Variables
    y: PerRow
    value: Scalar
    result: Result


def solve_program(
    program: Program, warm_w: Variables, warm_y: PerRow, warm: Flag, options: SolverOptions
) -> Solved:
    def solve(program: Program, *start: Any) -> tuple[Result, ActiveSet, Scalar]:
        result = iterate(program, start[0], start[1], start[2], options)
        rows = program.rows()
        active = active_set.classify(rows, result.rows, result.y)
        # The Lagrangian's error is of second order in the residuals; the objective's is of first.
        y = jnp.where(active == ON_LIMIT, result.y, active_set.known_multipliers(rows, active))
        correction = jnp.where(result.success, jnp.sum(y * result.rows), 0.0)
        return result, active, result.objective + correction

    result, active, value = fuse(solve)(*jax.lax.stop_gradient((program, warm_w, warm_y, warm)))
    w, y = _solution(program, (result.w, result.y), active, result.success)
    return Solved(w, y, _value(program, (w, y), value, active, result.success), result)


def _lagrangian(program: Program, point: Pair, active: ActiveSet) -> Scalar:
    """Stationary in both w and y at a solution, for as long as the active set stays."""
    w, y = point
    objective, values = program.evaluate(w)
    held, known = active == ON_LIMIT, active_set.known_multipliers(program.rows(), active)
    terms = jnp.where(held, y, known) * values - jnp.where(held, 0.0, y**2 / 2)
    return objective + jnp.sum(terms)


def _perturbed(
    program: Program, tangent: Any
) -> tuple[list[Array], list[Array], Callable[[list[Array]], Program]]:
    """The leaves that vary, their tangents, and the program as a function of them."""
    leaves, structure = jax.tree.flatten(program)
    tangents = structure.flatten_up_to(tangent)
    varied = [
        i
        for i, t in enumerate(tangents)
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    ]

    def rebuild(values: list[Array]) -> Program:
        replaced = dict(zip(varied, values, strict=True))
        return structure.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in varied], [tangents[i] for i in varied], rebuild


@jax.custom_jvp
def _value(
    program: Program, point: Pair, value: Scalar, active: ActiveSet, success: Flag
) -> Scalar:
    return value


def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """The envelope theorem. The point's own derivative enters only at second order."""
    program, point, _, active, success = primals
    values, changes, rebuild = _perturbed(program, tangents[0])
    slopes = fuse(jax.grad(lambda values: _lagrangian(rebuild(values), point, active)))(values)
    pairs = zip(slopes, screened(success, changes), strict=True)
    change = sum((jnp.sum(slope * change) for slope, change in pairs), jnp.zeros(()))
    return _value(*primals), signalled(success, changes, change)


_value.defjvp(_value_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _solution(program: Program, point: Pair, active: ActiveSet, success: Flag) -> Pair:
    return point


def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[Pair, Pair]:
    program, _, active, success = primals
    point = _solution(*primals)
    values, changes, rebuild = _perturbed(program, tangents[0])

    def conditions(program: Program, point: Pair) -> Pair:
        return jax.grad(_lagrangian, 1)(program, point, active)

    def of_data(values: list[Array]) -> tuple[Pair, PerRow]:
        program = rebuild(values)
        return conditions(program, point), active_set.known_multipliers(program.rows(), active)

    pushed, known = jax.jvp(of_data, (values,), (screened(success, changes),))[1]
    dw, dy = jax.lax.custom_linear_solve(
        lambda step: jax.jvp(lambda point: conditions(program, point), (point,), (step,))[1],
        jax.tree.map(jnp.negative, pushed),
        lambda _, target: fuse(_solve_kkt)(program, point, active, target),
        symmetric=True,
    )
    return point, signalled(success, changes, (dw, jnp.where(active == ON_LIMIT, dy, known)))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _solve_kkt(program: Program, point: Pair, active: ActiveSet, target: Pair) -> Pair:
    """Solve with the Hessian of `_lagrangian`. Refinement removes the give of the held rows."""
    held, one = active == ON_LIMIT, jnp.ones(())
    local = program.linearize(*point, one)
    give = jnp.where(held, least_give(program, program.rows(), local, held=True), LOOSE)
    factors = program.factor(local.blocks, jnp.zeros_like(point[0]), give, one).factors

    def refine(_: Array, step: Pair) -> Pair:
        dual, primal = program.multiply(local.blocks, *step)
        primal = jnp.where(held, primal - target[1], 0.0)
        dw, dy, _ = program.solve(local.blocks, factors, dual - target[0], primal)
        return step[0] + dw, jnp.where(held, step[1] + dy, 0.0)

    dw, dy = jax.lax.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, target))
    return dw, jnp.where(held, dy, -target[1])
