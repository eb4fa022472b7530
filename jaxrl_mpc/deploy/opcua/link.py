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

from jaxrl_mpc.deploy.opcua.freshness import Freshness
from jaxrl_mpc.deploy.opcua.loop_tags import LoopTags
from jaxrl_mpc.deploy.opcua.security import Credentials
from jaxrl_mpc.deploy.opcua.session import SERVER_TIME, Node, Session, Variable, content, is_good
from jaxrl_mpc.deploy.opcua.tags import Channel, Switch, TagMap
from jaxrl_mpc.deploy.screening import Fault
from jaxrl_mpc.deploy.settings import ServeSettings
from jaxrl_mpc.deploy.staging import Inputs, round_inside
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.signals import Disturbance, Output

REHEARSAL_NAMESPACE = "urn:jaxrl-mpc:rehearsal:clock"

_SESSION_MILLISECONDS = 60_000  # Servers allow few sessions, so a lost one should end soon.
_TIMESTAMP_WAIT = 1.0  # seconds
_ARRIVING = -2  # Acknowledging this number makes a rehearsal plant wait from the first sample on.
_LOGIN_ERRORS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
_Type = ua.VariantType


class LoginRefused(ValueError):
    """The server refused the user, the password or the client's certificate."""


class Permissives(NamedTuple):
    """What the enable and mode tags allow. A tag that is stale or of bad quality allows nothing.

    Attributes:
        enabled: Whether the operator has enabled the controller.
        withheld: For each input, why it may not be written, or None if it may.
        enable_fault: The fault of the controller's enable tag, if that is stale or of bad quality.
    """

    enabled: bool
    withheld: list[Fault | None]
    enable_fault: Fault | None = None


class Sample(NamedTuple):
    """One sample's readings, by signal name and in the case's units.

    A value whose quality is not good is NaN.
    """

    values: dict[str, float]
    ages: dict[str, float]
    bad_quality: set[str]
    not_due: set[str]
    """The outputs that are between two reports."""
    setpoints: list[float]
    """The value in each setpoint's node. It is NaN if that is stale or not of good quality."""
    permissives: Permissives
    forecasts: Mapping[str, list[float] | float | Fault] = MappingProxyType({})
    """Each forecast's values or its fault. A disturbance that is a constant has one number."""


