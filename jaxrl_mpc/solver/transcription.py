"""The one front end of optimal control, for `solve_ocp`, the ENMPC and the estimator."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxrl_mpc.solver.backends.shooting import ShootingProgram
from jaxrl_mpc.solver.backends.stage_derivatives import find_structure
from jaxrl_mpc.solver.backends.terms import Argument, Term
from jaxrl_mpc.solver.closure import as_scalar, as_vector, close, from_vector
from jaxrl_mpc.solver.derivatives.regularity import Regularity
from jaxrl_mpc.solver.iteration.result import Start
from jaxrl_mpc.solver.options import SolverOptions
from jaxrl_mpc.solver.program import Scalar, Units
from jaxrl_mpc.solver.solving import Carried, solve_program
from jaxrl_mpc.solver.status import describe, require_single

StageFunction = Callable[[Array, Array, Array], PyTree]


class Cost(NamedTuple):
    """`function(·, u_k, k)` at every stage, where `of` says what the first argument is."""

    function: StageFunction
    of: Argument
    separable: bool = False  # over the problem's blocks


class Constraint(NamedTuple):
    """`rows(·, u_k, k)` ≤ 0, or = 0, where `of` says what the first argument is.

    `penalty` is the price of breaking a row. It is infinite on a hard one and zero where the row
    does not apply, and broadcasts to (horizon, rows).
    """

    rows: StageFunction
    of: Argument
    penalty: ArrayLike = math.inf
    equality: bool = False


class ControlProblem(NamedTuple):
    """The functions and the data of stages k = 0 … horizon − 1. Costs and constraints have names.

    The bounds are on the inputs, or on the next states and then the inputs. `blocks` numbers each
    state and input, if `step` is separable. A `well_scaled` problem keeps its units, and has finite
    derivatives by its first state. If `step` integrates explicitly, `stiffness` is the model's rate
    times a step's length, over the solver's stable radius.
    """

    step: StageFunction  # (x_k, u_k, k)
    costs: dict[str, Cost]
    constraints: dict[str, Constraint]
    terminal_cost: Callable[[Array], Scalar] | None
    x0: Float[Array, " states"]
    previous_input: Float[Array, " inputs"]
    guess: Float[Array, "horizon inputs"]
    bounds: tuple[Float[Array, "horizon bounded"], Float[Array, "horizon bounded"]]
    blocks: Sequence[int] | None = None
    well_scaled: bool = False
    state_guess: Float[Array, "horizon states"] | None = None
    stiffness: StageFunction | None = None


class ControlWarmStart(eqx.Module):
    """Where a solve ended. One that is not `valid`, such as all zeros, gives a cold start."""

    variables: Float[Array, "horizon states+inputs"]
    multipliers: tuple[Float[Array, "horizon _"], ...]
    valid: Bool[Array, ""]
    units: Units | None = None
    carried: Carried = Carried()

    @staticmethod
    def cold(horizon: int, states: int, inputs: int, limits: int) -> "ControlWarmStart":
        multipliers = tuple(jnp.zeros((horizon, n)) for n in (states, inputs, inputs, limits))
        variables = jnp.zeros((horizon, states + inputs))
        return ControlWarmStart(variables, multipliers, jnp.asarray(False))

    def shifted(self) -> "ControlWarmStart":
        """For the next sample: each stage takes its successor's place, and the last stays too."""

        def shift(values: Array) -> Array:
            return jnp.concatenate([values[..., 1:, :], values[..., -1:, :]], axis=-2)

        multipliers = tuple(map(shift, self.multipliers))
        return dataclasses.replace(self, variables=shift(self.variables), multipliers=multipliers)


class ControlSolution(eqx.Module):
    """A plan over the horizon.

    Attributes:
        inputs: u_0 … u_{N−1}, of shape (horizon, inputs).
        states: x_1 … x_N, of shape (horizon, states). The given x_0 is not repeated.
        value: The minimal cost, with the penalties of any soft limits.
        success: Whether the status is `Status.CONVERGED`.
        status: A `Status`, as an integer.
        iterations: The steps of all attempts.
        residual: The largest error of the optimality conditions, which the tolerance bounds.
        work: The linearizations and factorizations, which the `budget` limits.
        retried: Whether a warm start failed, and the solve began again cold.
        violations: By name, how far the hard constraints are broken at each stage.
        regularity: Whether the derivative exists, if the options ask for that check.
        warm_start: For the next solve. `.shifted()` moves it on by one sample.
        multipliers: From `solve_ocp`: by name, those of `step`, the bounds and the constraints.
        slacks: From `solve_ocp`: how far `soft_ineq` is broken at each stage.
        gain: From `solve_ocp`, if asked for: du_0/dx_0, of shape (inputs, states).
        input_range: From `solve_ocp`: the lower and the upper bounds of u_0.
    """

    inputs: Float[Array, "horizon inputs"]
    states: Float[Array, "horizon states"]
    value: Float[Array, ""]
    success: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    work: Int[Array, ""]
    retried: Bool[Array, ""]
    violations: dict[str, PyTree]
    regularity: Regularity | None
    warm_start: ControlWarmStart
    multipliers: dict[str, PyTree] | None = None
    slacks: PyTree = None
    gain: Float[Array, "inputs states"] | None = None
    input_range: tuple[Float[Array, " inputs"], Float[Array, " inputs"]] | None = None

    @property
    def message(self) -> str:
        """What happened, which constraints are violated and what to try. Not under `jit`."""
        require_single(self.status)
        warnings = [] if self.regularity is None else self.regularity.warnings()
        return describe(self.status, self.violations, warnings)


