"""The closed loop on control systems that misbehave without saying so."""

import asyncio
import dataclasses

import numpy as np
import pytest
from asyncua import ua

from jaxrl_mpc import Controller, SharedLimit
from jaxrl_mpc.deploy import Decision, Status
from jaxrl_mpc.deploy.opcua.link import Permissives, Sample
from jaxrl_mpc.deploy.opcua.writer import Writer
from jaxrl_mpc.deploy.problems import Problems
from jaxrl_mpc.deploy.settings import ServeSettings

PERMISSIVES = Permissives(True, [None, None])


class FakeLink:
    """Stands in for a link. It refuses values of `a` below `lowest`."""

    def __init__(self, step=0.0, lowest=0.0):
        self.setpoints, self.count_sizes, self._lowest = np.array([4.5, 3.0]), [step, step], lowest

    def rounded(self, inputs):
        count = self.count_sizes[0]
        return np.round(inputs / count) * count if count else inputs

    async def read_permissives(self):
        return PERMISSIVES

    async def read_setpoints(self):
        return self.setpoints.tolist()

    async def write_heartbeat(self, _):
        return ua.StatusCode()

    async def write(self, inputs):
        taken = {i: u for i, u in inputs.items() if i or u >= self._lowest}
        self.setpoints[list(taken)] = list(taken.values())
        return {i: ua.StatusCode(0 if i in taken else ua.StatusCodes.BadOutOfRange) for i in inputs}


def run(case, decide, link, actuate, readbacks, samples=70):
    """The real inputs after each sample, and the last decision."""
    tags = {name: {"readback": f"ns=2;s={name}.pv"} for name in "ab" if readbacks}
    writer, history = Writer(case, ServeSettings(tags=tags), Problems()), [link.setpoints.copy()]
    writer.reconnected(link)

    async def main():
        for k in range(samples):
            values = dict(zip("ab", history[-1], strict=True))
            writer.take(Sample(values, {}, set(), set(), link.setpoints.tolist(), PERMISSIVES))
            decision = await writer.apply(link, decide(history[-1], writer.input_bounds), 0.0)
            history.append(np.array(actuate(k, history[-1], link.setpoints)))
        return decision

    last = asyncio.run(main())
    return np.array(history[1:]), last


@pytest.fixture
def decide(pair, pair_policy):
    controller, generator = Controller(pair, pair_policy), np.random.default_rng(0)
    return lambda u, bounds: controller.step(
        generator.normal(u, 0.01), applied=u, input_bounds=bounds
    )


def obey(k, inputs, setpoints):
    return setpoints


def spring_back(k, inputs, setpoints):
    setpoints[0] = 4.5
    return setpoints


def end_stop(k, inputs, setpoints):
    return inputs + 0.4 * (np.maximum(setpoints, [4.0, 0.0]) - inputs)


@pytest.mark.parametrize(
    ("link", "actuate", "readbacks", "best", "fault"),
    [
        ({}, spring_back, False, [4.5, 3.0], "not_following"),
        ({"step": 0.25}, spring_back, False, [4.5, 3.0], "not_following"),
        ({}, end_stop, True, [4.0, 3.5], "not_following"),
        ({"lowest": 4.0}, obey, False, [4.0, 3.5], "clamped"),
        ({"lowest": 4.0, "step": 0.25}, obey, False, [4.0, 3.5], "clamped"),
    ],
)
def test_the_limit_holds_throughout_and_the_best_left_is_found(
    pair, decide, link, actuate, readbacks, best, fault
):
    inputs, last = run(pair, decide, FakeLink(**link), actuate, readbacks)
    assert inputs.sum(axis=1).max() <= 7.5 + 1e-12 and last.faults == {"a": fault}
    np.testing.assert_allclose(inputs[-1], best, atol=0.02)


def test_a_move_by_hand_within_the_tolerance_is_made_up_for(pair, decide):
    def actuate(k, inputs, setpoints):
        return setpoints if k < 40 else [3.05, setpoints[1]]

    inputs, last = run(pair, decide, FakeLink(), actuate, True)
    assert inputs[40].sum() > 7.54 and inputs[46:].sum(axis=1).max() <= 7.5 + 1e-12
    assert last.faults == {"a": "not_following"}


def test_inputs_in_a_narrow_band_move_in_turns(pair):
    floor = SharedLimit("floor", weights={"a": -1, "b": -1}, upper=-7.45)
    case = dataclasses.replace(pair, shared_limits=[*pair.shared_limits, floor])
    decision = Decision(np.array([4.2, 3.3]), Status.OK, {})
    inputs, _ = run(case, lambda *_: decision, FakeLink(), obey, False, samples=1)
    np.testing.assert_allclose(inputs[0], decision.inputs)
