"""Handling Ctrl-C during computations that Python cannot interrupt."""

import concurrent.futures
import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from jaxrl_mpc.cli import console

Result = TypeVar("Result")


def interruptibly(function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
    """Call `function` in another thread, so that Ctrl-C works at once, even while XLA compiles."""
    future: concurrent.futures.Future[Result] = concurrent.futures.Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments, **keywords))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    # Python handles a signal that another thread received only when the main thread wakes.
    while not concurrent.futures.wait([future], timeout=0.1).done:
        pass
    return future.result()


@contextlib.contextmanager
def stop_requests(*, at_once: bool) -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C or SIGTERM sets.

    A second signal raises `KeyboardInterrupt`. With `at_once`, the first one does.
    """
    requested = threading.Event()

    def handle(*_: Any) -> None:
        repeated = requested.is_set()
        requested.set()
        if at_once or repeated:
            raise KeyboardInterrupt
        console.say("stopping after this episode; Ctrl-C again stops at once")

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
