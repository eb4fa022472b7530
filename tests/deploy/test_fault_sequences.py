"""Runs `serve` through random sequences of faults, and checks what the plant received."""

import asyncio
import contextlib
import dataclasses
import datetime
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.server.address_space import AttributeService

from jaxrl_mpc.deploy import Decision, Status
from jaxrl_mpc.deploy.opcua.service import Service
from jaxrl_mpc.deploy.screening import Screen
from jaxrl_mpc.deploy.settings import FaultSettings, ServeSettings

NODE_OPCUA = "node-opcua@2.182.2"
SAFETY_SECONDS = 300  # only so that a broken test cannot hang
MOVE, COUNT = 0.1, 0.01  # `b` is held in counts, as Int16
UNNOTICED = 3  # samples, for which a frozen tag is not yet too old
KINDS = ("restart", "reset", "freeze", "manual", "refuse")


def node(name):
    return f"nsu=urn:plant;s={name}"


TAGS = {name: node(name) for name in ("ya", "yb")} | {
    n: {"name": node(f"{n}.sp"), "readback": node(f"{n}.pv"), "mode": node(f"{n}.remote")}
    for n in "ab"
}
TAGS["b"] |= {"scale": COUNT}


@pytest.fixture(scope="module")
def case(pair):
    inputs = [dataclasses.replace(signal, max_move=MOVE) for signal in pair.inputs]
    return dataclasses.replace(pair, inputs=inputs, shared_limits=[])


class RandomController:
    """Stands in for a controller. It screens its readings, and asks for random inputs."""

    def __init__(self, case, generator):
        self.policy = dataclasses.make_dataclass("Policy", ["horizon"])(1)
        self._screen, self._generator = Screen(case, FaultSettings()), generator

    def step(self, outputs, disturbances, *, applied, age, elapsed, input_bounds, **_):
        faults = self._screen.take(outputs, [], applied, np.full(2, 3.0), age, elapsed).faults
        inputs = np.clip(self._generator.uniform(1, 6, 2), *np.transpose([*input_bounds.values()]))
        return Decision(inputs, Status.DEGRADED if faults else Status.OK, faults)


class Site:
    """Two loops behind a gateway. It checks every write, and every status of `ok`."""

    def __init__(self, generator, faults):
        self._generator, self._script, self.now = generator, {}, 0
        for kind in faults:
            start = max(self._script, default=0) + int(generator.choice([2, 6, 18]))
            self._script[max(start, 12)] = kind
        self.end = max(self._script) + 30
        self.setpoint, self.remote = {"a": 4.5, "b": 3.0}, {"a": True, "b": True}
        self.value, self._was = dict(self.setpoint), dict(self.remote)
        self._until, self._frozen, self._frozen_at = {}, set(), 0
        self._transfers, self.tags, self.refusal, self.moved = set(), {}, None, 0
        self.errors, self.faults = [], []
        self._publish()

    def _has(self, kind):
        return self._until.get(kind, 0) > self.now

    def _expect(self, holds, what):
        if not holds:
            self.errors.append(f"sample {self.now}, {self._script}: {what}")

    def judge(self, decision, writes):
        waiting = self._has("restart") or self._has("reset")
        noticed = self._frozen if self.now - self._frozen_at >= UNNOTICED else set()
        for tag, value in writes:
            self._expect(not waiting, f"{tag} is written while the plant shows nothing")
            if tag != "beat":
                name, value = tag[0], value * (COUNT if tag == "b.sp" else 1)
                origins = [self.setpoint[name]]
                origins += [self._shown(name)] if name in self._transfers else []
                step = min(abs(value - origin) for origin in origins)
                blind = f"{name}.remote" in self._frozen - noticed
                self._expect(1 <= value <= 6, f"{name} = {value} is outside its limits")
                self._expect(step <= MOVE * (1 + 1e-9), f"{name} steps by {step}")
                self._expect(self.remote[name] or blind, f"{name} is written in manual")
                self._expect(f"{name}.remote" not in noticed, f"{name} has a frozen mode")
                self.setpoint[name], self.moved = value, self.moved + (step > MOVE / 2)
                self._transfers -= {name} if self.remote[name] else set()
        ours = all(self.remote[n] or f"{n}.remote" in self._frozen for n in "ab")
        well = ours and not (waiting or noticed or self.refusal)
        self._expect(decision.status != "ok" or well, "the status is ok")
        self._expect(decision.status != "ok" or len(writes) >= 3, f"ok, and wrote {writes}")
        self._expect(decision.status == "ok" or decision.faults, "no fault is named")
        self.faults.append(decision.faults)

    def _shown(self, name):
        return self.tags[f"{name}.pv"]["value"] * (COUNT if name == "b" else 1)

    def advance(self):
        """Run a sample, and say whether the server restarts."""
        self.now += 1
        random, kind = self._generator, self._script.get(self.now)
        name = str(random.choice(["a", "b"]))
        if kind and not (kind == "freeze" and self._has("freeze")):
            self._until[kind] = self.now + int(random.integers(2, 12))
            if kind in ("restart", "reset"):  # In a reset, the PLC restarts and the session lasts.
                self.setpoint = {n: round(random.uniform(1, 6), 2) for n in "ab"}
                self._until["freeze"] = 0
            elif kind == "freeze":
                self._frozen, self._frozen_at = {f"{name}.pv", f"{name}.remote"}, self.now
            if kind in ("manual", "freeze"):
                self._until[name] = self._until[kind] + int(random.integers(0, 4))
                self.value[name] = random.uniform(1.5, 5.5)
        self._frozen = self._frozen if self._has("freeze") else set()
        self.refusal = "BadUserAccessDenied" if self._has("refuse") else None
        for n in "ab":
            self.remote[n] = not self._has(n)
            self._transfers |= set() if self.remote[n] else {n}
            self.value[n] += 0.7 * (self.setpoint[n] - self.value[n]) * self.remote[n]
        self._publish()
        return kind == "restart"

    def _publish(self):
        noise = self._generator.normal(0, 0.005, 4)
        values = {
            "ya": ("Double", self.value["a"] + noise[0]),
            "yb": ("Double", self.value["b"] + noise[1]),
            "a.sp": ("Double", self.setpoint["a"]),
            "a.pv": ("Double", self.value["a"] + noise[2]),
            "b.sp": ("Int16", round(self.setpoint["b"] / COUNT)),
            "b.pv": ("Int16", round((self.value["b"] + noise[3]) / COUNT)),
            "beat": ("Int16", 0),
        } | {f"{n}.remote": ("Boolean", self.remote[n]) for n in "ab"}
        waiting = self._has("restart") or self._has("reset")
        state = {"status": "BadWaitingForInitialData" if waiting else "Good"}
        state["stamp"] = time.time() + self.now  # The gateway polls each tag once a sample.
        for name in values.keys() - self._frozen:
            self.tags[name] = dict(zip(("type", "value"), values[name], strict=True)) | state


