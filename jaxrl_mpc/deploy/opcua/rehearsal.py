"""A case's simulated plant as an OPC UA server."""

import asyncio
import hmac
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.uacrypto import der_from_x509
from asyncua.server.server import Server
from asyncua.server.user_managers import UserManager
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from jaxtyping import ArrayLike
from pydantic import SecretStr

from jaxrl_mpc.deploy.opcua.controls import (
    CONTROLS_NAMESPACE,
    REMOTE,
    Event,
    default_controls,
    is_valid,
)
from jaxrl_mpc.deploy.opcua.link import REHEARSAL_NAMESPACE
from jaxrl_mpc.deploy.opcua.security import read_password, rehearsal_identity
from jaxrl_mpc.deploy.opcua.session import OPERATION_LIMITS, standard_node
from jaxrl_mpc.deploy.opcua.strict import Guard, StrictAttributes
from jaxrl_mpc.deploy.opcua.timing import pause
from jaxrl_mpc.deploy.screening import forecast_key
from jaxrl_mpc.deploy.settings import REHEARSAL_PORT, rehearsal_node
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.integration.simulation import (
    noise_size,
    plant_outputs,
    sample_plant,
    settle_plant,
)
from jaxrl_mpc.process.scenarios import evaluation_scenario
from jaxrl_mpc.process.sensors import sampled_outputs

_logger = logging.getLogger(__name__)

_LONGEST_WAIT = 2.0  # seconds that the plant waits for a controller to acknowledge a sample
_FORECAST_LENGTH = 1000  # samples
_UNENCRYPTED = [ua.SecurityPolicyType.NoSecurity]
_ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]


@lru_cache(maxsize=16)
def _compiled(case: Case) -> list[Callable[..., Any]]:
    steps = settle_plant, sample_plant, plant_outputs
    return [jax.jit(partial(step, case)) for step in steps]


def _signal_node(name: str) -> ua.NodeId:
    return ua.NodeId.from_string(rehearsal_node(name))


def _guard_control(name: str, value: Any) -> tuple[Any, int]:
    return value, StatusCodes.Good if is_valid(name, value) else StatusCodes.BadOutOfRange


