"""Real connections, to servers that these tests start on loopback ports of their own."""

import asyncio
import contextlib
import csv
import datetime
import logging
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pydantic
import pytest
from asyncua import Server, ua

from jaxrl_mpc import Controller, read_log
from jaxrl_mpc.deploy.opcua.rehearsal import RehearsalPlant
from jaxrl_mpc.deploy.opcua.security import read_password, rehearsal_identity
from jaxrl_mpc.deploy.opcua.service import Service
from jaxrl_mpc.deploy.recorder import Recorder
from jaxrl_mpc.deploy.settings import PASSWORD_VARIABLE, ServeSettings

REACTOR = f"{Path(__file__).parents[2] / 'examples' / 'reactor.py'}:case"
PASSWORD = "rehearsal pässword"
SAFETY_SECONDS = 300  # only so that a broken test cannot hang


async def serve(case, policy, settings, on_sample, *, write=False, recorder=None):
    """Serve until `on_sample(rows)` is true."""
    rows, stop = [], asyncio.Event()

    def take(row):
        rows.append(row)
        if on_sample(rows):
            stop.set()

    service = Service(case, ServeSettings(**settings), write=write)
    running = service.run(Controller(case, policy), stop, recorder=recorder, on_sample=take)
    await asyncio.wait_for(running, SAFETY_SECONDS)
    return rows


def start_plant(port):
    command = ["serve-plant", REACTOR, "--port", str(port), "--speed", "1000"]
    return subprocess.Popen([sys.executable, "-m", "jaxrl_mpc", *command], stdout=subprocess.PIPE)


@pytest.mark.slow
def test_closed_loop_survives_a_killed_server(case, policy, tmp_path, caplog, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    with contextlib.ExitStack() as cleanup:

        def start(port):
            plant = cleanup.enter_context(start_plant(port))
            cleanup.callback(plant.kill)
            return plant

        plants = [start(0)]
        url = plants[0].stdout.readline().decode().split(" at ")[1].split(",")[0]
        assert url.startswith("opc.tcp://127.0.0.1:")

        def on_sample(rows):
            if len(rows) == 40:
                plants[0].kill()
                plants[0].wait()
                plants.append(start(url.rpartition(":")[2]))
            return len(rows) == 80

        with contextlib.closing(Recorder(tmp_path / "log.csv", case)) as recorder:
            running = serve(case, policy, {"url": url}, on_sample, write=True, recorder=recorder)
            rows = asyncio.run(running)
        plants[1].send_signal(signal.SIGINT)
        assert plants[1].wait(SAFETY_SECONDS) == 0

    assert "trying again" in caplog.text
    flows = np.array([row.decision.inputs[0] for row in rows])
    assert flows[40] < 0.95 * flows[39]  # The new plant starts from its first flow.
    assert flows[79] == pytest.approx(flows[39], rel=0.05)
    assert {row.decision.status for row in rows[20:40] + rows[60:]} == {"ok"}

    log = read_log(tmp_path / "log.csv", case)
    assert len(log) == 80 and log.gaps[39]
    np.testing.assert_array_equal(log.inputs[:, 0], flows)
    # The row convention, against the exact solution for A over one sample.
    dilution = log.inputs[:, 0] / 6000
    rest = dilution * log.disturbances[:, 0] / (dilution + 0.01)
    predicted = rest + (log.outputs[:, 0] - rest) * np.exp(-30 * (dilution + 0.01))
    # The plant waits for the controller only once it has heard from it.
    in_step = (np.diff(log.time) == 30) & (np.arange(79) % 40 >= 2)
    errors = (log.outputs[1:, 0] - predicted[:-1])[in_step]
    assert len(errors) > 60 and np.sqrt(np.nanmean(errors**2)) < 0.008


class ControlSystem:
    """A plant's server with its own names, units and types, sampled by the clock."""

    TAGS = {  # noqa: RUF012
        "flow": {"name": "ns=2;s=FIC.SP", "readback": "ns=2;s=FIC.PV", "unit": "m3/h"},
        "feed": {"constant": 1000, "unit": "mol/m3"},
        "a_out": {"name": "nsu=urn:plant;s=AI1", "unit": "mmol/L"},
        "b_out": "ns=2;s=AI2",
    }

    async def __aenter__(self):
        self.server = server = Server()
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.register_namespace("urn:plant")
        self.nodes, self.count = {}, 0
        start = {"FIC.SP": 3.6, "FIC.PV": 3.6, "AI1": 500.0, "AI2": 0.35, "V1": 5.0, "V2": 5.0}
        values = {name: ua.Variant(x, ua.VariantType.Float) for name, x in start.items()}
        values |= {"WD": ua.Variant(0, ua.VariantType.Int16), "NOTE": ua.Variant("text")}
        for name, value in values.items():
            node = await server.nodes.objects.add_variable(f"ns=2;s={name}", f"2:{name}", value)
            await node.set_writable(name in ("FIC.SP", "WD", "NOTE", "V1", "V2"))
            self.nodes[name] = node
        self.quality, self.age = ua.StatusCodes.Good, 0
        for name in ("AI1", "AI2"):
            server.set_attribute_value_callback(self.nodes[name].nodeid, self.sensor(start[name]))
        await server.start()
        url = f"opc.tcp://127.0.0.1:{server.bserver.port}"
        self.settings = {"url": url, "tags": self.TAGS, "heartbeat": "ns=2;s=WD"}
        return self

    def sensor(self, level):
        def read(*_):
            self.count += 1
            stamp = datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=self.age)
            value = ua.Variant(level * (1 + 1e-4 * self.count), ua.VariantType.Float)
            return ua.DataValue(value, ua.StatusCode(self.quality), stamp, stamp)

        return read

    def __getitem__(self, name):
        return self.server.read_attribute_value(self.nodes[name].nodeid).Value.Value

    async def __aexit__(self, *_):
        await self.server.stop()


