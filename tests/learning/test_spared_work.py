"""What training does not solve or run, because it would change nothing."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrl_mpc import initial_policy, solve_enmpc
from jaxrl_mpc.control.loop import Agent, NextPlan, start_loop, update_plan
from jaxrl_mpc.learning.progress import Progress, ties_by_chance


def test_the_plan_of_the_next_value_is_reused_only_for_the_same_problem(reactor):
    agent, policy = Agent(reactor.model), initial_policy(reactor)
    u, d = reactor.start_inputs, reactor.start_disturbances
    loop = jax.jit(lambda: start_loop(agent, policy, u, d))()

    def plan(d, target):
        given = loop.estimate.state, u, d, target
        return solve_enmpc(reactor, policy, *given, options=agent.value_options)

    ahead = NextPlan.of(plan(d, loop.target), d, loop.target)
    moved = jax.tree.map(lambda leaf: 1.1 * leaf, loop.target)
    updated = jax.jit(lambda loop, d: update_plan(agent, policy, loop, d))
    for known, now, target, solves in [
        (ahead, d, loop.target, 0),
        (ahead, 1.1 * d, loop.target, 1),
        (ahead, d, moved, 1),
        (ahead.outdated(), d, loop.target, 1),
        (NextPlan.none(loop, d), d, loop.target, 1),
    ]:
        found = updated(loop._replace(next_plan=known, target=target), now)
        assert found.plan_ok and found.counts.solves == solves
        np.testing.assert_allclose(found.plan, plan(now, target).inputs, rtol=1e-6)


@pytest.mark.parametrize(
    ("rewards", "last"),
    [
        ([1, 2, 3, 4, 5, 6, 7, 8], None),
        ([5, 10, 10, 10], 3),
        ([5, 10, 9, 8, 20], 4),
        ([5, 10, 9, 11, 9, 12, 9, 13], None),
        ([-1, -2, 3], 2),
    ],
)
def test_a_reward_has_stopped_rising_when_it_is_flat_or_long_past_its_best(reactor, rewards, last):
    start = Progress.start(reactor, initial_policy(reactor))
    progress, stops = start._replace(start_reward=np.array(0.0), best_reward=np.array(0.0)), []
    for episode, reward in enumerate(rewards, 1):
        before, best = progress, max(reward, progress.best_reward)
        kept = episode if reward == best else progress.kept_episode
        progress = progress._replace(last_reward=reward, best_reward=best, kept_episode=kept)
        stops += [episode] if progress.has_stopped_rising(before, episode, patience=2) else []
    assert next(iter(stops), None) == last


@pytest.mark.parametrize("seed", range(3))
def test_two_validations_tie_only_if_they_take_turns_in_the_lead(seed):
    generator = np.random.default_rng(seed)
    start = generator.normal(size=6)
    for lead in generator.normal(size=(100, 6)):
        t = stats.ttest_rel(start + lead, start).statistic
        assert ties_by_chance(start + lead, start) == (abs(t) < 0.5)
        assert not ties_by_chance(start - np.maximum(lead, 0), start)
    assert not ties_by_chance(np.full(6, -np.inf), start)
