"""`serve` against the rehearsal server, while operators act and things go wrong."""

import asyncio
import contextlib
from typing import NamedTuple

import numpy as np
import pytest
from asyncua import Client, ua

from jaxrl_mpc import Controller
from jaxrl_mpc.deploy.opcua.controls import CONTROLS_NAMESPACE, Event, parse_event
from jaxrl_mpc.deploy.opcua.rehearsal import RehearsalPlant
from jaxrl_mpc.deploy.opcua.service import Service
from jaxrl_mpc.deploy.settings import ServeSettings

SAFETY_SECONDS = 300  # only so that a broken test cannot hang
BEST = [3.0, 4.5]


def control(name):
    return f"nsu={CONTROLS_NAMESPACE};s={name}"


READBACKS = {name: {"readback": control(f"{name}.readback")} for name in "ab"}
MODES = {
    name: tag | {"mode": control(f"{name}.mode"), "remote": ["CAS", "rcas"], "track": True}
    for name, tag in READBACKS.items()
}


class Record(NamedTuple):
    """At each sample. `inputs` are the plant's during the sample before."""

    statuses: list
    faults: list
    inputs: np.ndarray
    setpoints: np.ndarray
    beats: np.ndarray


@contextlib.asynccontextmanager
async def running(plant):
    stop, ready = asyncio.Event(), asyncio.Queue()
    task = asyncio.create_task(plant.run(stop, ready.put_nowait))
    try:
        yield await asyncio.wait_for(ready.get(), SAFETY_SECONDS)
    finally:
        stop.set()
        await task


def rehearse(case, policy, samples, script, **settings):
    """`script` has the controls to set, by the number of the first sample that sees them."""
    controller, rows, stop = Controller(case, policy), [], asyncio.Event()
    events = {number: [Event(*pair) for pair in pairs.items()] for number, pairs in script.items()}
    plant = RehearsalPlant(case, port=0, speed=200 * case.sample_time, events=events.get(0, []))

    def on_sample(row):
        setpoints = [plant._value(signal.name) for signal in case.inputs]
        decision, beat = row.decision, plant._value("heartbeat")
        rows.append((decision.status, decision.faults, plant.inputs, setpoints, beat))
        plant.events += events.get(len(rows), [])
        if len(rows) == samples:
            stop.set()

    async def main():
        async with running(plant) as url:
            service = Service(case, ServeSettings(url=url, **settings), write=True)
            await asyncio.wait_for(
                service.run(controller, stop, on_sample=on_sample), SAFETY_SECONDS
            )

    asyncio.run(main())
    statuses, faults, *numbers = map(list, zip(*rows, strict=True))
    return Record(statuses, faults, *map(np.array, numbers))


def test_a_healthy_plant_reaches_its_best_with_clocks_off_and_two_nodes_a_request(
    pair, pair_policy
):
    script = {0: {"max_nodes": 2, "clock_offset": 7200.0, "source_clock_offset": -3600.0}}
    script |= {15: {"max_nodes": 1, "clock_offset": -600.0}}
    record = rehearse(pair, pair_policy, 40, script, tags=READBACKS)
    assert set(record.statuses) == {"ok"} and record.inputs.sum(axis=1).max() <= 7.5
    np.testing.assert_allclose(record.inputs[-1], BEST, atol=0.02)