@pytest.fixture(scope="module")
def runner():
    with asyncio.Runner() as runner:
        yield runner


@pytest.fixture(scope="module")
def system(runner):
    system = runner.run(ControlSystem().__aenter__())
    yield system
    runner.run(system.__aexit__())


@pytest.fixture
def no_waiting(monkeypatch):
    """Makes the samples follow each other at once, not every 30 seconds."""

    async def no_pause(*_):
        pass

    monkeypatch.setattr("jaxrl_mpc.deploy.opcua.timing.pause", no_pause)


def test_advice_writes_nothing_and_logs_what_the_plant_did(
    case, policy, runner, system, no_waiting, tmp_path
):
    before = system["FIC.SP"], system["WD"]
    with contextlib.closing(Recorder(tmp_path, case)) as recorder:
        runner.run(serve(case, policy, system.settings, lambda r: len(r) == 5, recorder=recorder))
    assert (system["FIC.SP"], system["WD"]) == before
    log = read_log(recorder.path, case)
    np.testing.assert_array_equal(log.time, 30 * np.arange(5))
    np.testing.assert_allclose(log.inputs, 60, rtol=1e-6)
    np.testing.assert_allclose(log.disturbances, 1)
    np.testing.assert_allclose(log.outputs, 5 * [[0.5, 0.35]], rtol=0.02)
    with pytest.raises(ValueError, match="never overwritten"):
        Recorder(recorder.path, case)


