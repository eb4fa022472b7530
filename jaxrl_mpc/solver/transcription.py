"""Transcribe an optimal-control problem by multiple shooting, solve it, and unpack the plan.

This is the only front end for optimal control. `solve_ocp`, the ENMPC and the moving-horizon
estimator each state a `ControlProblem`, and pass it to `solve_control`:

    minimize    Σ_k Σ costs(·, u_k, k) + terminal_cost(x_N),    k = 0 … N − 1
    subject to  x_{k+1} = step(x_k, u_k, k),  the bounds,  constraints(·, u_k, k) ≤ 0 or = 0

The first argument of a cost or a constraint is one of x_k, u_{k−1} and x_{k+1}.
"""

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
from jaxrl_mpc.solver.status import describe

StageFunction = Callable[[Array, Array, Array], PyTree]


class Cost(NamedTuple):
    """A cost `function(·, u_k, k)` that is added at every stage.

    `of` names the first argument: the "state" x_k, the "last input" u_{k−1} or the "next state"
    x_{k+1}.
    """

    function: StageFunction
    of: Argument
    separable: bool = False  # whether the cost is a sum of one term for each of the `blocks`


class Constraint(NamedTuple):
    """A constraint `rows(·, u_k, k)` ≤ 0, or = 0, at every stage. `of` is as in `Cost`.

    `penalty` is the L1 weight of a row's violation, and broadcasts to (horizon, rows). It is
    infinite for a hard constraint, and zero at the stages where the row does not apply.
    """

    rows: StageFunction
    of: Argument
    penalty: ArrayLike = math.inf
    equality: bool = False


class ControlProblem(NamedTuple):
    """The functions and the data of the stages k = 0 … horizon − 1.

    Attributes:
        step: The discrete dynamics. `step(x_k, u_k, k)` returns x_{k+1}.
        costs: The stage costs, under the names that error messages use.
        constraints: The constraints, under the names that the solution uses.
        terminal_cost: The cost of x_N, if there is one.
        x0: The given first state.
        previous_input: The input u_{−1}.
        guess: The inputs of a cold start.
        bounds: The lower and the upper bounds, either on u_k or on x_{k+1} followed by u_k.
        blocks: If the dynamics consist of independent subsystems, the number of the subsystem of
            each state and then of each input.
        well_scaled: Promises that the problem needs no scaling, and that its derivatives with
            respect to x0 are finite.
        state_guess: The states x_1 … x_N of a cold start.
        stiffness: If `step` integrates explicitly, dx/dt times the step length, divided by the
            integrator's stability radius. The integration is stable if the eigenvalues of this
            function's Jacobian lie in the unit disc.
    """

    step: StageFunction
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
    """The last point of a solve, from which the next solve can start.

    A warm start that is not `valid`, such as one of all zeros, gives a cold start.
    """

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
        """Return the start for the next sample: stage k + 1 becomes stage k. The last repeats."""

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
        iterations: The number of Newton steps, over all attempts.
        residual: The largest error in the optimality conditions, which the tolerance bounds.
        work: The number of linearizations and factorizations, which the `budget` limits.
        retried: Whether a warm start failed, and the solve began again cold.
        violations: How far each hard constraint is violated at each stage, by name.
        regularity: Whether the solution has a derivative, if the options ask for that check.
        warm_start: A start for the next solve. `.shifted()` moves it on by one sample.
        multipliers: The multipliers of `step`, the bounds and the constraints, by name.
        slacks: How far `soft_ineq` is violated at each stage. Only `solve_ocp` fills it in.
        gain: The feedback gain du_0/dx_0, of shape (inputs, states), if `solve_ocp` is asked.
        input_range: The lower and the upper bounds of u_0. Only `solve_ocp` fills it in.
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
        """What happened, which constraints are violated and what to try. Read it outside `jit`."""
        return describe(self.status, self.violations, self.regularity)


def require_shape(name: str, found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise ValueError(f"{name} must have shape {expected}, not {found}")


def solve_control(
    problem: ControlProblem, warm: ControlWarmStart | None, options: SolverOptions
) -> ControlSolution:
    """Solve the problem, from the `warm` start if there is one.

    Each call traces the solver again. To share one trace between calls, wrap this function in
    `jit`.
    """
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
    """Return the multiple-shooting program, and the shapes of each constraint's result."""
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

    def cost(name: str, given: Cost) -> Term:
        separable = blocks if given.separable else None
        return term(lambda *args: as_scalar(given.function(*args), name), given.of, separable)

    def limit(given: Constraint) -> Term:
        def rows(*arguments: Array) -> Array:
            found = given.rows(*arguments)
            shapes.append(jax.eval_shape(lambda: found))
            return as_vector(found)

        return term(rows, given.of)

    def terminal_cost(x: Array, *_: Array) -> Scalar:
        return as_scalar(
            problem.terminal_cost(x) if problem.terminal_cost else 0.0, "terminal_cost"
        )

    dynamics = term(step, "state", blocks and blocks + blocks[: x.size])
    limits = [(limit(given), given) for given in problem.constraints.values()]
    penalties = [jnp.broadcast_to(given.penalty, (horizon, term.rows)).T for term, given in limits]
    program = ShootingProgram(
        step=dynamics,
        costs=tuple(cost(name, given) for name, given in problem.costs.items()),
        limits=tuple(term for term, _ in limits if term.rows),
        terminal_cost=close(terminal_cost, x, x[:0], x[:0])[0],
        first_state=x,
        previous_input=u,
        guess=jax.lax.stop_gradient(problem.guess).T,
        state_guess=jax.tree.map(jnp.transpose, jax.lax.stop_gradient(problem.state_guess)),
        stiffness=problem.stiffness and jax.lax.stop_gradient(close(problem.stiffness, x, u, k)[0]),
        lower=problem.bounds[0].T,
        upper=problem.bounds[1].T,
        penalty=jnp.concatenate([jnp.zeros((0, horizon)), *penalties]),
        equality=tuple(given.equality for term, given in limits for _ in range(term.rows)),
        well_scaled=problem.well_scaled,
    )
    return program, shapes


def with_first_input(
    bounds: tuple[Array, Array], first_input: Float[Array, " inputs"], fixed: Bool[ArrayLike, ""]
) -> tuple[Array, Array]:
    """Return the bounds, of shape (horizon, inputs), with u_0 = `first_input` if it is `fixed`."""
    pinned = fixed & (np.arange(len(bounds[0])) == 0)[:, None]
    return jnp.where(pinned, first_input[None], bounds[0]), jnp.where(
        pinned, first_input[None], bounds[1]
    )
