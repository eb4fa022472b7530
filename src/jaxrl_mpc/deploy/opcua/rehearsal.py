"""A case's simulated plant as an OPC UA server."""

import asyncio
import datetime
import functools
import hmac
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.server import Server
from asyncua.server.user_managers import UserManager
from asyncua.ua.attribute_ids import AttributeIds
from jaxtyping import ArrayLike
from pydantic import SecretStr

from jaxrl_mpc.deploy.opcua.link import REHEARSAL_NAMESPACE
from jaxrl_mpc.deploy.opcua.security import certificate_bytes, read_password, rehearsal_identity
from jaxrl_mpc.deploy.opcua.timing import pause
from jaxrl_mpc.deploy.settings import REHEARSAL_PORT, rehearsal_node
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.scenarios import evaluation_scenario
from jaxrl_mpc.process.simulation import noise_size, sample_plant, settle_plant

_logger = logging.getLogger(__name__)

_PATIENCE = 2.0  # seconds that the plant waits for a controller that has been answering
_ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]


@functools.lru_cache(maxsize=16)
def _compiled(case: Case) -> list[Callable[..., Any]]:
    return [jax.jit(functools.partial(step, case)) for step in (settle_plant, sample_plant)]


class _Doorkeeper(UserManager):
    """Admits the one known client certificate and the one login, as far as they are set."""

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
        right = hmac.compare_digest(
            (password or "").encode(), self._password.get_secret_value().encode()
        )
        return User(UserRole.User) if not self._user or (username == self._user and right) else None


class RehearsalPlant:
    """Runs the scenario forward and backward without end, `speed` times faster than real time.

    With a folder of `certificates` it accepts only encrypted sessions with `client.der`.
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
    ) -> None:
        if not 0 < speed < math.inf:
            raise ValueError(f"the speed must be a positive number, not {speed}")
        if "heartbeat" in [s.name for s in (*case.inputs, *case.disturbances, *case.outputs)]:
            raise ValueError(f"{case.name}: the server keeps the name 'heartbeat' for itself")
        _ = case.truth
        self._case, self._speed, self._user = case, speed, user
        self._scenario, self._seed = evaluation_scenario(case, scenario), seed
        self._address = f"[{host}]" if ":" in host else host, port
        self._identity = certificates and rehearsal_identity(certificates, "server")
        client = certificates and rehearsal_identity(certificates, "client").certificate
        self._server = Server(user_manager=_Doorkeeper(client and certificate_bytes(client), user))
        self._counter = self._answered = ua.NodeId()

    async def run(self, stop: asyncio.Event, on_ready: Callable[[str], None]) -> None:
        """Serve until `stop` is set. `on_ready` receives the URL."""
        await self._build()
        samples = self._simulate()
        await self._publish(0, next(samples))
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
        server.set_identity_tokens(
            [ua.UserNameIdentityToken if self._user else ua.AnonymousIdentityToken]
        )
        server.set_security_policy(
            _ENCRYPTED if self._identity else [ua.SecurityPolicyType.NoSecurity]
        )
        if self._identity:
            await server.set_application_uri(self._identity.uri)
            await server.load_certificate(certificate_bytes(self._identity.certificate))
            await server.load_private_key(self._identity.key_bytes)

        signals = await server.register_namespace("urn:jaxrl-mpc:rehearsal:signals")
        clock = await server.register_namespace(REHEARSAL_NAMESPACE)
        plant = await server.nodes.objects.add_object(signals, "Plant")

        async def add(node: str, value: ua.Variant, unit: str = "", writable: bool = False) -> None:
            node_id = ua.NodeId.from_string(node)
            name = ua.QualifiedName(str(node_id.Identifier), node_id.NamespaceIndex)
            variable = await plant.add_variable(node_id, name, value)
            await variable.set_writable(writable)
            description = ua.DataValue(ua.Variant(ua.LocalizedText(unit)))
            await variable.write_attribute(AttributeIds.Description, description)

        for signal in case.inputs:
            await add(
                rehearsal_node(signal.name), ua.Variant(float(signal.start)), signal.unit, True
            )
        for signal in (*case.disturbances, *case.outputs):
            await add(rehearsal_node(signal.name), ua.Variant(0.0), signal.unit)
        await add(rehearsal_node("heartbeat"), ua.Variant(0, ua.VariantType.Int32), writable=True)
        await add(f"ns={clock};s=speed", ua.Variant(float(self._speed)))
        await add(f"ns={clock};s=sample", ua.Variant(0))
        await add(f"ns={clock};s=answered", ua.Variant(-1), writable=True)
        self._counter = ua.NodeId.from_string(f"ns={clock};s=sample")
        self._answered = ua.NodeId.from_string(f"ns={clock};s=answered")

    def _value(self, node: str | ua.NodeId) -> Any:
        node = ua.NodeId.from_string(rehearsal_node(node)) if isinstance(node, str) else node
        held = self._server.read_attribute_value(node).Value
        return held and held.Value

    def _simulate(self) -> Iterator[np.ndarray]:
        """The disturbances from now on and the outputs just before, sample after sample."""
        case, limits = self._case, self._case.input_limits
        (settle, advance), generator = _compiled(case), np.random.default_rng(self._seed)
        rows = itertools.cycle([*self._scenario, *self._scenario[::-1]])
        u, d = case.start_inputs, self._scenario[0]
        state = settle(u, d)
        for next_d in rows:
            sample = advance(state, u, d, generator.standard_normal(noise_size(case)))
            if not np.isfinite(sample.state).all():
                raise ValueError(f"{case.name}: the plant could not be simulated at the inputs {u}")
            state, d = sample.state, next_d
            yield np.concatenate([d, sample.measured])
            # Like real actuators, these stop at their ends and ignore nonsense.
            written = np.array([self._value(signal.name) for signal in case.inputs], float)
            u = np.where(np.isnan(written), u, np.clip(written, limits.lower, limits.upper))

    async def _publish(self, number: int, values: np.ndarray) -> None:
        now: Any = datetime.datetime.now(datetime.UTC)
        signals = (*self._case.disturbances, *self._case.outputs)
        nodes = [ua.NodeId.from_string(rehearsal_node(signal.name)) for signal in signals]
        for node, value in zip([*nodes, self._counter], [*values.tolist(), number], strict=True):
            data = ua.DataValue(ua.Variant(value), SourceTimestamp=now, ServerTimestamp=now)
            await self._server.write_attribute_value(node, data)

    async def _keep_time(self, samples: Iterator[np.ndarray], stop: asyncio.Event) -> None:
        period, due = self._case.sample_time / self._speed, time.monotonic()
        beat, beating = self._value("heartbeat"), False
        answered, answering = self._value(self._answered), False
        for number in itertools.count():
            due = max(due + period, time.monotonic())
            await pause(stop, due - time.monotonic())
            # At a high speed the plant would otherwise outrun its controller.
            while answering and self._value(self._answered) != number and not stop.is_set():
                if time.monotonic() > due + _PATIENCE:
                    break
                await asyncio.sleep(0.002)
            if stop.is_set():
                return
            answering = self._value(self._answered) != answered
            if beating != (self._value("heartbeat") != beat):
                beating = not beating
                _logger.info("the heartbeat has %s", "started" if beating else "stopped")
            beat, answered = self._value("heartbeat"), self._value(self._answered)
            await self._publish(number + 1, next(samples))