def test_writes_in_the_tags_unit_and_stops_beating_while_it_holds(
    case, policy, runner, system, no_waiting, tmp_path
):
    beats, codes = [], ua.StatusCodes
    script = {2: (codes.BadSensorFailure, 0), 6: (codes.UncertainLastUsableValue, 0)}
    script |= {10: (codes.Good, 3600), 16: (codes.Good, 0)}

    def on_sample(rows):
        beats.append(system["WD"])
        system.quality, system.age = script.get(len(rows), (system.quality, system.age))
        return len(rows) == 18

    with contextlib.closing(Recorder(tmp_path / "log.csv", case)) as recorder:
        running = serve(case, policy, system.settings, on_sample, write=True, recorder=recorder)
        rows = runner.run(running)
    statuses = [row.decision.status for row in rows]
    assert statuses == 2 * ["ok"] + 10 * ["degraded"] + 4 * ["hold"] + 2 * ["ok"]
    assert [row.decision.faults["a_out"] for row in rows[2:16]] == 8 * ["bad_quality"] + 6 * [
        "stale"
    ]
    assert beats == [*range(1, 13), 12, 12, 12, 12, 13, 14]
    assert system["FIC.SP"] == pytest.approx(0.06 * rows[-1].decision.inputs[0], rel=1e-6)
    assert np.isnan(read_log(recorder.path, case).outputs).sum(axis=0).tolist() == [14, 14]
    with recorder.path.open() as file:
        assert [row["controller.status"] for row in csv.DictReader(file)] == statuses


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"b_out": "ns=2;s=AI3"}, r"no variable ns=2;s=AI3 \(serve.tags.b_out\)"),
        ({"b_out": "AI2"}, "'AI2' is not a node id"),
        ({"b_out": "nsu=urn:other;s=AI2"}, "no namespace 'urn:other'"),
        ({"b_out": {"unit": "bar"}}, "serve.tags.b_out: 'bar' does not convert"),
        ({"b_ot": "ns=2;s=AI2"}, "did you mean 'b_out'"),
        ({"flow": "ns=2;s=FIC.PV"}, "does not let this user write"),
        ({"flow": "ns=2;s=NOTE"}, "holds a String"),
        ({"flow": "ns=2;s=AI2"}, "name the same node"),
        ({"flow": {"constant": 1}}, "only a disturbance"),
        ({"flow": "nsu=urn:plant;s=AI2"}, "name the same node"),
        ({"b_out": "svr=1;ns=2;s=AI2"}, "is not a node id"),
        ({"b_out": {"mode": "ns=2;s=V1"}}, "only an input has `mode`"),
        ({"flow": {"name": "ns=2;s=FIC.SP", "mode": "ns=2;s=V1"}}, "remote modes in `remote`"),
        (
            {"flow": {"name": "ns=2;s=FIC.SP", "mode": "ns=2;s=NOTE", "remote": 4}},
            "can never equal",
        ),
        ({"flow": {"name": "ns=2;s=FIC.SP", "enable": "ns=2;s=NOTE"}}, "not a Boolean"),
        ({"flow": {"name": "ns=2;s=FIC.SP", "enable": "ns=2;s=ON"}}, "no variable ns=2;s=ON"),
    ],
)
def test_tags_that_do_not_fit_stop_the_start(case, policy, runner, system, tags, message):
    settings = system.settings | {"tags": system.TAGS | tags}
    with pytest.raises(ValueError, match=message):
        runner.run(serve(case, policy, settings, bool, write=True))


@pytest.mark.parametrize(
    ("identifier", "declared", "held", "whole"),
    [
        ("i=7", "Integer", "Int16", True),
        ("i=70000", "UInteger", "Byte", True),
        ("g=09087e75-8e5e-499b-954f-f2a9603db28a", "Number", "Float", False),
        ("b=M/RbKBsRVkePCePcx24oRA==", "BaseDataType", "Double", False),
        ("s=FIC;SP=1", "Number", "Int32", True),
    ],
)
def test_writes_to_nodes_of_an_abstract_type_in_a_namespace_named_by_uri(
    case, policy, runner, system, no_waiting, identifier, declared, held, whole
):
    async def add():
        index = await system.server.register_namespace("http://plant/a;b?c=100%")
        value, kind = ua.Variant(60, ua.VariantType[held]), getattr(ua.ObjectIds, declared)
        node = await system.server.nodes.objects.add_variable(
            f"ns={index};{identifier}", f"{index}:SP", value, datatype=kind
        )
        await node.set_writable()
        return node

    node, space = runner.run(add()), system.server.iserver.aspace
    write = space.write_attribute_value

    async def only_as_held(nodeid, attribute, data):
        if nodeid == node.nodeid and data.Value.VariantType.name != held:
            return ua.StatusCode(ua.StatusCodes.BadTypeMismatch)
        return await write(nodeid, attribute, data)

    space.write_attribute_value = only_as_held
    tags = system.TAGS | {"flow": f"nsu=http://plant/a%3Bb?c=100%25;{identifier}"}
    settings = system.settings | {"tags": tags}
    last = runner.run(serve(case, policy, settings, lambda r: len(r) == 5, write=True))[-1].decision
    assert last.status == "ok" and runner.run(node.read_value()) == last.inputs[0] != 60
    assert last.inputs[0].is_integer() == whole


