"""One session with a plant's OPC UA server, in the case's signals and units."""

import asyncio
import contextlib
import datetime
import math
from collections.abc import AsyncIterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from jaxrl_mpc.deploy.opcua.freshness import Freshness
from jaxrl_mpc.deploy.opcua.loop_tags import LoopTags
from jaxrl_mpc.deploy.opcua.security import Credentials
from jaxrl_mpc.deploy.opcua.session import (
    NUMBERS,
    Session,
    Variable,
    content,
    is_good,
    standard_node,
)
from jaxrl_mpc.deploy.opcua.tags import Channel, Node, Switch, TagMap
from jaxrl_mpc.deploy.rounding import Inputs, round_inside
from jaxrl_mpc.deploy.screening import Fault
from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.signals import Disturbance, Input, Output

REHEARSAL_NAMESPACE = "urn:jaxrl-mpc:rehearsal:clock"
SERVER_TIME = standard_node(ObjectIds.Server_ServerStatus_CurrentTime)

_SESSION_MILLISECONDS = 60_000  # Servers allow few sessions, so a lost one should end soon.
_SECOND_LOOK = 1.0  # seconds
_ARRIVING = -2  # as an answer, makes a rehearsal plant wait from the first sample on
_LOGIN_ERRORS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
_Type = ua.VariantType


class LoginRefused(ValueError):
    """The server did not let a session begin."""


class Consent(NamedTuple):
    """Whether the operator has enabled the controller, and why each loop is withheld, if it is.

    A switch that is `stale` or of `bad_quality` withholds too. `doubt` says so of the controller's.
    """

    enabled: bool
    withheld: list[Fault | None]
    doubt: Fault | None = None


class Sample(NamedTuple):
    """By signal name, in the case's units. A value whose quality is not good is NaN."""

    values: dict[str, float]
    ages: dict[str, float]
    bad_quality: set[str]
    not_due: set[str]
    """Outputs that are between two reports."""
    setpoints: list[float]
    """NaN if stale, too."""
    consent: Consent
    forecasts: Mapping[str, list[float] | float | Fault] = MappingProxyType({})
    """What each forecast's node holds, or why that cannot be used. A constant has a number."""


@contextlib.asynccontextmanager
async def connect(
    case: Case,
    settings: ServeSettings,
    tags: TagMap,
    credentials: Credentials,
    loop_tags: LoopTags,
    write: bool,
) -> AsyncIterator["Link"]:
    client = Client(settings.url, settings.timeout, watchdog_intervall=settings.timeout)
    client.name = client.description = "jaxrl-mpc"
    client.session_timeout = _SESSION_MILLISECONDS
    await credentials.apply(client)
    async with contextlib.AsyncExitStack() as cleanup:
        try:
            await cleanup.enter_async_context(client)
        except ua.UaStatusCodeError as error:
            if (name := type(error).__name__) not in _LOGIN_ERRORS:
                raise
            raise LoginRefused(
                f"the server refused the login ({name}); check the user, password and certificate"
            ) from None
        link = Link(Session(client), case, settings, tags, loop_tags)
        await link.find_nodes(write)
        await link.first_look()
        if write:
            await link.answer()
        yield link


