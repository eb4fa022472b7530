"""The one transcription of optimal control, for `solve_ocp`, the ENMPC and the estimator."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxrl_mpc.solver.backends.link import Link
from jaxrl_mpc.solver.backends.shooting import ShootingProgram
from jaxrl_mpc.solver.closure import as_vector, close, from_vector
from jaxrl_mpc.solver.derivatives.regularity import Regularity
from jaxrl_mpc.solver.fixed_rows import without_fixed_rows
from jaxrl_mpc.solver.options import SolverOptions
from jaxrl_mpc.solver.program import Scalar
from jaxrl_mpc.solver.solving import solve_program
from jaxrl_mpc.solver.status import describe, require_single

StageFunction = Callable[[Array, Array, Array], PyTree]


class Constraint(NamedTuple):
    """`rows(·, u_k, k)` ≤ 0, or = 0, where `of` says what the first argument is.

    `penalty` is the price of breaking a row. It is infinite on a hard one and zero where the row
    does not apply, and broadcasts to (horizon, rows).
    """

    rows: StageFunction
    of: Literal["next state", "state", "last input"]
    penalty: ArrayLike = math.inf
    equality: bool = False


class Stages(NamedTuple):
    """The functions of a problem. Constraints `of` the next state come first.

    `step` and `arrival_cost` are separable over the `blocks`, which number each state and input.
    """

    step: StageFunction  # (x_k, u_k, k)
    constraints: dict[str, Constraint]
    blocks: tuple[int, ...]
    stage_cost: StageFunction | None = None  # (x_k, u_k, k)
    arrival_cost: StageFunction | None = None  # (x_{k+1}, u_k, k)
    move_cost: StageFunction | None = None  # (u_k, u_{k−1}, k)
    terminal_cost: Callable[[Array], Scalar] | None = None
    well_scaled: bool = False  # as in `ShootingProgram`
    soft: int = 0  # likewise


class ControlWarmStart(eqx.Module):
    """Where a solve ended. One that is not `valid`, such as all zeros, gives a cold start."""

    variables: Float[Array, "horizon states+inputs"]
    multipliers: tuple[Float[Array, "horizon _"], ...]
    valid: Bool[Array, ""]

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
        return ControlWarmStart(shift(self.variables), multipliers, self.valid)


class ControlSolution(eqx.Module):
    """A plan over the horizon.

    Attributes:
        inputs: u_0 … u_{N−1}, of shape (horizon, inputs).
        states: x_1 … x_N, of shape (horizon, states). The given x_0 is not repeated.
        value: The minimal cost, with the penalties of any soft limits.
        success: Whether the status is `Status.CONVERGED`.
        status: A `Status`, as an integer.
        iterations: The steps of all attempts.
        retried: Whether a warm start failed, and the solve began again cold.
        violations: By name, how far the hard constraints are broken at each stage.
        regularity: Whether the derivative exists, if the options ask for that check.
        warm_start: For the next solve. `.shifted()` moves it on by one sample.
        multipliers: From `solve_ocp`: by name, those of `step`, the bounds and the constraints.
        slacks: From `solve_ocp`: how far `soft_ineq` is broken at each stage.
        gain: From `solve_ocp`, if asked for: du_0/dx_0, of shape (inputs, states).
    """

    inputs: Float[Array, "horizon inputs"]
    states: Float[Array, "horizon states"]
    value: Float[Array, ""]
    success: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    retried: Bool[Array, ""]
    violations: dict[str, PyTree]
    regularity: Regularity | None
    warm_start: ControlWarmStart
    multipliers: dict[str, PyTree] | None = None
    slacks: PyTree = None
    gain: Float[Array, "inputs states"] | None = None

    @property
    def message(self) -> str:
        """What happened, which constraints are violated and what to try. Not under `jit`."""
        require_single(self.status)
        warnings = [] if self.regularity is None else self.regularity.warnings()
        return describe(self.status, self.violations, warnings)


def require_shape(name: str, found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise ValueError(f"{name} must have shape {expected}, not {found}")


def solve_stages(
    stages: Stages,
    x0: Float[Array, " states"],
    previous_input: Float[Array, " inputs"],
    guess: Float[Array, "horizon inputs"],
    bounds: tuple[Float[Array, "horizon bounded"], Float[Array, "horizon bounded"]],
    warm: ControlWarmStart | None,
    options: SolverOptions,
) -> ControlSolution:
    """The `bounds` are on the inputs, or on the next states and then the inputs."""
    program, shapes = _transcribe(stages, x0, previous_input, guess, bounds)
    multipliers = tuple(jnp.zeros((program.horizon, n)) for n in program.row_widths)
    variables = jnp.zeros((program.horizon, program.states + program.inputs))
    cold = ControlWarmStart(variables, multipliers, jnp.asarray(False))
    warm = warm or cold
    if [a.shape for a in jax.tree.leaves(warm)] != [a.shape for a in jax.tree.leaves(cold)]:
        raise ValueError("the warm start comes from a problem of another size")

    infeasible, hopeless = False, 0.0
    if not stages.well_scaled and program.rows().relaxable.any():
        inputs = jnp.where(warm.valid, warm.variables[:, program.states :], guess)
        program, hopeless = without_fixed_rows(program, inputs, options.tolerance_in_force)
        infeasible = jnp.any(hopeless > 0)
    begin = warm.variables.ravel(), as_vector(warm.multipliers), warm.valid
    solved = solve_program(program, begin, options, assess_by_default=False, infeasible=infeasible)

    def named(per_row: Array) -> dict[str, PyTree]:
        defects, below, above, limits = program.split(per_row)
        groups = jax.vmap(lambda own: from_vector(own, shapes))(limits)
        constraints = dict(zip(stages.constraints, groups, strict=True))
        return {"step": defects, "lower": below, "upper": above, **constraints}

    (states, inputs), (w, y), result = program.unpack(solved.w), solved.start, solved.result
    return ControlSolution(
        inputs=inputs,
        states=states,
        value=solved.value,
        success=result.success,
        status=result.status,
        iterations=result.iterations,
        retried=result.retried,
        violations=named(jnp.where(infeasible, hopeless, solved.violations)),
        regularity=solved.regularity,
        warm_start=ControlWarmStart(
            w.reshape(variables.shape), tuple(program.split(y)), result.success
        ),
        multipliers=named(solved.y),
    )


def _transcribe(
    stages: Stages, x: Array, u: Array, guess: Array, bounds: tuple[Array, Array]
) -> tuple[ShootingProgram, list[PyTree]]:
    """The program, and the shapes of each constraint's rows."""
    horizon, k, shapes = len(guess), jnp.zeros((), int), {}

    def rows(wanted: dict[str, Array], u: Array, k: Array) -> Array:
        found = {
            name: own.rows(wanted[own.of], u, k)
            for name, own in stages.constraints.items()
            if own.of in wanted
        }
        shapes.update(jax.eval_shape(lambda: found))
        return as_vector(list(found.values()))

    def linked(before: Array, u: Array, k: Array) -> Array:
        return rows({"state": before[: -u.size], "last input": before[-u.size :]}, u, k)

    def closed(cost: Callable[..., Scalar] | None, *examples: Array) -> Callable[..., Scalar]:
        return close(cost or (lambda *_: jnp.zeros(())), *examples)[0]

    step, reached = close(lambda *args: jnp.asarray(stages.step(*args), float), x, u, k)
    require_shape("the result of step", reached.shape, x.shape)
    limits, _ = close(lambda x, u, k: rows({"next state": x}, u, k), x, u, k)
    of_state = any(own.of == "state" for own in stages.constraints.values())
    before = jnp.append(x, u) if of_state else u
    link, results = close(linked, before, u, k)

    penalties, equality = [jnp.zeros((horizon, 0))], []
    for name, own in stages.constraints.items():
        count = sum(leaf.size for leaf in jax.tree.leaves(shapes[name]))
        penalties.append(jnp.broadcast_to(own.penalty, (horizon, count)))
        equality += count * [own.equality]
    program = ShootingProgram(
        step=step,
        departure_cost=stages.stage_cost and closed(stages.stage_cost, x, u, k),
        arrival_cost=closed(stages.arrival_cost, x, u, k),
        input_cost=closed(stages.move_cost, u, u, k),
        terminal_cost=closed(stages.terminal_cost, x),
        limits=limits,
        link=Link(link, results.size, before.size) if results.size else None,
        first_state=x,
        previous_input=u,
        guess=jax.lax.stop_gradient(guess),
        lower=bounds[0],
        upper=bounds[1],
        penalty=jnp.concatenate(penalties, axis=1),
        equality=tuple(equality),
        soft=stages.soft,
        blocks=stages.blocks,
        well_scaled=stages.well_scaled,
    )
    return program, [shapes[name] for name in stages.constraints]


def with_first_input(
    bounds: tuple[Array, Array], first_input: Float[Array, " inputs"], fixed: Bool[ArrayLike, ""]
) -> tuple[Array, Array]:
    """Bounds of shape (horizon, inputs), which pin u_0 if it is `fixed`."""
    pinned = fixed & (np.arange(len(bounds[0])) == 0)[:, None]
    return jnp.where(pinned, first_input[None], bounds[0]), jnp.where(
        pinned, first_input[None], bounds[1]
    )
