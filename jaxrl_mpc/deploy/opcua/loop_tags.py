"""The age of the tags that show the loops' state: modes, enables, readbacks and setpoints.

These tags may stay constant for weeks. Some servers then update no timestamp. Others stamp every
read, even of a tag whose source is lost. So a tag is stale only when a sign of life that it has
shown before stops: a regular timestamp, noise, or the response to a write.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from asyncua import ua

from jaxrl_mpc.deploy.gates import LATENESS
from jaxrl_mpc.deploy.opcua.session import Node, content
from jaxrl_mpc.deploy.opcua.tags import TagMap

_TOLERANCE = 1e-6  # relative, which allows for single precision
_EVIDENCE = 3  # A tag that has shown a sign of life this often is expected to keep showing it.
_NOISY_RUN = 8  # A value must change this many times in a row to count as noisy.


class _Timestamp:
    """Tracks one timestamp of a tag.

    Once the timestamp has advanced regularly while the value stayed constant, it is expected to go
    on advancing.
    """

    def __init__(self) -> None:
        self._last, self._regular_updates, self._interval = None, 0, 0.0
        self.moved_at = math.nan

    def take(self, stamp: Any, is_explained: bool, now: float) -> None:
        last, self._last = self._last, stamp or self._last
        if last is None or last == self._last:
            return
        gap, self.moved_at = now - self.moved_at, now
        if self._regular_updates < _EVIDENCE and not is_explained and gap:
            regular = abs(gap - self._interval) <= gap / 2
            self._regular_updates, self._interval = self._regular_updates + 1 if regular else 1, gap

    def overdue(self, now: float, period: float) -> float:
        slack = LATENESS * self._interval * (self._interval > period)
        return now - self.moved_at - slack if self._regular_updates >= _EVIDENCE else 0.0


class _Tag:
    def __init__(self, is_setpoint: bool) -> None:
        self._timestamps, self._value = (_Timestamp(), _Timestamp()), None
        self._changes = self._noisy_changes = self._repeats = 0
        self._changed_at = math.nan
        self._is_setpoint = is_setpoint
        self.unanswered: float | None = None
        """The value that was written to a setpoint since its last sign of life, if any."""

    def age(self, data: ua.DataValue, expected: Any, now: float, period: float) -> float:
        """Return for how many seconds a sign of life has been overdue.

        `expected` is the value that the tag should come to show, if that is known.
        """
        last: Any = self._value
        value = content(data)
        changed, self._value = last is not None and value != last, value
        stamps = data.SourceTimestamp, data.ServerTimestamp
        for timestamp, stamp in zip(self._timestamps, stamps, strict=True):
            timestamp.take(stamp, changed or self._is_setpoint, now)
        if self._is_setpoint:  # Its timestamps follow the controller's writes, not a regular poll.
            if changed or any(timestamp.moved_at == now for timestamp in self._timestamps):
                self.unanswered = None
            expected = self.unanswered
        ages = [timestamp.overdue(now, period) for timestamp in self._timestamps]
        if changed:
            self._changed_at = now
        if not all(isinstance(x, int | float) for x in (last, value, expected)):
            return 0.0 if changed else max(ages)
        if changed:
            if self._repeats:
                self._changes = self._noisy_changes = self._repeats = 0
            self._changes += 1
            toward = min(last, expected) <= value <= max(last, expected)
            self._noisy_changes += not (toward or math.isclose(value, expected, rel_tol=_TOLERANCE))
            return 0.0
        self._repeats += 1
        if self._changes >= _NOISY_RUN and self._noisy_changes >= _EVIDENCE:
            # A noisy value that stops changing is frozen.
            ages.append(now - self._changed_at)
        moves = [
            timestamp.moved_at
            for timestamp in self._timestamps
            if not math.isnan(timestamp.moved_at)
        ]
        if moves and not math.isclose(value, expected, rel_tol=_TOLERANCE):
            # The tag should be moving toward the expected value, so it ages from its last update.
            ages.append(now - max(moves))
        return max(ages)


class LoopTags:
    """Finds the stale loop tags. It outlives a session, so they stay stale after a reconnection.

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
        """Yield each node whose age is checked, with the value that it should show if known."""
        if tags.enable:
            yield tags.enable.node, None
        for channel in tags.channels:
            if channel.setpoint and channel.source and channel.tag.check_age:
                yield from ((s.node, None) for s in (channel.enable, channel.mode) if s)
                yield channel.setpoint, None
                if channel.tag.readback:
                    held = found.get(channel.setpoint.id)
                    yield channel.source, held and content(held)
