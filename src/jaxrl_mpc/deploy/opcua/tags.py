"""Which node holds each of a case's signals, and in what unit."""

from dataclasses import dataclass

from asyncua import ua

from jaxrl_mpc.deploy.settings import LiveTag, ServeSettings, rehearsal_node
from jaxrl_mpc.logs.settings import check_tag_names
from jaxrl_mpc.logs.units import Conversion
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.signals import Disturbance, Input, Signal


@dataclass(frozen=True)
class Node:
    """A node id, and the setting that names it."""

    id: ua.NodeId
    setting: str

    @staticmethod
    def parse(text: str, setting: str) -> "Node":
        try:
            return Node(ua.NodeId.from_string(text), setting)
        except ua.UaError:
            raise ValueError(
                f'{setting}: {text!r} is no node id; write it like "ns=2;s=FIC101.PV"'
            ) from None

    def resolved(self, namespaces: list[str]) -> "Node":
        """With an index in place of a namespace's URI. A server's restart may change the index."""
        uri = getattr(self.id, "NamespaceUri", None)
        if uri is None:
            return self
        if uri not in namespaces:
            raise ValueError(f"{self.setting}: the server has no namespace {uri!r}")
        index = ua.Int16(namespaces.index(uri))
        return Node(ua.NodeId(self.id.Identifier, index), self.setting)

    def __str__(self) -> str:
        return f"{self.id.to_string()} ({self.setting})"


@dataclass(frozen=True)
class Channel:
    """A signal is read from `source`, unless it is constant. An input is written to `setpoint`."""

    signal: Signal
    tag: LiveTag
    conversion: Conversion
    source: Node | None
    setpoint: Node | None


@dataclass(frozen=True)
class TagMap:
    channels: list[Channel]
    heartbeat: Node | None

    @staticmethod
    def of(case: Case, settings: ServeSettings) -> "TagMap":
        signals = (*case.inputs, *case.disturbances, *case.outputs)
        check_tag_names(settings.tags, [signal.name for signal in signals])
        channels = [_channel(s, settings.tags.get(s.name, LiveTag())) for s in signals]
        heartbeat = (
            Node.parse(settings.heartbeat, "serve.heartbeat") if settings.heartbeat else None
        )
        # Writing to a node that means something else would upset the plant.
        written = [node for node in (*(c.setpoint for c in channels), heartbeat) if node]
        read = [channel.source for channel in channels if channel.source]
        for node in written:
            for other in (*written, *read):
                if other.id == node.id and other.setting.removesuffix(".readback") != node.setting:
                    raise ValueError(f"{node.setting} and {other.setting} name the same node")
        return TagMap(channels, heartbeat)


def _channel(signal: Signal, tag: LiveTag) -> Channel:
    setting, is_input = f"serve.tags.{signal.name}", isinstance(signal, Input)
    if tag.readback and not is_input:
        raise ValueError(f"{setting}: only an input has a readback")
    if tag.constant is not None and not isinstance(signal, Disturbance):
        raise ValueError(f"{setting}: only a disturbance can be a constant")
    try:
        conversion = tag.conversion(signal)
    except ValueError as error:
        raise ValueError(f"{setting}: {error}") from None
    if tag.constant is not None:
        return Channel(signal, tag, conversion, None, None)
    node = Node.parse(tag.name or rehearsal_node(signal.name), setting)
    source = Node.parse(tag.readback, f"{setting}.readback") if tag.readback else node
    return Channel(signal, tag, conversion, source, node if is_input else None)
