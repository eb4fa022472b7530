"""One session with a plant's OPC UA server: reading samples and writing inputs."""

import contextlib
import datetime
import math
from collections.abc import AsyncIterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from jaxrl_mpc.deploy.opcua.security import Credentials
from jaxrl_mpc.deploy.opcua.tags import Channel, Node, TagMap
from jaxrl_mpc.deploy.rounding import Inputs, round_inside
from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.signals import Input, Output

REHEARSAL_NAMESPACE = "urn:jaxrl-mpc:rehearsal:clock"

_SERVER_TIME = ua.NodeId(ua.Int32(ObjectIds.Server_ServerStatus_CurrentTime))
_SESSION_MILLISECONDS = 60_000  # Servers allow few sessions, so a lost one should end soon.
_Type = ua.VariantType
_NUMBER_TYPES: dict[ua.VariantType, Any] = {
    _Type.Double: np.float64,
    _Type.Float: np.float32,
    _Type.SByte: np.int8,
    _Type.Byte: np.uint8,
    _Type.Int16: np.int16,
    _Type.UInt16: np.uint16,
    _Type.Int32: np.int32,
    _Type.UInt32: np.uint32,
    _Type.Int64: np.int64,
    _Type.UInt64: np.uint64,
}


class Sample(NamedTuple):
    """By signal name, in the case's units. A value whose quality is not good is NaN."""

    values: dict[str, float]
    ages: dict[str, float]
    bad_quality: set[str]


class _Target(NamedTuple):
    node: Node
    type: ua.VariantType


@contextlib.asynccontextmanager
async def connect(
    case: Case, settings: ServeSettings, tags: TagMap, credentials: Credentials, write: bool
) -> AsyncIterator["Link"]:
    client = Client(settings.url, settings.timeout, watchdog_intervall=settings.timeout)
    client.name = client.description = "jaxrl-mpc"
    client.session_timeout = _SESSION_MILLISECONDS
    await credentials.apply(client)
    async with client:
        link = Link(client, case, tags)
        await link.find_nodes(write)
        yield link