class Link:
    """Raises `ValueError` if the tags do not fit the server."""

    def __init__(
        self, session: Session, case: Case, settings: ServeSettings, tags: TagMap, loops: LoopTags
    ) -> None:
        self._session, self._case, self._tags, self._loop_tags = session, case, tags, loops
        self._max_age = settings.faults.oldest(case.sample_time)
        self._freshness = {
            signal.name: Freshness(
                self._max_age,
                tag.every,
                noisy=isinstance(signal, Output) and signal.name not in settings.faults.may_repeat,
            )
            for signal, tag in ((channel.signal, channel.tag) for channel in tags.channels)
            if not isinstance(signal, Input)
        }
        self._forecast_freshness = {
            c.signal.name: Freshness(self._max_age, None, noisy=False)
            for c in tags.channels
            if c.forecast
        }
        self._setpoints: list[Variable] = []
        self._heartbeat: Variable | None = None
        self._clock_namespace: int | None = None
        self._sample_number, self._time = _ARRIVING, 0.0
        self.speed = 1.0

    @property
    def rehearsal(self) -> bool:
        return self._clock_namespace is not None

    async def find_nodes(self, write: bool) -> None:
        session = self._session
        await session.read_limits()
        namespaces = await session.client.get_namespace_array()
        self._tags = tags = self._tags.resolved(namespaces)
        await session.attribute(tags.sources, AttributeIds.DataType)
        for switch in tags.switches:
            switch.check_type((await session.variable(switch.node)).type, [*NUMBERS])
        if write:
            self._setpoints = [await session.writable(n, [*NUMBERS]) for n in tags.setpoints]
            await self._check_types()
            if tags.heartbeat:
                self._heartbeat = await session.writable(tags.heartbeat, [*NUMBERS, _Type.Boolean])
        if REHEARSAL_NAMESPACE in namespaces:
            self._clock_namespace = namespaces.index(REHEARSAL_NAMESPACE)
            self.speed = await self._clock("speed").read_value()

    async def _check_types(self) -> None:
        for channel, setpoint in zip(self._tags.channels, self._setpoints, strict=False):
            assert channel.source is not None
            for variable in (setpoint, await self._session.variable(channel.source)):
                kind, written = variable.type, variable is setpoint
                if kind in NUMBERS and (problem := channel.misfit(kind, NUMBERS[kind], written)):
                    raise ValueError(f"{variable.node} {problem}; change its type or its scale")
            held = setpoint.held_type
            if held in NUMBERS and channel.misfit(held, NUMBERS[held], True):
                setpoint.held_type = setpoint.type  # It is no type to fall back on.
        round_inside(self._case.input_limits, self._case.start_inputs, self.rounded)

    async def first_look(self) -> None:
        """A timestamp that looks old may come from a clock that is off. Give it time to move."""
        if max((await self.read(0)).ages.values(), default=0.0) > self._max_age:
            await asyncio.sleep(min(self._case.sample_time / self.speed, _SECOND_LOOK))

    def _clock(self, name: str) -> Any:
        return self._session.client.get_node(f"ns={self._clock_namespace};s={name}")

    async def sample_number(self) -> int:
        """How many samples the rehearsal plant has run."""
        self._sample_number = await self._clock("sample").read_value()
        return self._sample_number

    async def answer(self) -> None:
        """Tell a rehearsal plant that its latest sample has been dealt with."""
        if self.rehearsal:
            await self._clock("answered").write_value(self._sample_number)

    async def _read(self, nodes: Sequence[Node], *more: ua.NodeId) -> dict[ua.NodeId, ua.DataValue]:
        ids = list(dict.fromkeys([*(node.id for node in nodes), *more]))
        return dict(zip(ids, await self._session.read(ids), strict=True))

    async def read(self, elapsed: int) -> Sample:
        """All signals, `elapsed` samples after the last time."""
        tags, self._time = self._tags, self._time + elapsed * self._case.sample_time
        nodes = [
            *tags.sources,
            *(v.node for v in self._setpoints),
            *(s.node for s in tags.switches),
        ]
        found = await self._read(nodes, SERVER_TIME)
        clock = content(found[SERVER_TIME]) or datetime.datetime.now(datetime.UTC)
        self._loop_tags.take(tags, found, elapsed)
        sample = Sample({}, {}, set(), set(), self._held(found), self._consent(found))
        for channel in tags.channels:
            name, data = channel.signal.name, channel.source and found[channel.source.id]
            value = _number(channel, channel.tag.constant if data is None else content(data))
            sample.values[name] = value
            if channel.source in self._loop_tags.stale:
                sample.ages[name] = self._loop_tags.stale[channel.source]
            if data is not None and not is_good(data):
                sample.bad_quality.add(name)
            if data is not None and name in self._freshness and not math.isnan(value):
                stamps = data.SourceTimestamp, data.ServerTimestamp
                verdict = self._freshness[name].judge(value, *stamps, clock, self._time)
                sample.ages[name] = age = verdict.overdue if channel.tag.check_age else 0.0
                if isinstance(channel.signal, Output) and not verdict.news and age <= self._max_age:
                    sample.not_due.add(name)
        forecasts = {
            c.signal.name: self._forecast(c, found, clock)
            for c in tags.channels
            if isinstance(c.signal, Disturbance) and c.signal.forecast
        }
        return sample._replace(forecasts=forecasts)

    def _forecast(
        self, channel: Channel, found: Mapping[ua.NodeId, ua.DataValue], clock: datetime.datetime
    ) -> list[float] | float | Fault:
        if channel.forecast is None:
            return _number(channel, channel.tag.constant)
        if not is_good(data := found[channel.forecast.id]):
            return Fault.BAD_QUALITY
        if (held := content(data)) is None:
            return Fault.MISSING
        values = [_number(channel, x) for x in (held if isinstance(held, list) else [held])]
        stamps = data.SourceTimestamp, data.ServerTimestamp
        freshness = self._forecast_freshness[channel.signal.name]
        age = freshness.judge(repr(values), *stamps, clock, self._time).overdue
        return Fault.STALE if channel.tag.check_age and age > self._max_age else values

    async def read_consent(self) -> Consent:
        return self._consent(await self._read([switch.node for switch in self._tags.switches]))

    async def read_setpoints(self) -> list[float]:
        return self._held(await self._read(self._tags.setpoints))

    def _held(self, found: Mapping[ua.NodeId, ua.DataValue]) -> list[float]:
        pairs = zip(self._tags.channels, self._setpoints, strict=False)
        stale = self._loop_tags.stale
        return [
            _number(c, None if v.node in stale else content(found[v.node.id])) for c, v in pairs
        ]

    def _consent(self, found: Mapping[ua.NodeId, ua.DataValue]) -> Consent:
        def against(switch: Switch | None) -> Fault | None:
            if switch is None:
                return None
            if (value := content(found[switch.node.id])) is None:
                return Fault.BAD_QUALITY
            if switch.node in self._loop_tags.stale:
                return Fault.STALE
            return (
                None if switch.is_on(value) else Fault.MANUAL if switch.is_mode else Fault.DISABLED
            )

        off, inputs = against(self._tags.enable), self._tags.channels[: len(self._case.inputs)]
        withheld = [off or against(channel.enable) or against(channel.mode) for channel in inputs]
        return Consent(not off, withheld, None if off is Fault.DISABLED else off)

    @property
    def steps(self) -> list[float]:
        """What one count of each setpoint's node is worth; zero in floating point."""
        pairs = zip(self._tags.channels, self._setpoints, strict=False)
        return [abs(c.conversion.scale) * isinstance(v.nearest(0), int) for c, v in pairs]

    def rounded(self, inputs: Inputs) -> Inputs:
        """The inputs as their setpoints' nodes would hold them."""
        triples = zip(self._tags.channels, self._setpoints, inputs.tolist(), strict=False)
        return np.array(
            [c.conversion.to_signal(v.nearest(c.conversion.to_tag(u))) for c, v, u in triples]
        )

    async def write(self, inputs: Mapping[int, float]) -> dict[int, ua.StatusCode]:
        """Write setpoints, by the index of their input."""
        channels = self._tags.channels
        values = [(self._setpoints[i], channels[i].conversion.to_tag(u)) for i, u in inputs.items()]
        codes = await self._session.write(values)
        for (variable, value), code in zip(values, codes, strict=True):
            if code.is_good():
                # What a clamp has stored is not known.
                stored = variable.nearest(value) if code.name == "Good" else None
                self._loop_tags.wrote(variable.node, stored)
        return dict(zip(inputs, codes, strict=True))

    async def beat(self, count: int) -> ua.StatusCode:
        """Write the heartbeat: a count that fits a 16-bit or an 8-bit register, or a toggle."""
        if (variable := self._heartbeat) is None:
            return ua.StatusCode()
        period = {_Type.Boolean: 2, _Type.Byte: 2**7, _Type.SByte: 2**7}.get(variable.type, 2**15)
        return (await self._session.write([(variable, count % period)]))[0]


def _number(channel: Channel, value: Any) -> float:
    return channel.conversion.to_signal(
        float(value) if isinstance(value, int | float) else math.nan
    )
