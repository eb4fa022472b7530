"""A training episode on the simulated plant, as one compiled scan."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrl_mpc.control.loop import LoopState, SolveCounts, observe, start_loop
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.learner import Evidence, Learner, LearnerState
from jaxrl_mpc.learning.temporal_difference import Transition
from jaxrl_mpc.process.case import Disturbances, States
from jaxrl_mpc.process.simulation import PlantSample, noise_size, sample_plant, settle_plant

Batch = Callable[[Callable[..., Any]], Callable[..., Any]]
"""Maps a function over the first axis of its arguments, like `jax.vmap`."""


class EpisodeSums(NamedTuple):
    """Totals over an episode's steps; the violations are maxima."""

    steps: Int[Array, ""]
    valid_steps: Int[Array, ""]
    lost_steps: Int[Array, ""]
    """Steps at which the plant's simulation had failed."""
    profit: Float[Array, ""]
    td_error: Float[Array, ""]
    squared_td_error: Float[Array, ""]
    counts: SolveCounts
    input_violation: Float[Array, ""]
    limit_violation: Float[Array, ""]

    @staticmethod
    def zero() -> "EpisodeSums":
        none, zero = jnp.zeros((), int), jnp.zeros(())
        return EpisodeSums(none, none, none, zero, zero, zero, SolveCounts.zero(), zero, zero)


class _Trajectory(NamedTuple):
    plant: States
    loop: LoopState
    trace: Any


class _Step(NamedTuple):
    disturbance: Disturbances
    next_disturbance: Disturbances
    noise: Array
    offsets: Array
    real: Bool[Array, ""]
    """False for the steps that pad the last block."""


def _take_step(
    learner: Learner, policy: Policy, trajectory: _Trajectory, step: _Step
) -> tuple[_Trajectory, tuple[Evidence, EpisodeSums]]:
    case, d = learner.case, step.disturbance

    def act(before: LoopState) -> tuple[Transition, PlantSample]:
        action = learner.explore(before.plan[0], step.offsets)
        sample = sample_plant(case, trajectory.plant, action, d, step.noise)
        after, correction = observe(case, policy, before, action, d, sample.measured)
        return Transition(
            before, d, sample.measured, after, correction, step.next_disturbance
        ), sample

    loop = trajectory.loop._replace(counts=SolveCounts.zero())
    terms, trace, evidence = learner.step(policy, trajectory.trace, loop, d, jax.jit(act), False)
    after, sample = terms.transition.after, terms.outcome
    lost = ~jnp.isfinite(sample.profit)
    sums = EpisodeSums(
        jnp.ones((), int),
        evidence.valid.astype(int),
        lost.astype(int),
        jnp.where(lost, 0.0, sample.profit),
        evidence.td_error,
        evidence.td_error**2,
        after.counts,
        case.input_limits.violation(after.last_input),
        jnp.where(lost, 0.0, sample.limit_violation),
    )
    found = jax.tree.map(lambda x: jnp.where(step.real, x, jnp.zeros_like(x)), (evidence, sums))
    return _Trajectory(sample.state, after, trace), found


def run_episode(
    learner: Learner,
    state: LearnerState,
    scenarios: Float[Array, "parallel steps+1 disturbances"],
    keys: PRNGKeyArray,
    batch: Batch,
    device_axis: str | None = None,
) -> tuple[LearnerState, EpisodeSums]:
    """Run parallel episodes that feed one learner, which devices along `device_axis` share."""
    case, steps = learner.case, scenarios.shape[1] - 1
    block = min(learner.block, steps)
    blocks = -(-steps // block)

    def total(values: Any) -> Any:
        return values if device_axis is None else jax.lax.psum(values, device_axis)

    def begin(scenario: Array, key: PRNGKeyArray) -> tuple[_Trajectory, _Step]:
        padded, plant_draws = blocks * block, noise_size(case)
        draws = jax.random.normal(key, (padded, plant_draws + learner.draws_per_step()))
        scenario = jnp.pad(scenario, ((0, padded - steps), (0, 0)), mode="edge")
        offsets = learner.plan_exploration(state, draws[:, plant_draws:])
        real = jnp.arange(padded) < steps
        plan = _Step(scenario[:-1], scenario[1:], draws[:, :plant_draws], offsets, real)
        u, d = jnp.asarray(case.start_inputs), scenario[0]
        loop, trace = learner.start_trace(state, start_loop(case, state.policy, u, d), d)
        by_block = jax.tree.map(lambda x: x.reshape(blocks, block, *x.shape[1:]), plan)
        return _Trajectory(settle_plant(case, u, d), loop, trace), by_block

    def run_block(carry: tuple[LearnerState, Any], plans: _Step) -> tuple[Any, EpisodeSums]:
        state, trajectories = carry

        def follow(trajectory: _Trajectory, plan: _Step) -> Any:
            step = functools.partial(_take_step, learner, state.policy)
            return jax.lax.scan(step, trajectory, plan)

        trajectories, found = batch(follow)(trajectories, plans)
        evidence, sums = jax.tree.map(lambda x: x.reshape(x.shape[0] * block, *x.shape[2:]), found)
        return (learner.fast_update(state, evidence, total), trajectories), _gathered(sums)

    trajectories, plans = batch(begin)(scenarios, keys)
    first_counts = jax.tree.map(jnp.sum, trajectories.loop.counts)
    plans = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), plans)
    (state, _), sums = jax.lax.scan(run_block, (state, trajectories), plans)
    sums = _gathered(sums)
    sums = sums._replace(counts=jax.tree.map(jnp.add, sums.counts, first_counts))
    if device_axis is not None:
        sums = _gathered(jax.lax.all_gather(sums, device_axis))
    return learner.slow_update(state), sums


def _gathered(sums: EpisodeSums) -> EpisodeSums:
    return jax.tree.map(jnp.sum, sums)._replace(
        input_violation=jnp.max(sums.input_violation), limit_violation=jnp.max(sums.limit_violation)
    )