class Link:
    """Raises `ValueError` if the tags do not fit the server."""

    def __init__(self, client: Client, case: Case, tags: TagMap) -> None:
        self._client, self._case, self._tags = client, case, tags
        self._sources: list[ua.NodeId] = []
        self._setpoints: list[_Target] = []
        self._heartbeat: _Target | None = None
        self._clock_namespace: int | None = None
        self._sample_number = 0
        self.speed = 1.0

    @property
    def rehearsal(self) -> bool:
        return self._clock_namespace is not None

    async def find_nodes(self, write: bool) -> None:
        namespaces, channels = await self._client.get_namespace_array(), self._tags.channels
        sources = [channel.source.resolved(namespaces) for channel in channels if channel.source]
        await self._attribute(sources, AttributeIds.DataType)
        self._sources = [node.id for node in sources]
        if write:
            self._setpoints = [
                await self._target(channel.setpoint.resolved(namespaces), _NUMBER_TYPES)
                for channel in channels
                if channel.setpoint
            ]
            if heartbeat := self._tags.heartbeat:
                types = [*_NUMBER_TYPES, _Type.Boolean]
                self._heartbeat = await self._target(heartbeat.resolved(namespaces), types)
        if REHEARSAL_NAMESPACE in namespaces:
            self._clock_namespace = namespaces.index(REHEARSAL_NAMESPACE)
            self.speed = await self._clock("speed").read_value()

    def _clock(self, name: str) -> Any:
        return self._client.get_node(f"ns={self._clock_namespace};s={name}")

    async def _attribute(self, nodes: Sequence[Node], attribute: AttributeIds) -> list[Any]:
        found = await self._client.uaclient.read_attributes([n.id for n in nodes], attribute)
        for node, data in zip(nodes, found, strict=True):
            if not _is_good(data):
                raise ValueError(f"the server has no variable {node}")
        return [_content(data) for data in found]

    async def _target(self, node: Node, types: Any) -> _Target:
        (access,) = await self._attribute([node], AttributeIds.UserAccessLevel)
        if not access >> ua.AccessLevel.CurrentWrite & 1:
            raise ValueError(f"the server does not let this user write {node}")
        kind = await self._client.get_node(node.id).read_data_type_as_variant_type()
        kind = _Type.Double if kind == _Type.Variant else kind
        if kind not in types:
            raise ValueError(f"{node} holds a {kind.name}, not a number")
        return _Target(node, kind)

    async def sample_number(self) -> int:
        """How many samples the rehearsal plant has run."""
        self._sample_number = await self._clock("sample").read_value()
        return self._sample_number

    async def answer(self) -> None:
        """Tell a rehearsal plant that the inputs for its latest sample are written."""
        if self.rehearsal:
            await self._clock("answered").write_value(self._sample_number)

    async def read(self) -> Sample:
        """All signals in one request."""
        clock, *found = await self._client.uaclient.read_attributes(
            [_SERVER_TIME, *self._sources], AttributeIds.Value
        )
        # Ages go by the server's clock, from which ours may differ.
        now = _content(clock) or datetime.datetime.now(datetime.UTC)
        sample, remaining = Sample({}, {}, set()), iter(found)
        for channel in self._tags.channels:
            name, value = channel.signal.name, channel.tag.constant
            if channel.source:
                data = next(remaining)
                value = _content(data)
                sample.ages[name] = self.speed * _age(channel, data, now)
                if not _is_good(data):
                    sample.bad_quality.add(name)
            number = float(value) if isinstance(value, int | float) else math.nan
            sample.values[name] = channel.conversion.to_signal(number)
        return sample

    async def write(self, inputs: Inputs, present: Inputs) -> Inputs:
        """Replace the `present` inputs, and return the new ones as their tags hold them."""
        channels = self._tags.channels[: len(inputs)]
        pairs = list(zip(channels, self._setpoints, strict=True))

        def in_tags(values: Inputs) -> list[Any]:
            return [
                _as_type(channel.conversion.to_tag(value), target.type)
                for (channel, target), value in zip(pairs, values.tolist(), strict=True)
            ]

        def rounded(values: Inputs) -> Inputs:
            held = zip(channels, in_tags(values), strict=True)
            return np.array([channel.conversion.to_signal(value) for channel, value in held])

        limits = self._case.input_limits
        inputs = round_inside(limits, inputs, rounded)
        # Moves that free room go first, so that a write which fails breaks no shared limit.
        frees_room = np.all(limits.matrix * (inputs - present) <= 0, axis=0)
        values = in_tags(inputs)
        for turn in (np.flatnonzero(frees_room), np.flatnonzero(~frees_room)):
            if len(turn):
                await self._write([self._setpoints[i] for i in turn], [values[i] for i in turn])
        return inputs

    async def beat(self, count: int) -> None:
        """Write the heartbeat: a count that fits a 16-bit or an 8-bit register, or a toggle."""
        if (target := self._heartbeat) is None:
            return
        if target.type == _Type.Boolean:
            await self._write([target], [count % 2 == 1])
        else:
            period = 2**7 if target.type in (_Type.Byte, _Type.SByte) else 2**15
            await self._write([target], [_as_type(count % period, target.type)])

    async def _write(self, targets: Sequence[_Target], values: Sequence[Any]) -> None:
        # Without timestamps, which many servers refuse.
        data = [ua.DataValue(ua.Variant(x, t.type)) for t, x in zip(targets, values, strict=True)]
        codes = await self._client.uaclient.write_attributes([t.node.id for t in targets], data)
        for target, code in zip(targets, codes, strict=True):
            if not code.is_good():
                raise WriteRefused(f"the server refused to write {target.node}: {code.name}")


class WriteRefused(Exception):
    """The session is fine, but a value was not taken."""


def _is_good(data: ua.DataValue) -> bool:
    return data.StatusCode is None or data.StatusCode.is_good()


def _content(data: ua.DataValue) -> Any:
    return data.Value.Value if data.Value is not None and _is_good(data) else None


def _age(channel: Channel, data: ua.DataValue, now: datetime.datetime) -> float:
    """A source's timestamp marks the last change, which only a noisy output has all the time."""
    if isinstance(channel.signal, Input) or not channel.tag.check_age:
        return 0.0
    stamps = [t for t in (data.SourceTimestamp, data.ServerTimestamp) if t and t.year > 1601]
    if not stamps:
        return 0.0
    return (
        now - (stamps[0] if isinstance(channel.signal, Output) else max(stamps))
    ).total_seconds()


def _as_type(value: float, kind: ua.VariantType) -> float | int:
    number_type = _NUMBER_TYPES[kind]
    if issubclass(number_type, np.floating):
        return float(number_type(value))
    span = np.iinfo(number_type)
    return min(max(round(value), span.min), span.max)
