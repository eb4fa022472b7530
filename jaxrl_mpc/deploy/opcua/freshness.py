"""How old a reading is, without trusting any two clocks to agree.

The source's timestamp marks a value's last change, and the server's the last time that it knew the
value to be right (OPC UA Part 4, 7.11). A signal is alive while either moves on.
"""

import datetime
import math
from typing import Any, NamedTuple

_LATENESS = 1.5  # of the time between reports: a report that is this late has been missed
_COARSEST_CLOCK = 2.0  # seconds
_DOUBTS = 8  # readings, after which a clock that went back is believed


class Verdict(NamedTuple):
    """`overdue` is in seconds. `news` is false between the reports of an analyser."""

    overdue: float
    news: bool


class _Stamp:
    """When one of a signal's timestamps last moved on, and at what rhythm if that is slow."""

    def __init__(self, max_age: float) -> None:
        self._max_age, self._doubts = max_age, 0
        self._seen: datetime.datetime | None = None
        self._believed: Any = None
        self.moved_at, self.gap, self.rhythm = -math.inf, math.nan, 0.0

    def take(self, stamp: datetime.datetime, lag: float, changed: bool, now: float) -> bool:
        """Whether it has moved on. `lag` is how far it is behind the server's clock."""
        seen, self._seen = self._seen, stamp
        if seen is None:
            self._believed, self.moved_at = stamp, now - max(lag, 0.0)
            return False
        current = abs(lag) <= max(self._max_age, _COARSEST_CLOCK)
        if stamp == seen and not (changed and current):
            return False
        if stamp <= self._believed and not current and self._doubts < _DOUBTS:
            self._doubts += 1
            return False
        gap = now - self.moved_at
        if gap > self._max_age and abs(gap - self.gap) <= gap / 3:
            self.rhythm = max(gap, self.gap)
        elif gap < self.rhythm / 2:
            self.rhythm = 0.0
        self._believed, self.moved_at, self.gap, self._doubts = stamp, now, gap, 0
        return True


class Freshness:
    """Follows one signal through a session.

    Args:
        max_age: Seconds after which a reading is stale.
        every: Seconds between the reports of an analyser, if known.
        noisy: Whether each report has a new value, so that a slow rhythm shows an analyser.
    """

    def __init__(self, max_age: float, every: float | None, noisy: bool) -> None:
        self._max_age, self._every, self._noisy = max_age, every, noisy
        self._source, self._server = _Stamp(max_age), _Stamp(max_age)
        self._value: Any = None
        self._reported_at: float | None = None

    def judge(
        self,
        value: Any,
        source: datetime.datetime | None,
        server: datetime.datetime | None,
        server_clock: datetime.datetime,
        now: float,
    ) -> Verdict:
        """Take a good reading with its timestamps. `now` is in seconds on our own clock."""
        changed, self._value = self._value is not None and value != self._value, value
        news, ages = changed, []
        for watch, stamp in ((self._source, source), (self._server, server)):
            if stamp is not None and stamp.year > 1601:  # which encodes "none"
                moved = watch.take(stamp, (server_clock - stamp).total_seconds(), changed, now)
                # A gateway may stamp a held value anew at each poll.
                news |= moved and watch is self._source and watch.gap > self._max_age
                ages.append(now - watch.moved_at - _LATENESS * watch.rhythm)
        if news or self._reported_at is None:
            self._reported_at = now
        age = min(ages, default=0.0)
        every = self._every or self._noisy * self._source.rhythm
        if not every:
            return Verdict(max(age, 0.0), True)
        return Verdict(max(max(age, now - self._reported_at) - _LATENESS * every, 0.0), news)