@pytest.mark.parametrize(
    ("trouble", "cure", "tags", "fault"),
    [
        ({"a.mode": "MAN"}, {"a.mode": "RCAS"}, READBACKS, "not_following"),
        pytest.param(
            {"a.mode": "MAN"}, {"a.mode": "RCAS"}, MODES, "manual", marks=pytest.mark.slow
        ),
        ({"a.low": 4.5}, {"a.low": 0.0}, READBACKS, "clamped"),
        pytest.param({"a.low": 4.5}, {"a.low": 0.0}, {}, "clamped", marks=pytest.mark.slow),
        ({"a.refuse": True}, {"a.refuse": False}, {}, "refused"),
    ],
)
def test_no_input_takes_room_that_another_has_not_given_up(
    pair, pair_policy, trouble, cure, tags, fault
):
    record = rehearse(pair, pair_policy, 55, {0: trouble, 15: cure}, tags=tags)
    assert record.inputs.sum(axis=1).max() <= 7.5
    np.testing.assert_allclose(record.inputs[:16], 16 * [[4.5, 3.0]], atol=1e-4)
    assert record.faults[6:15] == 9 * [{"a": fault}] and set(record.statuses[6:15]) == {"degraded"}
    assert (record.beats[14] == 0) == (fault == "refused")
    assert set(record.statuses[18:]) == {"ok"}
    np.testing.assert_allclose(record.inputs[-1], BEST, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("tags", [READBACKS, MODES])
def test_the_plan_follows_an_operator_who_moves_a_loop_by_hand(pair, pair_policy, tags):
    script = {20: {"a.mode": "MAN", "a.manual": 5.5}, 30: {"a.manual": 1.2}}
    record = rehearse(pair, pair_policy, 55, script, tags=tags)
    assert record.faults[21]["supply"] == "exceeded"
    np.testing.assert_allclose(record.inputs[22:31], 9 * [[5.5, 2.0]], atol=1e-4)
    assert np.delete(record.inputs.sum(axis=1), 21).max() <= 7.5
    np.testing.assert_allclose(record.inputs[-1], [1.2, 5.5], atol=0.03)


def test_transfers_are_bumpless_in_both_directions(pair, pair_policy):
    script = {3: {"a.mode": "MAN"}, 6: {"a.manual": 2.0}, 10: {"a.mode": "RCAS"}}
    script |= {20: {"enable": False}, 23: {"b.manual": 2.5}, 27: {"enable": True}}
    record = rehearse(pair, pair_policy, 35, script, tags=MODES, enable=control("enable"))
    a, b = record.inputs.T
    assert len(set(a[3:7])) == 1 and set(a[7:12]) == {2.0} and a[12] > 2
    assert record.statuses[20:27] == 7 * ["standby"] and set(record.statuses[27:]) == {"ok"}
    assert len(set(b[20:24])) == 1 and set(b[24:29]) == {2.5} and b[29] > 2.5
    assert (np.diff(record.beats) == 1).all()


@pytest.mark.slow
def test_without_tracking_a_loop_that_is_not_ours_is_not_written(pair, pair_policy):
    tags = {"a": READBACKS["a"] | {"enable": control("enable")}}
    record = rehearse(pair, pair_policy, 8, {3: {"enable": False, "a.manual": 2.0}}, tags=tags)
    assert len(set(record.setpoints[2:, 0])) == 1 and record.faults[3]["a"] == "disabled"


def test_no_input_is_written_while_the_heartbeat_is_refused(pair, pair_policy, caplog):
    script = {n: {"heartbeat.refuse": n in (0, 5)} for n in (0, 3, 5, 10)}
    record = rehearse(pair, pair_policy, 12, script)
    assert record.statuses == [*3 * ["hold"], "ok", "ok", "degraded", *4 * ["hold"], "ok", "ok"]
    moved = np.diff(record.setpoints[:, 0], prepend=4.5) != 0
    assert moved.tolist() == [status != "hold" for status in record.statuses]
    assert record.faults[7] == {"heartbeat": "refused"}
    assert caplog.text.count("refused the heartbeat") == 2


@pytest.mark.slow
def test_after_a_partly_refused_write_the_others_stop(pair, pair_policy, caplog):
    record = rehearse(pair, pair_policy, 8, {2: {"b.refuse": True}})
    assert record.faults[2:] == 6 * [{"b": "refused"}] and set(record.beats[1:]) == {2}
    assert np.ptp(record.setpoints[2:], axis=0).max() == 0
    assert caplog.text.count("refused to write b (BadNotWritable)") == 1


def test_an_analyser_is_fresh_between_reports_and_stale_once_it_is_lost(pair, pair_policy):
    script = {0: {"ya.every": 15.0, "yb.every": 15.0}, 50: {"ya.lost": True}}
    tags = {name: {"every": 15} for name in ("ya", "yb")}
    record = rehearse(pair, pair_policy, 80, script, tags=tags)
    assert set(record.statuses[:56]) == {"ok"} and record.faults[-3:] == 3 * [{"ya": "stale"}]
    np.testing.assert_allclose(record.inputs[-1], BEST, atol=0.02)


def test_a_steady_disturbance_is_fresh_until_its_source_is_lost(reactor, case, policy):
    script = {0: {"feed.every": 1e9}, 15: {"feed.lost": True}}
    record = rehearse(case, policy, 20, script)
    assert record.faults == 18 * [{}] + 2 * [{"feed": "stale"}]


def test_the_server_keeps_to_the_specification(pair):
    stamps, codes = ua.TimestampsToReturn, ua.uaerrors

    async def main():
        plant = RehearsalPlant(pair, port=0, events=[Event("max_nodes", 2)])
        async with running(plant) as url, Client(url) as client:
            item = ua.ReadValueId(ua.NodeId("ya", 2), ua.AttributeIds.Value)
            for asked in (stamps.Source, stamps.Server, stamps.Both, stamps.Neither):
                (data,) = await client.uaclient.read(ua.ReadParameters(0, asked, [item]))
                assert bool(data.SourceTimestamp) == (asked in (stamps.Source, stamps.Both))
                assert bool(data.ServerTimestamp) == (asked in (stamps.Server, stamps.Both))
            for age, count, error in [
                (0, 3, codes.BadTooManyOperations),
                (0, 0, codes.BadNothingToDo),
                (-1, 1, codes.BadMaxAgeInvalid),
            ]:
                with pytest.raises(error):
                    await client.uaclient.read(ua.ReadParameters(age, stamps.Both, count * [item]))
            for node, value, error in [
                ("ns=2;s=heartbeat", 1.0, codes.BadTypeMismatch),
                ("ns=2;s=a", [1.0], codes.BadTypeMismatch),
                ("ns=2;s=a", float("nan"), codes.BadOutOfRange),
                ("ns=4;s=a.mode", "AUTO", codes.BadOutOfRange),
                # The specification allows both, and asyncua's versions differ.
                ("ns=2;s=ya", 1.0, (codes.BadNotWritable, codes.BadUserAccessDenied)),
            ]:
                with pytest.raises(error):
                    await client.get_node(node).write_value(value)

    asyncio.run(main())


def test_events_are_read_in_their_controls_types(pair):
    assert parse_event("a.mode=man@20", pair) == ("a.mode", "MAN", 20)
    assert parse_event("enable=False", pair) == ("enable", False, 0)
    for text in (
        "a.mod=MAN",
        "a.mode",
        "a.mode=AUTO",
        "a.low=nan",
        "max_nodes=-1",
        "enable=true@x",
    ):
        with pytest.raises(ValueError, match="--set"):
            parse_event(text, pair)