def test_certificates_and_login(case, reactor, policy, runner, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    plant = RehearsalPlant(reactor, port=0, speed=1000, certificates=tmp_path, user="engineer")
    rehearsal_identity(tmp_path, "other")
    assert (tmp_path / "client-key.pem").stat().st_mode & 0o077 == 0
    (tmp_path / "right.txt").write_text(PASSWORD + "\r\n", "utf-8-sig", newline="")
    (tmp_path / "wrong.txt").write_text("mistyped")
    monkeypatch.delenv(PASSWORD_VARIABLE)

    async def attempts():
        stop, ready = asyncio.Event(), asyncio.Queue()
        running = asyncio.create_task(plant.run(stop, ready.put_nowait))
        good = {
            "url": await asyncio.wait_for(ready.get(), SAFETY_SECONDS),
            "start_timeout": 0,
            "certificate": tmp_path / "client.der",
            "private_key": tmp_path / "client-key.pem",
            "server_certificate": tmp_path / "server.der",
            "user": "engineer",
            "password_file": tmp_path / "right.txt",
        }
        other = {"certificate": tmp_path / "other.der", "private_key": tmp_path / "other-key.pem"}
        mistakes = [
            (good | {"password_file": tmp_path / "wrong.txt"}, "refused the login"),
            (good | {"password_file": None}, PASSWORD_VARIABLE),
            (good | {"user": None, "password_file": None}, "refused the login"),
            (good | other, "refused the login"),
            (good | {"private_key": other["private_key"]}, "is not the RSA key of"),
            (good | {"certificate": tmp_path / "wrong.txt"}, "is not a certificate"),
            (
                good | {"server_certificate": other["certificate"], "timeout": 1},
                "server_certificate",
            ),
            ({"url": good["url"]}, "requires other security"),
        ]
        try:
            for settings, message in mistakes:
                with pytest.raises(ValueError, match=message):
                    await serve(case, policy, settings, bool)
            return await serve(case, policy, good, lambda rows: len(rows) == 3, write=True)
        finally:
            stop.set()
            await running

    assert [row.decision.status for row in runner.run(attempts())] == 3 * ["ok"]
    assert "rehearsal p" not in caplog.text and "mistyped" not in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"password": PASSWORD}, PASSWORD_VARIABLE),
        ({"url": f"opc.tcp://me:{PASSWORD}@127.0.0.1:1"}, "does not belong in the URL"),
        ({"url": "127.0.0.1"}, "opc.tcp://HOST:PORT"),
        ({"user": "me"}, "allow_unencrypted_login"),
        ({"certificate": "me.der", "private_key": "me.pem"}, "server_certificate"),
    ],
)
def test_unsafe_settings_are_refused_without_quoting_a_password(settings, message):
    with pytest.raises(pydantic.ValidationError, match=message) as error:
        ServeSettings(**settings)
    assert "rehearsal p" not in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "password").write_bytes(f"{PASSWORD}\r\n\r\n".encode(encoding))
    password = read_password(tmp_path / "password")
    assert password.get_secret_value() == PASSWORD and PASSWORD not in repr(password)