class PythonServer(AttributeService):
    """A server on asyncua. Both timestamps of a frozen tag stand still."""

    async def start(self, site):
        self._server = server = Server()
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.register_namespace("urn:plant")
        for name, tag in site.tags.items():
            value = ua.Variant(tag["value"], ua.VariantType[tag["type"]])
            variable = await server.nodes.objects.add_variable(f"ns=2;s={name}", f"2:{name}", value)
            await variable.set_writable()
        super().__init__(server.iserver.aspace)
        self.show(site, False)
        server.iserver.attribute_service = self
        await server.start()
        self.url = f"opc.tcp://127.0.0.1:{server.bserver.port}"
        return self

    def __init__(self):
        self._writes = []

    def show(self, site, restart):
        self._tags = {name: dict(tag) for name, tag in site.tags.items()}
        self._refusal, self._restarted = site.refusal, restart

    def writes(self):
        writes, self._writes = self._writes, []
        return writes

    def read(self, params, **user):
        if self._restarted:
            self._restarted = False
            raise ServiceError(ua.StatusCodes.BadSessionIdInvalid)
        results = super().read(params, **user)
        for k, item in enumerate(params.NodesToRead):
            tag = self._tags.get(item.NodeId.Identifier)
            if tag and item.AttributeId == ua.AttributeIds.Value:
                stamp = datetime.datetime.fromtimestamp(tag["stamp"], datetime.UTC)
                value = ua.Variant(tag["value"], ua.VariantType[tag["type"]])
                status = ua.StatusCode(getattr(ua.StatusCodes, tag["status"]))
                results[k] = ua.DataValue(value, status, stamp, stamp)
        return results

    async def write(self, params, **options):
        if params.NodesToWrite[0].NodeId.NamespaceIndex == 0:
            return await super().write(params, **options)
        if self._refusal:
            raise ServiceError(getattr(ua.StatusCodes, self._refusal))
        for item in params.NodesToWrite:
            self._writes.append((item.NodeId.Identifier, item.Value.Value.Value))
            self._tags[item.NodeId.Identifier]["value"] = item.Value.Value.Value
        return [ua.StatusCode() for _ in params.NodesToWrite]


class NodeServer:
    """A server on node-opcua. It stamps every read, so only a frozen source timestamp stops."""

    def __init__(self, process, site):
        self._process = process
        self.url = f"opc.tcp://127.0.0.1:{self.show(site, True)['port']}"

    def _ask(self, **order):
        print(json.dumps(order), file=self._process.stdin, flush=True)
        answer = next(line for line in self._process.stdout if line.startswith("ANSWER"))
        return json.loads(answer.removeprefix("ANSWER"))

    def show(self, site, restart):
        return self._ask(tags=site.tags, refusal=site.refusal, restart=restart)

    def writes(self):
        return self._ask()["writes"]


