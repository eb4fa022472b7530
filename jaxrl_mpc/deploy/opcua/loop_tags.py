"""The age of the tags that show the loops' state: modes, enables, readbacks and setpoints.

These may rest for weeks. Some servers then move no timestamp, and others stamp every read, even of
a tag whose source is lost. So a tag is judged by the signs of life that it has been seen to give.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from asyncua import ua

from jaxrl_mpc.deploy.opcua.session import Node, content
from jaxrl_mpc.deploy.opcua.tags import TagMap

_SAME = 1e-6  # relative, which allows for single precision
_PROOFS = 3  # in a row, which make a sign of life a habit
_NOISY_RUN = 8  # changes in a row
_LATENESS = 1.5  # of the usual time between two signs


class _Sign:
    """A timestamp. It is a habit once it has moved on several times with nothing to report."""

    def __init__(self) -> None:
        self._seen, self._proofs, self._usual = None, 0, 0.0
        self.moved_at = math.nan

    def take(self, stamp: Any, has_cause: bool, now: float) -> None:
        seen, self._seen = self._seen, stamp or self._seen
        if seen is None or seen == self._seen:
            return
        gap, self.moved_at = now - self.moved_at, now
        if self._proofs < _PROOFS and not has_cause and gap:
            regular = abs(gap - self._usual) <= gap / 2
            self._proofs, self._usual = self._proofs + 1 if regular else 1, gap

    def overdue(self, now: float, period: float) -> float:
        slack = _LATENESS * self._usual * (self._usual > period)
        return now - self.moved_at - slack if self._proofs >= _PROOFS else 0.0


class _Tag:
    def __init__(self, is_setpoint: bool) -> None:
        self._signs, self._value = (_Sign(), _Sign()), None
        self._changes = self._strays = self._repeats = 0
        self._changed_at = math.nan
        self._is_setpoint = is_setpoint
        self.unanswered: float | None = None
        """What a setpoint has been given since its last sign of life."""

    def age(self, data: ua.DataValue, expected: Any, now: float, period: float) -> float:
        """`expected` is what the tag should come to show, if that is known."""
        last: Any = self._value
        value = content(data)
        changed, self._value = last is not None and value != last, value
        stamps = data.SourceTimestamp, data.ServerTimestamp
        for sign, stamp in zip(self._signs, stamps, strict=True):
            sign.take(stamp, changed or self._is_setpoint, now)
        if self._is_setpoint:  # Our own writes move its timestamps, so it has no habits.
            if changed or any(sign.moved_at == now for sign in self._signs):
                self.unanswered = None
            expected = self.unanswered
        ages = [sign.overdue(now, period) for sign in self._signs]
        if changed:
            self._changed_at = now
        if not all(isinstance(x, int | float) for x in (last, value, expected)):
            return 0.0 if changed else max(ages)
        if changed:
            if self._repeats:
                self._changes = self._strays = self._repeats = 0
            self._changes += 1
            toward = min(last, expected) <= value <= max(last, expected)
            self._strays += not (toward or math.isclose(value, expected, rel_tol=_SAME))
            return 0.0
        self._repeats += 1
        if self._changes >= _NOISY_RUN and self._strays >= _PROOFS:  # Noise does not stop.
            ages.append(now - self._changed_at)
        moves = [sign.moved_at for sign in self._signs if not math.isnan(sign.moved_at)]
        if moves and not math.isclose(value, expected, rel_tol=_SAME):  # It owes an answer.
            ages.append(now - max(moves))
        return max(ages)


class LoopTags:
    """It outlasts a session, so that a frozen tag stays stale through a reconnection.

    Attributes:
        stale: The ages of the nodes that were too old at the last sample, in seconds.
    """

    def __init__(self, tags: TagMap, max_age: float, sample_time: float) -> None:
        self._max_age, self._period, self._now = max_age, sample_time, 0.0
        self._tags = {n.setting: _Tag(n in tags.setpoints) for n, _ in self._watched(tags, {})}
        self.stale: dict[Node, float] = {}

    def wrote(self, node: Node, stored: float | None) -> None:
        if node.setting in self._tags:
            self._tags[node.setting].unanswered = stored

    def take(self, tags: TagMap, found: Mapping[ua.NodeId, ua.DataValue], elapsed: int) -> None:
        self._now += elapsed * self._period
        ages = {
            node: self._tags[node.setting].age(found[node.id], expected, self._now, self._period)
            for node, expected in self._watched(tags, found)
            if node.id in found and content(found[node.id]) is not None
        }
        self.stale = {node: age for node, age in ages.items() if age > self._max_age}

    def _watched(
        self, tags: TagMap, found: Mapping[ua.NodeId, ua.DataValue]
    ) -> Iterator[tuple[Node, Any]]:
        if tags.enable:
            yield tags.enable.node, None
        for channel in tags.channels:
            if channel.setpoint and channel.source and channel.tag.check_age:
                yield from ((s.node, None) for s in (channel.enable, channel.mode) if s)
                yield channel.setpoint, None
                if channel.tag.readback:
                    held = found.get(channel.setpoint.id)
                    yield channel.source, held and content(held)
