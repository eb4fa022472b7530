"""The age of a reading, found without assuming that any two clocks agree.

The source timestamp marks a value's last change. The server timestamp marks the last time that the
server knew the value to be right (OPC UA Part 4, 7.11). A signal is alive while either advances.
"""

import datetime
import math
from typing import Any, NamedTuple

from jaxrl_mpc.deploy.gates import LATENESS

_COARSEST_CLOCK = 2.0  # seconds
_MOST_REJECTIONS = 8  # A clock that was set back is accepted after this many readings.


class ReadingAge(NamedTuple):
    """How late a reading is.

    Attributes:
        overdue: The age in seconds, less the time that is allowed between an analyser's reports.
        is_new: False between the reports of an analyser.
    """

    overdue: float
    is_new: bool


class _Timestamp:
    """Tracks when one timestamp of a signal last advanced.

    `interval` is the time between its advances if they are regular and slower than `max_age`, and
    zero otherwise.
    """

    def __init__(self, max_age: float) -> None:
        self._max_age, self._rejections = max_age, 0
        self._last: datetime.datetime | None = None
        self._accepted: Any = None
        self.moved_at, self.gap, self.interval = -math.inf, math.nan, 0.0

    def take(self, stamp: datetime.datetime, lag: float, changed: bool, now: float) -> bool:
        """Return whether the timestamp has advanced. It is `lag` seconds behind the server."""
        last, self._last = self._last, stamp
        if last is None:
            self._accepted, self.moved_at = stamp, now - max(lag, 0.0)
            return False
        current = abs(lag) <= max(self._max_age, _COARSEST_CLOCK)
        if stamp == last and not (changed and current):
            return False
        if stamp <= self._accepted and not current and self._rejections < _MOST_REJECTIONS:
            self._rejections += 1
            return False
        gap = now - self.moved_at
        if gap > self._max_age and abs(gap - self.gap) <= gap / 3:
            self.interval = max(gap, self.gap)
        elif gap < self.interval / 2:
            self.interval = 0.0
        self._accepted, self.moved_at, self.gap, self._rejections = stamp, now, gap, 0
        return True


class Freshness:
    """Tracks the age of one signal during a session.

    Args:
        max_age: Seconds after which a reading is stale.
        every: Seconds between the reports of an analyser, if known.
        noisy: Whether each report has a new value. Slow, regular updates then identify the signal
            as an analyser.
    """

    def __init__(self, max_age: float, every: float | None, noisy: bool) -> None:
        self._max_age, self._every, self._noisy = max_age, every, noisy
        self._source, self._server = _Timestamp(max_age), _Timestamp(max_age)
        self._value: Any = None
        self._reported_at: float | None = None

    def judge(
        self,
        value: Any,
        source: datetime.datetime | None,
        server: datetime.datetime | None,
        server_clock: datetime.datetime,
        now: float,
    ) -> ReadingAge:
        """Return the age of a good reading. `now` is in seconds on the controller's clock."""
        changed, self._value = self._value is not None and value != self._value, value
        is_new, ages = changed, []
        for tracker, stamp in ((self._source, source), (self._server, server)):
            if stamp is not None and stamp.year > 1601:  # OPC UA encodes no time as 1601.
                moved = tracker.take(stamp, (server_clock - stamp).total_seconds(), changed, now)
                # A gateway may stamp a held value at each poll, so only a slow update is a report.
                is_new |= moved and tracker is self._source and tracker.gap > self._max_age
                ages.append(now - tracker.moved_at - LATENESS * tracker.interval)
        if is_new or self._reported_at is None:
            self._reported_at = now
        age = min(ages, default=0.0)
        every = self._every or self._noisy * self._source.interval
        if not every:
            return ReadingAge(max(age, 0.0), True)
        return ReadingAge(max(max(age, now - self._reported_at) - LATENESS * every, 0.0), is_new)
