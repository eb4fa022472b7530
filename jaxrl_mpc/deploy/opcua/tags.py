"""Which node holds each of a case's signals, and in what unit."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from asyncua import ua

from jaxrl_mpc.deploy.opcua.session import NUMBERS, Node
from jaxrl_mpc.deploy.screening import forecast_key
from jaxrl_mpc.deploy.settings import LiveTag, ServeSettings, rehearsal_node
from jaxrl_mpc.logs.settings import check_tag_names
from jaxrl_mpc.logs.units import Conversion
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.signals import Disturbance, Input, Output, Signal


@dataclass(frozen=True)
class Switch:
    """An enable or mode tag.

    It is on at any of the `values`. If none are given, it is on when true or nonzero.
    """

    node: Node
    values: tuple[bool | int | str, ...] = ()
    is_mode: bool = False

    def is_on(self, value: Any) -> bool:
        value = value.Text if isinstance(value, ua.LocalizedText) else value
        if self.values:
            return _folded(value) in map(_folded, self.values)
        return isinstance(value, int | float) and abs(value) > 0

    def check_type(self, kind: ua.VariantType) -> None:
        is_text = kind in (ua.VariantType.String, ua.VariantType.LocalizedText)
        problem = f"{self.node} holds a {kind.name}"
        if self.is_mode and not self.values and kind != ua.VariantType.Boolean:
            raise ValueError(f"{problem}: list the loop's remote modes in `remote`")
        if any(isinstance(value, str) != is_text for value in self.values):
            raise ValueError(f"{problem}, which can never equal one of {list(self.values)}")
        if not (self.values or kind in (*NUMBERS, ua.VariantType.Boolean)):
            raise ValueError(f"{problem}, not a Boolean or a number")


def _folded(value: Any) -> Any:
    return value.strip().casefold() if isinstance(value, str) else value


@dataclass(frozen=True)
class Channel:
    """The nodes of one signal, and the conversion of its unit.

    The signal is read from `source`, unless it is a constant. An input is written to `setpoint`.
    """

    signal: Signal
    tag: LiveTag
    conversion: Conversion
    source: Node | None = None
    setpoint: Node | None = None
    enable: Switch | None = None
    mode: Switch | None = None
    forecast: Node | None = None

    def type_problem(self, kind: ua.VariantType, written: bool) -> str | None:
        """Why a numeric node of this `kind` cannot hold this input, or None if it can."""
        if (number := NUMBERS.get(kind)) is None:
            return None
        signal, scale = self.signal, abs(self.conversion.scale)
        assert isinstance(signal, Input)
        low, high = sorted(map(self.conversion.to_tag, (signal.lower, signal.upper)))
        if is_integer := issubclass(number, np.integer):
            span = np.iinfo(number)
            if round(low) < span.min or round(high) > span.max:
                return (
                    f"holds {kind.name} values, from {span.min} to {span.max}, and the range of "
                    f"{signal.name} needs {low:g} to {high:g}"
                )
        count = scale * (1.0 if is_integer else float(np.spacing(number(max(-low, high)))))
        most = min(signal.max_move or np.inf, signal.upper - signal.lower)
        if written and count > most * (1 + 1e-9):
            what = "max_move" if most == signal.max_move else "range"
            return (
                f"holds {kind.name} values, so {signal.name} cannot move: one count is {count:g}, "
                f"which is more than its {what} of {most:g}"
            )
        return None


@dataclass(frozen=True)
class TagMap:
    """All nodes in use. `channels` lists the inputs, the disturbances and then the outputs."""

    channels: list[Channel]
    heartbeat: Node | None
    enable: Switch | None

    def __post_init__(self) -> None:
        # A written node must have no other role, or each write would upset the plant.
        written = [*self.setpoints, *([self.heartbeat] if self.heartbeat else [])]
        for node in written:
            for other in (*written, *self.sources, *(switch.node for switch in self.switches)):
                same = (other.id, other.namespace_uri) == (node.id, node.namespace_uri)
                if same and other.setting.removesuffix(".readback") != node.setting:
                    raise ValueError(f"{node.setting} and {other.setting} name the same node")

    @staticmethod
    def of(case: Case, settings: ServeSettings) -> "TagMap":
        signals = (*case.inputs, *case.disturbances, *case.outputs)
        check_tag_names(settings.tags, [signal.name for signal in signals])
        return TagMap(
            [_channel(s, settings.tags.get(s.name, LiveTag())) for s in signals],
            Node.parse(settings.heartbeat, "serve.heartbeat") if settings.heartbeat else None,
            Switch(Node.parse(settings.enable, "serve.enable")) if settings.enable else None,
        )

    @property
    def sources(self) -> list[Node]:
        return [node for c in self.channels for node in (c.source, c.forecast) if node]

    @property
    def setpoints(self) -> list[Node]:
        return [channel.setpoint for channel in self.channels if channel.setpoint]

    @property
    def switches(self) -> list[Switch]:
        of_loops = (switch for c in self.channels for switch in (c.enable, c.mode))
        return [switch for switch in (self.enable, *of_loops) if switch]

    def resolved(self, namespaces: list[str]) -> "TagMap":
        """A copy in which every node has its namespace's index in place of the URI."""

        def resolve(part: Any) -> Any:
            if isinstance(part, list):
                return [resolve(item) for item in part]
            if isinstance(part, TagMap | Channel | Switch):
                parts = {field.name: resolve(getattr(part, field.name)) for field in fields(part)}
                return replace(part, **parts)
            return part.resolved(namespaces) if isinstance(part, Node) else part

        return resolve(self)


def _channel(signal: Signal, tag: LiveTag) -> Channel:
    setting, is_input = f"serve.tags.{signal.name}", isinstance(signal, Input)
    for key in ("readback", "enable", "mode", "tolerance"):
        if getattr(tag, key) and not is_input:
            raise ValueError(f"{setting}: only an input has `{key}`")
    if tag.every and is_input:
        raise ValueError(f"{setting}: only an output or a disturbance has `every`")
    if tag.constant is not None and not isinstance(signal, Disturbance):
        raise ValueError(f"{setting}: only a disturbance can be a constant")
    has_forecast = isinstance(signal, Disturbance) and signal.forecast
    if tag.forecast and not has_forecast:
        raise ValueError(f"{setting}: only a Disturbance(..., forecast=True) has `forecast`")
    if tag.forecast and tag.constant is not None:
        raise ValueError(f"{setting}: a constant has no `forecast`")
    if isinstance(signal, Output) and signal.every and not tag.every:
        tag = tag.model_copy(update={"every": signal.every})
    if isinstance(signal, Disturbance) and not signal.measured:
        if tag.name or tag.constant is not None:
            raise ValueError(f"{setting}: {signal.name} is not measured, so it takes no tag")
        tag = LiveTag(constant=signal.start)
    try:
        conversion = tag.conversion(signal)
    except ValueError as error:
        raise ValueError(f"{setting}: {error}") from None
    if tag.constant is not None:
        return Channel(signal, tag, conversion)
    node = Node.parse(tag.name or rehearsal_node(signal.name), setting)
    array = tag.forecast or rehearsal_node(forecast_key(signal.name))
    return Channel(
        signal,
        tag,
        conversion,
        Node.parse(tag.readback, f"{setting}.readback") if tag.readback else node,
        node if is_input else None,
        Switch(Node.parse(tag.enable, f"{setting}.enable")) if tag.enable else None,
        Switch(Node.parse(tag.mode, f"{setting}.mode"), tag.remote, True) if tag.mode else None,
        Node.parse(array, f"{setting}.forecast") if has_forecast else None,
    )