class _LoginCheck(UserManager):
    """Admits only the given client certificate and the given user. Either may be left open."""

    def __init__(self, certificate: bytes | None, user: str | None) -> None:
        self._certificate, self._user = certificate, user
        self._password = read_password() if user else SecretStr("")

    def get_user(
        self,
        iserver: Any,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        if self._certificate and certificate != self._certificate:
            return None
        password_matches = hmac.compare_digest(
            (password or "").encode(), self._password.get_secret_value().encode()
        )
        return (
            User(UserRole.User)
            if not self._user or (username == self._user and password_matches)
            else None
        )


class RehearsalPlant:
    """Serves a case's simulated plant, `speed` times faster than real time.

    The scenario is played forward and backward without end. With a folder of `certificates`, the
    server accepts only encrypted sessions from the client `client.der`. Any client may set the
    plant's controls. So do the `events`, to which more may be added while the plant runs.
    """

    def __init__(
        self,
        case: Case,
        *,
        host: str = "127.0.0.1",
        port: int = REHEARSAL_PORT,
        speed: float = 1.0,
        seed: int = 0,
        scenario: ArrayLike | None = None,
        certificates: Path | None = None,
        user: str | None = None,
        events: Sequence[Event] = (),
    ) -> None:
        if not 0 < speed < math.inf:
            raise ValueError(f"the speed must be a positive number, not {speed}")
        if "heartbeat" in [s.name for s in (*case.inputs, *case.disturbances, *case.outputs)]:
            raise ValueError(f"{case.name}: no signal may be named 'heartbeat' on this server")
        _ = case.truth  # This raises if the case has no simulated plant.
        self._case, self._speed, self._user = case, speed, user
        scenario = evaluation_scenario(case, scenario)
        self._scenario, self._seed = np.vstack([scenario, scenario[::-1]]), seed
        self._address = f"[{host}]" if ":" in host else host, port
        self._identity = certificates and rehearsal_identity(certificates, "server")
        client = certificates and rehearsal_identity(certificates, "client").certificate
        self._server = Server(user_manager=_LoginCheck(client and der_from_x509(client), user))
        self._attributes = StrictAttributes(self._server.iserver.aspace)
        self._counter = self._acknowledged = ua.NodeId()
        self._controls: dict[str, ua.NodeId] = {}
        self.events = list(events)
        self.inputs = case.start_inputs

    async def run(self, stop: asyncio.Event, on_ready: Callable[[str], None]) -> None:
        """Serve until `stop` is set. `on_ready` receives the URL."""
        await self._build()
        samples = self._simulate()
        await self._advance(0, samples)
        host, port = self._address
        try:
            await self._server.start()
        except OSError as error:
            raise ValueError(f"cannot listen on {host}:{port}: {error.strerror or error}") from None
        try:
            assert self._server.bserver is not None
            on_ready(f"opc.tcp://{host}:{self._server.bserver.port}")
            await self._keep_time(samples, stop)
        finally:
            await self._server.stop()

    async def _build(self) -> None:
        case, server = self._case, self._server
        await server.init()
        server.set_endpoint("opc.tcp://{}:{}".format(*self._address))
        server.set_server_name(f"jaxrl-mpc rehearsal: {case.name}")
        token = ua.UserNameIdentityToken if self._user else ua.AnonymousIdentityToken
        server.set_identity_tokens([token])
        server.set_security_policy(_ENCRYPTED if self._identity else _UNENCRYPTED)
        if self._identity:
            await server.set_application_uri(self._identity.uri)
            await server.load_certificate(der_from_x509(self._identity.certificate))
            await server.load_private_key(self._identity.key_bytes)

        signals = await server.register_namespace("urn:jaxrl-mpc:rehearsal:signals")
        clock = await server.register_namespace(REHEARSAL_NAMESPACE)
        controls = await server.register_namespace(CONTROLS_NAMESPACE)
        plant = await server.nodes.objects.add_object(signals, "Plant")

        async def add(
            node: str, value: Any, unit: str = "", guard: Guard | None = None
        ) -> ua.NodeId:
            node_id = ua.NodeId.from_string(node)
            name = ua.QualifiedName(str(node_id.Identifier), node_id.NamespaceIndex)
            abstract = standard_node(ObjectIds.Integer) if type(value) is int else None
            variable = await plant.add_variable(node_id, name, value, datatype=abstract)
            if isinstance(value, list):
                await variable.write_value_rank(ua.ValueRank.OneDimension)
                any_length = ua.DataValue(ua.Variant([0], ua.VariantType.UInt32))
                await variable.write_attribute(AttributeIds.ArrayDimensions, any_length)
            await variable.set_writable(guard is not None)
            description = ua.DataValue(ua.Variant(ua.LocalizedText(unit)))
            await variable.write_attribute(AttributeIds.Description, description)
            if guard:
                self._attributes.guards[node_id] = guard
            return node_id

        for signal in case.inputs:
            name, start = signal.name, float(signal.start)
            await add(rehearsal_node(name), start, signal.unit, partial(self._guard, name))
            readback = f"{name}.readback"
            self._controls[readback] = await add(f"ns={controls};s={readback}", start, signal.unit)
        for signal in (*case.disturbances, *case.outputs):
            await add(rehearsal_node(signal.name), 0.0, signal.unit)
        for signal in (signal for signal in case.disturbances if signal.forecast):
            await add(rehearsal_node(forecast_key(signal.name)), [0.0], signal.unit)
        await add(rehearsal_node("heartbeat"), 0, guard=partial(self._guard, "heartbeat"))
        for name, value in default_controls(case).items():
            guard = partial(_guard_control, name)
            self._controls[name] = await add(f"ns={controls};s={name}", value, guard=guard)
        await add(f"ns={clock};s=speed", float(self._speed))
        self._counter = await add(f"ns={clock};s=sample", 0)
        self._acknowledged = await add(
            f"ns={clock};s=answered", -1, guard=lambda n: (n, StatusCodes.Good)
        )
        server.iserver.attribute_service = self._attributes

    def _value(self, name: str) -> Any:
        return self._attributes.value(_signal_node(name))

    def _control(self, name: str) -> Any:
        return self._attributes.value(self._controls[name])

    def _guard(self, name: str, value: Any) -> tuple[Any, int]:
        """Refuse or clamp a write to a setpoint or to the heartbeat, as the controls say."""
        if self._control(f"{name}.refuse"):
            return value, StatusCodes.BadNotWritable
        if not math.isfinite(value):
            return value, StatusCodes.BadOutOfRange
        held = value if name == "heartbeat" else self._clamped(name, value)
        return held, StatusCodes.Good if held == value else StatusCodes.GoodClamped

    def _clamped(self, name: str, value: float) -> float:
        return min(max(value, self._control(f"{name}.low")), self._control(f"{name}.high"))

    async def _advance(self, number: int, samples: Iterator[np.ndarray]) -> None:
        """Simulate the sample that ends at `number`, apply the events that are due, and publish."""
        attributes, limits = self._attributes, self._case.input_limits
        wanted = []
        for name in (signal.name for signal in self._case.inputs):
            setpoint = self._clamped(name, self._value(name))
            await attributes.store(_signal_node(name), setpoint)
            if self._control("enable") and self._control(f"{name}.mode") == REMOTE:
                # The manual value tracks the setpoint, so that a switch to manual is bumpless.
                await attributes.store(self._controls[f"{name}.manual"], setpoint)
            wanted.append(self._control(f"{name}.manual"))
        # The simulated actuators saturate at the inputs' limits.
        self.inputs = np.clip(wanted, limits.lower, limits.upper)
        values = next(samples)

        due = [event for event in self.events if event.sample <= number]
        self.events[:] = [event for event in self.events if event.sample > number]
        for event in due:
            await attributes.store(self._controls[event.name], event.value)
            _logger.info("sample %d: %s is %s", number, event.name, event.value)
        attributes.clock_offset = self._control("clock_offset")
        attributes.source_clock_offset = self._control("source_clock_offset")
        for limit in OPERATION_LIMITS.values():
            await attributes.store(standard_node(limit), self._control("max_nodes"))
        await self._publish(number, values)

    def _simulate(self) -> Iterator[np.ndarray]:
        """For each sample, yield the disturbances from now on and the outputs just measured."""
        case = self._case
        (settle, advance, outputs), generator = _compiled(case), np.random.default_rng(self._seed)
        rows = itertools.cycle(self._scenario)
        d = self._scenario[0]
        state = settle(case.start_inputs, d)
        # An analyser's tag shows the steady-state value until its first report.
        held = outputs(state, case.start_inputs, d) if sampled_outputs(case).any() else np.nan
        for next_d in rows:
            u = self.inputs
            sample = advance(state, u, d, generator.standard_normal(noise_size(case)))
            if not np.isfinite(sample.state).all():
                raise ValueError(f"{case.name}: the plant could not be simulated at the inputs {u}")
            state, d = sample.state, next_d
            held = np.where(np.isnan(sample.measured), held, sample.measured)
            yield np.concatenate([d, held])

    async def _publish(self, number: int, values: np.ndarray) -> None:
        case, attributes = self._case, self._attributes
        for signal, value in zip(case.inputs, self.inputs.tolist(), strict=True):
            await attributes.store(self._controls[f"{signal.name}.readback"], value)
        attributes.unconfirmed.clear()
        for signal, value in zip((*case.disturbances, *case.outputs), values.tolist(), strict=True):
            period = max(round(self._control(f"{signal.name}.every") / case.sample_time), 1)
            await self._report(signal.name, value, due=number % period == 0)
        rows = self._scenario[(number + 1 + np.arange(_FORECAST_LENGTH)) % len(self._scenario)]
        for signal, ahead in zip(case.disturbances, rows.T, strict=True):
            if signal.forecast:
                await self._report(forecast_key(signal.name), ahead.tolist(), due=True)
        await attributes.store(self._counter, number)

    async def _report(self, name: str, value: Any, due: bool) -> None:
        if self._control(f"{name}.lost"):
            self._attributes.unconfirmed.add(_signal_node(name))
        elif due:
            await self._attributes.store(_signal_node(name), value)

    async def _keep_time(self, samples: Iterator[np.ndarray], stop: asyncio.Event) -> None:
        """Advance the plant once per period, and log when the heartbeat starts or stops."""
        period, due = self._case.sample_time / self._speed, time.monotonic()
        beat, beating = self._value("heartbeat"), False
        acknowledged, acknowledging = self._attributes.value(self._acknowledged), False
        for number in itertools.count():
            due = max(due + period, time.monotonic())
            await pause(stop, due - time.monotonic())
            # At a high speed the plant would otherwise outrun its controller.
            acknowledging = (
                acknowledging or self._attributes.value(self._acknowledged) != acknowledged
            )
            while (
                acknowledging
                and self._attributes.value(self._acknowledged) != number
                and not stop.is_set()
            ):
                if time.monotonic() > due + _LONGEST_WAIT:
                    break
                await asyncio.sleep(0.002)
            if stop.is_set():
                return
            acknowledging = self._attributes.value(self._acknowledged) != acknowledged
            if beating != (self._value("heartbeat") != beat):
                beating = not beating
                _logger.info("the heartbeat has %s", "started" if beating else "stopped")
            beat, acknowledged = (
                self._value("heartbeat"),
                self._attributes.value(self._acknowledged),
            )
            await self._advance(number + 1, samples)