async def serve(case, server, site, generator, tags=TAGS):
    stop = asyncio.Event()

    def on_sample(row):
        site.judge(row.decision, server.writes())
        server.show(site, site.advance())
        if site.now == site.end:
            stop.set()

    settings = ServeSettings(url=server.url, tags=tags, heartbeat=node("beat"))
    running = Service(case, settings, write=True).run(
        RandomController(case, generator), stop, on_sample=on_sample
    )
    await asyncio.wait_for(running, SAFETY_SECONDS)


def check(site, caplog):
    assert not site.errors, site.errors[0]
    assert site.faults[-10:] == 10 * [{}] and site.moved > site.end / 4
    assert "login" not in caplog.text


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    async def no_pause(_, seconds):
        assert seconds < 60

    async def next_sample(clock, _):
        clock.sample += 1

    monkeypatch.setattr("jaxrl_mpc.deploy.opcua.service.pause", no_pause)
    monkeypatch.setattr("jaxrl_mpc.deploy.opcua.timing.SampleClock.wait", next_sample)


@pytest.fixture(scope="module")
def python_server():
    with asyncio.Runner() as runner:
        server = runner.run(PythonServer().start(Site(np.random.default_rng(0), KINDS)))
        yield runner, server
        runner.run(server._server.stop())


@pytest.mark.parametrize("seed", range(4))
def test_no_sequence_of_faults_breaks_a_limit_or_passes_for_ok(case, python_server, seed, caplog):
    (runner, server), generator = python_server, np.random.default_rng(seed)
    site = Site(generator, generator.permutation(3 * KINDS).tolist())
    server.show(site, False)
    runner.run(serve(case, server, site, generator))
    check(site, caplog)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scale": 0.2}, "one count is 0.2, which is more than its max_move of 0.1"),
        ({"scale": 1e-4}, "from -32768 to 32767, and the range of b needs 10000 to 60000"),
        ({"scale": 1e-4, "name": node("ya")}, r"\(serve.tags.b.readback\) holds Int16"),
    ],
)
def test_an_integer_tag_that_cannot_hold_its_input_stops_the_start(
    case, python_server, change, message
):
    (runner, server), generator = python_server, np.random.default_rng(0)
    site, tags = Site(generator, KINDS), TAGS | {"b": TAGS["b"] | change, "ya": node("yb")}
    server.show(site, False)
    with pytest.raises(ValueError, match=message):
        runner.run(serve(case, server, site, generator, tags))
    assert not server.writes()


def test_a_setpoint_far_outside_its_limits_is_left_to_the_operator(case, python_server):
    (runner, server), generator = python_server, np.random.default_rng(0)
    site = Site(generator, ["refuse"])
    site.setpoint["a"] = site.tags["a.sp"]["value"] = 0.0
    server.show(site, False)
    runner.run(serve(case, server, site, generator))
    assert not site.errors and not site.moved and site.faults[-1]["a"] == "exceeded"


@pytest.fixture
def node_process(request, tmp_path):
    folder = request.config.cache.mkdir(NODE_OPCUA)
    if not (shutil.which("node") and (npm := shutil.which("npm"))):
        pytest.skip("NOT TESTED: serve against node-opcua. Install Node.js and npm.")
    if not (folder / "installed").exists():
        flags = ["--no-package-lock", "--ignore-scripts", "--no-audit", "--fetch-retries=0"]
        try:
            command = [npm, "install", "--prefix", str(folder), *flags, NODE_OPCUA]
            subprocess.run(command, capture_output=True, timeout=SAFETY_SECONDS, check=True)
        except subprocess.SubprocessError:
            pytest.skip(f"NOT TESTED: serve against node-opcua. npm cannot install {NODE_OPCUA}.")
        (folder / "installed").touch()
    places = {"NODE_PATH": str(folder / "node_modules"), "XDG_CONFIG_HOME": str(tmp_path)}
    command, pipe = ["node", str(Path(__file__).with_name("node_server.js"))], subprocess.PIPE
    with (
        subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=os.environ | places) as p,
        contextlib.ExitStack() as cleanup,
    ):
        cleanup.callback(p.kill)
        yield p


@pytest.mark.slow
def test_the_same_holds_on_a_server_that_shares_no_code_with_the_client(case, node_process, caplog):
    generator = np.random.default_rng(100)
    site = Site(generator, generator.permutation(2 * KINDS).tolist())
    asyncio.run(serve(case, NodeServer(node_process, site), site, generator))
    check(site, caplog)