class Link:
    """Reads and writes the case's signals during one session. A reconnection needs a new link."""

    def __init__(self, case: Case, settings: ServeSettings, tags: TagMap, loops: LoopTags) -> None:
        client = Client(settings.url, settings.timeout, watchdog_intervall=settings.timeout)
        client.name = client.description = "jaxrl-mpc"
        client.session_timeout = _SESSION_MILLISECONDS
        self._session, self._case, self._tags, self._loop_tags = Session(client), case, tags, loops
        self._max_age = settings.faults.oldest(case.sample_time)
        noisy = {signal.name for signal in case.outputs} - set(settings.faults.may_repeat)
        self._freshness = {
            c.signal.name: Freshness(self._max_age, c.tag.every, noisy=c.signal.name in noisy)
            for c in tags.channels[len(case.inputs) :]
        }
        self._forecast_freshness = {
            c.signal.name: Freshness(self._max_age, None, noisy=False)
            for c in tags.channels
            if c.forecast
        }
        self._setpoints: list[tuple[Channel, Variable]] = []
        self._heartbeat: Variable | None = None
        self._clock_namespace: int | None = None
        self._sample_number, self._time = _ARRIVING, 0.0
        self.speed = 1.0

    @property
    def rehearsal(self) -> bool:
        return self._clock_namespace is not None

    @contextlib.asynccontextmanager
    async def connected(self, credentials: Credentials, write: bool) -> AsyncIterator[None]:
        """Open the session. This raises `ValueError` if the tags do not fit the server."""
        await credentials.apply(self._session.client)
        async with contextlib.AsyncExitStack() as cleanup:
            try:
                await cleanup.enter_async_context(self._session.client)
            except ua.UaStatusCodeError as error:
                if (name := type(error).__name__) not in _LOGIN_ERRORS:
                    raise
                advice = "check the user, password and certificate"
                raise LoginRefused(f"the server refused the login ({name}); {advice}") from None
            await self._find_nodes(write)
            # An old timestamp may only mean that a clock is off, so give it time to advance.
            if max((await self.read(0)).ages.values(), default=0.0) > self._max_age:
                await asyncio.sleep(min(self._case.sample_time / self.speed, _TIMESTAMP_WAIT))
            if write:
                await self.acknowledge()
            yield

    async def _find_nodes(self, write: bool) -> None:
        session = self._session
        await session.read_limits()
        namespaces = await session.client.get_namespace_array()
        self._tags = tags = self._tags.resolved(namespaces)
        await session.attribute(tags.sources, AttributeIds.DataType)
        for switch in tags.switches:
            switch.check_type((await session.variable(switch.node)).type)
        if write:
            self._setpoints = [
                (c, await session.writable(c.setpoint)) for c in tags.channels if c.setpoint
            ]
            await self._check_types()
            if tags.heartbeat:
                self._heartbeat = await session.writable(tags.heartbeat, _Type.Boolean)
        if REHEARSAL_NAMESPACE in namespaces:
            self._clock_namespace = namespaces.index(REHEARSAL_NAMESPACE)
            self.speed = await self._clock("speed").read_value()

    async def _check_types(self) -> None:
        for channel, setpoint in self._setpoints:
            assert channel.source is not None
            for variable in (setpoint, await self._session.variable(channel.source)):
                if problem := channel.type_problem(variable.type, written=variable is setpoint):
                    raise ValueError(f"{variable.node} {problem}; change its type or its scale")
            if channel.type_problem(setpoint.held_type, written=True):
                setpoint.held_type = setpoint.type  # Never fall back on a type that does not fit.
        round_inside(self._case.input_limits, self._case.start_inputs, self.rounded)

    def _clock(self, name: str) -> Any:
        return self._session.client.get_node(f"ns={self._clock_namespace};s={name}")

    async def sample_number(self) -> int:
        """How many samples the rehearsal plant has run."""
        self._sample_number = await self._clock("sample").read_value()
        return self._sample_number

    async def acknowledge(self) -> None:
        """Tell a rehearsal plant that the controller has finished with its latest sample."""
        if self.rehearsal:
            await self._clock("answered").write_value(self._sample_number)

    async def _read(self, nodes: Sequence[Node], *more: ua.NodeId) -> dict[ua.NodeId, ua.DataValue]:
        ids = list(dict.fromkeys([*(node.id for node in nodes), *more]))
        return dict(zip(ids, await self._session.read(ids), strict=True))

    async def read(self, elapsed: int) -> Sample:
        """Read all signals. `elapsed` samples have passed since the last read."""
        tags, self._time = self._tags, self._time + elapsed * self._case.sample_time
        setpoints = [variable.node for _, variable in self._setpoints]
        switches = [switch.node for switch in tags.switches]
        found = await self._read([*tags.sources, *setpoints, *switches], SERVER_TIME)
        clock = content(found[SERVER_TIME]) or datetime.datetime.now(datetime.UTC)
        self._loop_tags.take(tags, found, elapsed)
        sample = Sample(
            {}, {}, set(), set(), self._setpoint_values(found), self._permissives(found)
        )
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
                reading_age = self._freshness[name].judge(value, *stamps, clock, self._time)
                sample.ages[name] = age = reading_age.overdue if channel.tag.check_age else 0.0
                if (
                    isinstance(channel.signal, Output)
                    and not reading_age.is_new
                    and age <= self._max_age
                ):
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

    async def read_permissives(self) -> Permissives:
        return self._permissives(await self._read([switch.node for switch in self._tags.switches]))

    async def read_setpoints(self) -> list[float]:
        return self._setpoint_values(await self._read(self._tags.setpoints))

    def _setpoint_values(self, found: Mapping[ua.NodeId, ua.DataValue]) -> list[float]:
        stale = self._loop_tags.stale
        return [
            _number(c, None if v.node in stale else content(found[v.node.id]))
            for c, v in self._setpoints
        ]

    def _permissives(self, found: Mapping[ua.NodeId, ua.DataValue]) -> Permissives:
        def fault_of(switch: Switch | None) -> Fault | None:
            if switch is None:
                return None
            if (value := content(found[switch.node.id])) is None:
                return Fault.BAD_QUALITY
            if switch.node in self._loop_tags.stale:
                return Fault.STALE
            if switch.is_on(value):
                return None
            return Fault.MANUAL if switch.is_mode else Fault.DISABLED

        off, inputs = fault_of(self._tags.enable), self._tags.channels[: len(self._case.inputs)]
        withheld = [off or fault_of(channel.enable) or fault_of(channel.mode) for channel in inputs]
        return Permissives(not off, withheld, None if off is Fault.DISABLED else off)

    @property
    def count_sizes(self) -> list[float]:
        """One count of each setpoint's node in the input's unit, or zero for floating point."""
        return [abs(c.conversion.scale) * isinstance(v.nearest(0), int) for c, v in self._setpoints]

    def rounded(self, inputs: Inputs) -> Inputs:
        """The inputs as their setpoints' nodes would hold them."""
        pairs = zip(self._setpoints, inputs.tolist(), strict=False)
        return np.array(
            [c.conversion.to_signal(v.nearest(c.conversion.to_tag(u))) for (c, v), u in pairs]
        )

    async def write(self, inputs: Mapping[int, float]) -> dict[int, ua.StatusCode]:
        """Write setpoints, by the index of their input."""
        chosen = [(*self._setpoints[index], u) for index, u in inputs.items()]
        values = [(variable, channel.conversion.to_tag(u)) for channel, variable, u in chosen]
        codes = await self._session.write(values)
        for (variable, value), code in zip(values, codes, strict=True):
            if code.is_good():
                # After GoodClamped, the value that the server stored is unknown.
                stored = variable.nearest(value) if code.name == "Good" else None
                self._loop_tags.wrote(variable.node, stored)
        return dict(zip(inputs, codes, strict=True))

    async def write_heartbeat(self, count: int) -> ua.StatusCode:
        """Write the heartbeat: a count that fits a 16-bit or an 8-bit register, or a toggle."""
        if (variable := self._heartbeat) is None:
            return ua.StatusCode()
        period = {_Type.Boolean: 2, _Type.Byte: 2**7, _Type.SByte: 2**7}.get(variable.type, 2**15)
        return (await self._session.write([(variable, count % period)]))[0]


def _number(channel: Channel, value: Any) -> float:
    number = float(value) if isinstance(value, int | float) else math.nan
    return channel.conversion.to_signal(number)
