"""Freshness, the watch on each loop, and the order of writes, without a server."""

import datetime
import itertools

import numpy as np
import pytest

from jaxrl_mpc import Input, SharedLimit
from jaxrl_mpc.deploy.loops import Loop, SharedLimitState
from jaxrl_mpc.deploy.opcua.freshness import Freshness
from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.deploy.staging import next_moves
from jaxrl_mpc.process.limits import InputLimits


def moment(seconds):
    start = datetime.datetime(2025, 1, 1, tzinfo=datetime.UTC)
    return None if seconds is None else start + datetime.timedelta(seconds=seconds)


def reading_ages(reading, every=None, noisy=True, period=10):
    """`reading(t)` is the value, its source and server timestamps, and the server's clock."""
    freshness = Freshness(2 * period, every, noisy)
    times = [k * period for k in range(200)]
    return [freshness.judge(reading(t)[0], *map(moment, reading(t)[1:]), t) for t in times]


def stale(reading, period=10, **options):
    found = reading_ages(reading, period=period, **options)
    return [k for k, reading_age in enumerate(found) if reading_age.overdue > 2 * period]


@pytest.mark.parametrize(
    ("reading", "expected"),
    [
        (lambda t: (1, -9000, t, t), []),
        (lambda t: (t, None, None, t), []),
        (lambda t: (t, 0.9 * t, None, t), []),
        (lambda t: (t, t - 3600, t - 3600, t), [0]),
        (lambda t: (t, *3 * [t - 3600 * (t >= 500)]), []),
        (lambda t: (t, t - 3600 * (t >= 500), None, t), [*range(52, 58)]),
        (lambda t: (1, -9000, -9000, t), [*range(200)]),
        (lambda t: (min(t, 500), *2 * [min(t, 500) + 900], t), [*range(53, 200)]),
    ],
    ids=["steady", "bare", "drift", "behind", "server-steps", "device-steps", "dead", "dies-ahead"],
)
def test_a_signal_is_stale_when_no_timestamp_moves(reading, expected):
    assert stale(reading) == expected


def test_timestamps_in_whole_seconds_do_not_age_a_fast_signal():
    assert stale(lambda t: (t, t // 1, t // 1, t), period=0.1) == []


@pytest.mark.parametrize("confirms", [True, False])
@pytest.mark.parametrize(("every", "known_from"), [(180, 0), (None, 36)])
def test_an_analyser_has_news_only_when_it_reports(confirms, every, known_from):
    def reading(t):
        reported = min(t // 180 * 180, 900)
        return reported, reported, t if confirms else reported, t

    reports = [
        k for k, reading_age in enumerate(reading_ages(reading, every)) if reading_age.is_new
    ]
    assert [k for k in reports if k >= known_from] == [*range(max(18, known_from), 91, 18)]
    assert [k for k in stale(reading, every=every) if k >= known_from] == [*range(120, 200)]


@pytest.mark.parametrize(("share", "delay", "bias"), [(1, 0, 0.08), (0.15, 0, 0), (0.5, 3, -0.05)])
def test_a_slow_noisy_or_biased_loop_counts_as_following(pair, share, delay, bias):
    loop = Loop(pair, 0, ServeSettings(tags={"a": {"readback": "ns=2;s=PV"}}))
    generator, value, commands = np.random.default_rng(0), 3.0, [3.0] * (delay + 1)
    for command in generator.uniform(1, 6, 10).repeat(30):
        value += share * (commands[-1 - delay] - value)
        loop.read(value + bias + generator.normal(0, 0.005), commands[-1])
        loop.judge(None, SharedLimitState())
        assert loop.fault is None
        loop.wrote(command, None)
        commands.append(command)


def test_the_probe_does_not_chase_a_readback_with_a_large_bias(pair):
    loop, setpoint = Loop(pair, 0, ServeSettings(tags={"a": {"readback": "ns=2;s=PV"}})), 3.0
    for _ in range(200):
        loop.read(setpoint + 0.35, setpoint)
        loop.judge(None, SharedLimitState())
        setpoint = loop.goal(np.clip(3.0, *loop.bounds))
        loop.wrote(setpoint, None)
        assert abs(setpoint - 3) < 0.35


@pytest.mark.parametrize("rounded", [np.copy, np.round])
def test_every_mixture_of_old_and_new_setpoints_keeps_the_limits(rounded):
    generator, arrived = np.random.default_rng(0), 0
    inputs = [Input(name, lower=0, upper=100, start=50) for name in "abc"]
    for _ in range(100):
        weights, (now, goal) = (
            generator.normal(size=(2, 3)),
            rounded(generator.uniform(0, 100, (2, 3))),
        )
        bounds = np.maximum(weights @ now, weights @ goal) + 5
        shared = [
            SharedLimit(f"l{i}", weights=dict(zip("abc", w, strict=True)), upper=bounds[i])
            for i, w in enumerate(weights)
        ]
        limits = InputLimits.of(inputs, shared)
        for _ in range(60):
            moved = next_moves(limits, now, now, now, goal, rounded)
            mixtures = np.array(list(itertools.product(*zip(now, moved, strict=True))))
            assert (mixtures @ weights.T <= bounds[None] + 1e-10).all()
            now = moved
        arrived += np.array_equal(now, goal)
    assert arrived > 90
