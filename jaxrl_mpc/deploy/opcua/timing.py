"""The sample clock, and stopping on a signal."""

import asyncio
import contextlib
import math
import signal
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

_POLLS_PER_SAMPLE = 10
_SHORTEST_POLL, _LONGEST_POLL = 0.002, 0.25  # seconds


async def pause(stop: asyncio.Event, seconds: float) -> None:
    """Sleep for `seconds`, or until `stop` is set."""
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), max(seconds, 1e-6))


def run_until_signal(main: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    """Run `main(stop)`. Ctrl-C or SIGTERM sets `stop`, and a second signal interrupts at once."""

    async def supervised() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()

        def request_stop(*_: Any) -> None:
            if stop.is_set():
                raise KeyboardInterrupt
            loop.call_soon_threadsafe(stop.set)

        handlers = {n: signal.signal(n, request_stop) for n in (signal.SIGINT, signal.SIGTERM)}
        try:
            await main(stop)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    asyncio.run(supervised())


class SampleClock:
    """Numbers the samples from zero. A missed sample leaves a gap in the numbers."""

    def __init__(self, stop: asyncio.Event) -> None:
        self._stop, self.sample = stop, -1
        self._due: float | None = None
        self._counted: int | None = None

    async def wait(self, period: float) -> None:
        """Wait for the next sample on a fixed grid. Skip any that is over half a period late."""
        now = time.monotonic()
        if self._due is None:
            self._due, self.sample = now, 0
            return
        elapsed = max(1, math.ceil((now - self._due) / period - 0.5))
        self._due += elapsed * period
        self.sample += elapsed
        await pause(self._stop, self._due - now)

    async def follow(
        self, counter: Callable[[], Awaitable[int]], period: float, timeout: float
    ) -> None:
        """Wait until a rehearsal plant's sample counter advances, or is `timeout` seconds late."""
        poll = min(max(period / _POLLS_PER_SAMPLE, _SHORTEST_POLL), _LONGEST_POLL)
        deadline, last = time.monotonic() + period + timeout, self._counted
        count = await counter()
        while count == last and time.monotonic() < deadline and not self._stop.is_set():
            await asyncio.sleep(poll)
            count = await counter()
        now = time.monotonic()
        since = 0 if self._due is None else round((now - self._due) / period)
        self.sample += max(1, since if last is None else count - last)
        self._due, self._counted = now, count

    def forget_counter(self) -> None:
        """Forget the last count, since a server that has restarted counts from zero again."""
        self._counted = None
