"""An episode on the simulated plant: one loop over its samples, and then the slow step.

They are two programs, because XLA compiles two halves side by side, and sooner than a whole.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxrl_mpc.control.estimators.estimator import Estimate
from jaxrl_mpc.control.exploration import Clock
from jaxrl_mpc.control.loop import (
    Agent,
    LoopState,
    NextPlan,
    SolveCounts,
    foreseeing,
    start_loop,
    step,
)
from jaxrl_mpc.control.observer import realigned
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.algorithm import Algorithm, Lesson
from jaxrl_mpc.learning.denoising import Denoised
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import read_ahead
from jaxrl_mpc.process.integration.simulation import (
    PlantSample,
    noise_size,
    plant_size,
    sample_plant,
    settle_plant,
)
from jaxrl_mpc.process.model import Inputs, Outputs, States
from jaxrl_mpc.solver import select

Batch = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Maps a function over the first axis of its arguments, like `jax.vmap`."""


class EpisodeSums(NamedTuple):
    """Totals over an episode's steps; the violations are maxima."""

    steps: Int[Array, ""]
    valid_steps: Int[Array, ""]
    lost_steps: Int[Array, ""]
    """Steps at which the plant's simulation had failed."""
    profit: Float[Array, ""]
    reward: Float[Array, ""]
    """The measured profit, less the price of the measured violations."""
    td_steps: Int[Array, ""]
    td_error: Float[Array, ""]
    squared_td_error: Float[Array, ""]
    counts: SolveCounts
    input_violation: Float[Array, ""]
    limit_violations: Float[Array, " limits"]

    @staticmethod
    def zero(case: Case) -> "EpisodeSums":
        none, zero, limits = (
            jnp.zeros((), int),
            jnp.zeros(()),
            jnp.zeros(len(case.truth.soft_limits)),
        )
        return EpisodeSums(
            none, none, none, zero, zero, none, zero, zero, SolveCounts.zero(), zero, limits
        )


class Ending(NamedTuple):
    """Where an episode left the plant and the controller. The next goes on from a `valid` one."""

    plant: States
    estimate: Estimate
    last_input: Inputs
    valid: Bool[Array, ""]

    @staticmethod
    def none(case: Case, agent: Agent, policy: Policy) -> "Ending":
        u, d = case.start_inputs, case.start_disturbances
        estimate = jax.eval_shape(lambda u, d: start_loop(agent, policy, u, d).estimate, u, d)
        estimate = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), estimate)
        plant = np.resize(case.truth.start_state, plant_size(case))
        given: Any = plant, estimate, u, np.False_
        return Ending(*given)


class Course(NamedTuple):
    """What parallel episodes meet, and where they start."""

    scenario: Float[Array, "parallel steps+1 disturbances"]
    seed: UInt32[Array, "parallel 2"]
    start: Ending


Outcome = tuple[Learner, EpisodeSums, Ending]


class _Trajectory(NamedTuple):
    plant: States
    loop: LoopState
    trace: Any
    limits: Denoised


class _Draws(NamedTuple):
    scenario: Float[Array, "steps+1 disturbances"]
    noise: Float[Array, "steps draws"]
    key: PRNGKeyArray