def require_shape(name: str, found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise ValueError(f"{name} must have shape {expected}, not {found}")


def solve_control(
    problem: ControlProblem, warm: ControlWarmStart | None, options: SolverOptions
) -> ControlSolution:
    """Each call traces the solver anew. Calls share a trace through a `jit` around this one."""
    program, shapes = _transcribe(problem)
    start = None
    if warm is not None:
        widths = program.states + program.inputs, *program.row_counts
        found = [array.shape for array in (warm.variables, *warm.multipliers)]
        if found != [(program.horizon, width) for width in widths]:
            raise ValueError("the warm start comes from a problem of another size")
        y = jnp.concatenate(warm.multipliers, axis=1)
        start = Start(warm.variables.T.ravel(), y.T.ravel(), warm.units, warm.valid)
    solved = solve_program(program, start, warm and warm.carried, options, assess_by_default=False)

    def by_group(per_row: Array) -> tuple[Array, ...]:
        return tuple(group.T for group in program.split(per_row))

    def named(per_row: Array) -> dict[str, PyTree]:
        defects, below, above, limits = by_group(per_row)
        groups = jax.vmap(lambda rows: from_vector(rows, shapes))(limits)
        constraints = dict(zip(problem.constraints, groups, strict=True))
        return {"step": defects, "lower": below, "upper": above, **constraints}

    (w, y, units, valid), result = solved.start, solved.result
    states, inputs = jnp.split(program.by_stage(solved.w).T, [program.states], axis=1)
    return ControlSolution(
        inputs=inputs,
        states=states,
        value=solved.value,
        success=result.success,
        status=result.status,
        iterations=result.iterations,
        residual=result.residual,
        work=result.work,
        retried=result.retried,
        violations=named(solved.violations),
        regularity=solved.regularity,
        warm_start=ControlWarmStart(
            program.by_stage(w).T, by_group(y), valid, units, solved.carried
        ),
        multipliers=named(solved.y),
    )


def _transcribe(problem: ControlProblem) -> tuple[ShootingProgram, list[PyTree]]:
    """The program, and the shapes of each constraint's rows."""
    x, u, k, horizon = problem.x0, problem.previous_input, jnp.zeros((), int), len(problem.guess)
    shapes, blocks = [], None if problem.blocks is None else tuple(map(int, problem.blocks))

    def term(function: StageFunction, of: Argument, blocks: tuple[int, ...] | None = None) -> Term:
        arguments = u if of == "last input" else x, u
        closure, _ = close(function, *arguments, k)
        structure = find_structure(closure, arguments, (k,), blocks)
        smooth = problem.well_scaled or (function is step and not structure.hessian.rows.size)
        return Term(closure, of, structure, (x.size, u.size), smooth)

    def step(*arguments: Array) -> Array:
        reached = jnp.asarray(problem.step(*arguments), float)
        require_shape("the result of step", reached.shape, x.shape)
        return reached

    def cost(name: str, stated: Cost) -> Term:
        separable = blocks if stated.separable else None
        return term(lambda *args: as_scalar(stated.function(*args), name), stated.of, separable)

    def limit(stated: Constraint) -> Term:
        def rows(*arguments: Array) -> Array:
            found = stated.rows(*arguments)
            shapes.append(jax.eval_shape(lambda: found))
            return as_vector(found)

        return term(rows, stated.of)

    def at_end(x: Array, *_: Array) -> Scalar:
        return as_scalar(
            problem.terminal_cost(x) if problem.terminal_cost else 0.0, "terminal_cost"
        )

    dynamics = term(step, "state", blocks and blocks + blocks[: x.size])
    limits = [(limit(stated), stated) for stated in problem.constraints.values()]
    penalties = [
        jnp.broadcast_to(stated.penalty, (horizon, term.rows)).T for term, stated in limits
    ]
    program = ShootingProgram(
        step=dynamics,
        costs=tuple(cost(name, stated) for name, stated in problem.costs.items()),
        limits=tuple(term for term, _ in limits if term.rows),
        terminal_cost=close(at_end, x, x[:0], x[:0])[0],
        first_state=x,
        previous_input=u,
        guess=jax.lax.stop_gradient(problem.guess).T,
        state_guess=jax.tree.map(jnp.transpose, jax.lax.stop_gradient(problem.state_guess)),
        stiffness=problem.stiffness and jax.lax.stop_gradient(close(problem.stiffness, x, u, k)[0]),
        lower=problem.bounds[0].T,
        upper=problem.bounds[1].T,
        penalty=jnp.concatenate([jnp.zeros((0, horizon)), *penalties]),
        equality=tuple(stated.equality for term, stated in limits for _ in range(term.rows)),
        well_scaled=problem.well_scaled,
    )
    return program, shapes


def with_first_input(
    bounds: tuple[Array, Array], first_input: Float[Array, " inputs"], fixed: Bool[ArrayLike, ""]
) -> tuple[Array, Array]:
    """Bounds of shape (horizon, inputs), which pin u_0 if it is `fixed`."""
    pinned = fixed & (np.arange(len(bounds[0])) == 0)[:, None]
    return jnp.where(pinned, first_input[None], bounds[0]), jnp.where(
        pinned, first_input[None], bounds[1]
    )
