"""The one loop behind every solve.

A warm start first takes full Newton steps on its active set, which it revises as it goes. If those
do not converge, the interior-point line search starts from the warm point, and if that fails, from
the cold one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxrl_mpc.solver import active_set, line_search
from jaxrl_mpc.solver.active_set import ActiveSet
from jaxrl_mpc.solver.barrier import push_inside
from jaxrl_mpc.solver.line_search import Search, Verdict
from jaxrl_mpc.solver.newton import Request, newton_step
from jaxrl_mpc.solver.optimality import measure
from jaxrl_mpc.solver.options import SolverOptions
from jaxrl_mpc.solver.program import Flag, PerRow, Program, Scalar, Variables, select
from jaxrl_mpc.solver.status import RUNNING, Status

Count = Int[Array, ""]

_FULL_STEPS, _WARM_SEARCH, _COLD_SEARCH = 0, 1, 2
_MOST_FULL_STEPS = 10


class Result(NamedTuple):
    """The last point, with the objective and the rows there."""

    w: Variables
    y: PerRow
    objective: Scalar
    rows: PerRow
    status: Count
    iterations: Count
    retried: Flag

    @property
    def success(self) -> Flag:
        return self.status == int(Status.CONVERGED)


class _State(NamedTuple):
    result: Result
    attempt: Count
    steps: Count  # of this attempt
    starting: Flag  # the attempt's search has yet to be set up
    active: ActiveSet
    correction: Scalar  # the last that the inertia needed
    search: Search


def iterate(
    program: Program, warm_w: Variables, warm_y: PerRow, warm: Flag, options: SolverOptions
) -> Result:
    rows, (lower, upper) = program.rows(), program.box()
    no, none, zero = jnp.asarray(False), jnp.zeros((), int), jnp.zeros(())
    # A bound that was active still has its variable on it, so any distance releases it.
    stiffness = np.where(rows.bound, 1e4, 1.0)

    def set_up(state: _State) -> _State:
        cold = state.attempt == _COLD_SEARCH
        w = jax.lax.cond(cold, lambda: program.cold_start(), lambda: warm_w)
        w = push_inside(w, lower, upper)
        result = state.result._replace(w=w, y=jnp.zeros_like(warm_y))
        search = line_search.begin(w, rows)
        return state._replace(result=result, search=search, steps=none, correction=zero)

    def trip(state: _State) -> _State:
        state = jax.lax.cond(state.starting, set_up, lambda same: same, state)
        w, y, full_steps = state.result.w, state.result.y, state.attempt == _FULL_STEPS
        point = program.linearize(w, y, jnp.where(state.search.restoring, zero, 1.0))
        optimality = measure(rows, point, y)
        spent = state.steps >= options.max_iterations

        def judge_full_step(search: Search) -> tuple[Search, Request, Verdict]:
            failed = spent | (state.steps >= _MOST_FULL_STEPS) | ~optimality.finite
            status = jnp.where(failed, int(Status.MAX_ITERATIONS), none + RUNNING)
            status = jnp.where(optimality.within(options.tolerance), int(Status.CONVERGED), status)
            request = Request(
                status == RUNNING, point.gradient, y, y, 0 * w, optimality.dual_unit, zero + 1
            )
            return search, request, Verdict(status, ~no, no, no, ~no, search.trial.slack, w)

        def judge_trial(search: Search) -> tuple[Search, Request, Verdict]:
            return line_search.judge(rows, search, point, optimality, spent, options)

        search, request, verdict = jax.lax.cond(
            full_steps, judge_full_step, judge_trial, state.search
        )
        guess = active_set.classify(rows, point.rows, y, stiffness)
        active = jnp.where(state.steps == 0, guess, state.active)
        margin = options.tolerance / 10
        step = newton_step(
            program, rows, point, y, request, state.correction, active, full_steps, margin
        )

        def take_full_step(search: Search) -> tuple[Search, Variables, PerRow]:
            moved = jnp.clip(w + step.dw, lower, upper)
            return search, moved, active_set.clip_multipliers(rows, y + step.dy)

        def take_trial(search: Search) -> tuple[Search, Variables, PerRow]:
            search = line_search.advance(program, rows, search, verdict, step)
            return search, search.trial.w, search.multipliers()

        search, next_w, next_y = jax.lax.cond(full_steps, take_full_step, take_trial, search)
        lost = full_steps & request.wanted & ~step.found
        status = jnp.where(lost, int(Status.STALLED), verdict.status)
        ended = status != RUNNING
        again = ended & (status != int(Status.CONVERGED)) & (state.attempt != _COLD_SEARCH)
        stepped = verdict.accepted & ~ended
        result = Result(
            *select(ended, (w, y), (next_w, next_y)),
            point.objective,
            point.rows,
            jnp.where(again, RUNNING, status),
            state.result.iterations + stepped,
            state.result.retried | (again & (state.attempt == _WARM_SEARCH)),
        )
        correction = jnp.where(
            step.found & (step.correction > 0), step.correction, state.correction
        )
        return _State(
            result,
            state.attempt + again,
            state.steps + stepped,
            again,
            step.active,
            correction,
            search,
        )

    w, y = jnp.clip(warm_w, lower, upper), active_set.clip_multipliers(rows, warm_y)
    start = _State(
        result=Result(w, y, zero, jnp.zeros_like(y), none + RUNNING, none, no),
        attempt=jnp.where(warm, _FULL_STEPS, none + _COLD_SEARCH),
        steps=none,
        starting=~warm,
        active=jnp.zeros(y.shape, jnp.int32),
        correction=zero,
        search=line_search.begin(w, rows),
    )
    result = jax.lax.while_loop(lambda state: state.result.status == RUNNING, trip, start).result
    # Crossed bounds leave no point to evaluate, whatever the iteration made of them.
    crossed = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    return result._replace(status=jnp.where(crossed, int(Status.INFEASIBLE), result.status))