def run_samples(
    case: Case,
    algorithm: Algorithm,
    learner: Learner,
    course: Course,
    learning: Bool[Array, ""],
    steps: Int[Array, ""],
    batch: Batch,
    device_axis: str | None = None,
) -> Outcome:
    """Run parallel episodes that feed one learner, which devices along `device_axis` share.

    Unless `learning`, the policy runs as it is, with no exploration. `steps` may end it early.
    """
    agent, length = algorithm.agent, course.scenario.shape[1] - 1
    block, plant_draws = min(algorithm.rule.batch, length), noise_size(case)
    padded = -(-length // block) * block

    def begin(scenario: Array, seed: Array, start: Ending) -> tuple[_Trajectory, _Draws]:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        noise = jax.random.normal(key, (padded, plant_draws + agent.exploration.draws(agent.model)))
        scenario = jnp.pad(scenario, ((0, padded - length), (0, 0)), mode="edge")
        u, d = jnp.asarray(case.start_inputs), scenario[0]
        loop = start_loop(agent, learner.policy, u, d)
        start = select(
            start.valid, start, Ending(settle_plant(case, u, d), loop.estimate, u, start.valid)
        )
        loop = loop._replace(estimate=start.estimate, last_input=start.last_input)
        loop, trace = algorithm.begin(learner, loop, d, learning)
        loop = loop._replace(next_plan=NextPlan.none(loop, d))
        trajectory = _Trajectory(start.plant, loop, trace, Denoised.start(case))
        return trajectory, _Draws(scenario, noise, jax.random.fold_in(key, 1))

    def take_step(learner: Learner, draws: _Draws, now: _Trajectory, k: Array) -> tuple[Any, Any]:
        d, noise = draws.scenario[k], draws.noise[k]

        def plant(u: Inputs) -> tuple[Outputs, PlantSample]:
            sample = sample_plant(case, now.plant, u, d, noise[:plant_draws])
            return sample.measured, sample

        clock = Clock(learner.episode, k, draws.key, noise[plant_draws:], learning)
        loop = now.loop._replace(counts=SolveCounts.zero())
        loop = foreseeing(loop, read_ahead(agent.model, draws.scenario, k, learner.policy.horizon))
        before, after, sample = step(
            agent, learner.policy, loop, d, plant, clock, algorithm.rule.retargets
        )
        given = learner, now.trace, before, d, sample.measured, after, draws.scenario[k + 1]
        lesson, trace = _only_if(learning, algorithm.study, *given)
        after = after._replace(next_plan=lesson.next_plan or NextPlan.none(after, d))
        lesson = lesson._replace(valid=lesson.valid & (k < steps), next_plan=None)
        rows = case.soft_limits.rows(after.estimate.state, after.readings(sample.measured))
        limits, rows = now.limits.updated(case, rows)
        sums = _sums_of(case, before, after, d, sample, lesson, rows)
        sums = jax.tree.map(lambda x: jnp.where(k < steps, x, jnp.zeros_like(x)), sums)
        return _Trajectory(sample.state, after, trace, limits), (lesson, sums)

    def run_block(index: Array, carry: tuple[Learner, Any, EpisodeSums]) -> Any:
        learner, trajectories, total = carry

        def follow(trajectory: _Trajectory, draws: _Draws) -> Any:
            one = functools.partial(take_step, learner, draws)
            return jax.lax.scan(one, trajectory, index * block + jnp.arange(block))

        trajectories, found = batch(follow)(trajectories, draws)
        lessons, sums = jax.tree.map(lambda x: x.reshape(x.shape[0] * block, *x.shape[2:]), found)
        if device_axis is not None:
            lessons = jax.lax.all_gather(lessons, device_axis, tiled=True)

        def update() -> tuple[Learner, Estimate]:
            new, loop = algorithm.update(learner, lessons), trajectories.loop
            given = loop.estimate, loop.last_input, draws.scenario[:, (index + 1) * block - 1]
            return new, _carried_over(algorithm, learner, new, *given)

        new, estimate = jax.lax.cond(
            learning, update, lambda: (learner, trajectories.loop.estimate)
        )
        loop = trajectories.loop._replace(
            estimate=estimate, next_plan=trajectories.loop.next_plan.outdated()
        )
        return (
            new,
            trajectories._replace(loop=loop),
            _gathered(jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), total, sums)),
        )

    trajectories, draws = batch(begin)(*course)
    first = EpisodeSums.zero(case)._replace(counts=jax.tree.map(jnp.sum, trajectories.loop.counts))
    learner, ends, sums = jax.lax.fori_loop(
        0, -(-steps // block), run_block, (learner, trajectories, first)
    )
    finite = jnp.isfinite(ends.plant).all(axis=1)
    if device_axis is not None:
        sums = _gathered(jax.lax.all_gather(sums, device_axis))
    return learner, sums, Ending(ends.plant, ends.loop.estimate, ends.loop.last_input, finite)


def take_slow_step(
    case: Case, algorithm: Algorithm, learner: Learner, course: Course, *unused: Any
) -> Outcome:
    """It takes the arguments of `run_samples`, on a course that starts where those ended."""
    new, (_, estimate, last_input, _) = algorithm.end_episode(learner), course.start
    estimate = _carried_over(algorithm, learner, new, estimate, last_input, course.scenario[:, -1])
    return new, EpisodeSums.zero(case), course.start._replace(estimate=estimate)


def _carried_over(
    algorithm: Algorithm, old: Learner, new: Learner, estimates: Estimate, u: Array, d: Array
) -> Estimate:
    """Each parallel episode's estimate after a step of the parameters."""
    if not algorithm.rule.tuned:
        return estimates
    moved = functools.partial(realigned, algorithm.agent.model, old.policy, new.policy)
    return estimates._replace(state=jax.vmap(moved)(estimates.state, u, d))


def _only_if(condition: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in place of the result, and none of the work, where the condition is false."""
    traced = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape(*arguments))
    return jax.lax.cond(condition, lambda: traced(*arguments), lambda: zeros)


def _sums_of(
    case: Case,
    before: LoopState,
    after: LoopState,
    d: Array,
    sample: PlantSample,
    lesson: Lesson,
    limits: Array,
) -> EpisodeSums:
    lost, has_td = ~jnp.isfinite(sample.profit), lesson.valid & jnp.isfinite(lesson.td_error)
    td_error = jnp.where(has_td, lesson.td_error, 0.0)
    acting = case.model.inputs_before(after.estimate.state, after.last_input)
    reward = case.profit(after.readings(sample.measured), acting, after.disturbances(case, d))
    reward -= jnp.sum(case.design.validation_price * jnp.maximum(limits, 0))
    return EpisodeSums(
        steps=jnp.ones((), int),
        valid_steps=lesson.valid.astype(int),
        lost_steps=lost.astype(int),
        profit=jnp.where(lost, 0.0, sample.profit),
        reward=reward,
        td_steps=has_td.astype(int),
        td_error=td_error,
        squared_td_error=td_error**2,
        counts=jax.tree.map(jnp.add, after.counts, lesson.counts),
        input_violation=case.input_limits.violation(after.last_input, before.last_input),
        limit_violations=jnp.where(lost, 0.0, sample.limit_violations),
    )


def _gathered(sums: EpisodeSums) -> EpisodeSums:
    return jax.tree.map(lambda x: jnp.sum(x, axis=0), sums)._replace(
        input_violation=jnp.max(sums.input_violation),
        limit_violations=jnp.max(sums.limit_violations, axis=0),
    )
