"""Results go to standard output. Notes, progress and errors go to standard error."""

import contextlib
import io
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

USER_ERRORS = (ValueError, OSError, ModuleNotFoundError, MemoryError)
"""Errors that get one line. Any other is a bug, and keeps its traceback."""

_SECONDS_BETWEEN_LINES = 15


def prepare() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def say(message: str) -> None:
    """One line. A closed terminal or a full log file is no reason to stop working."""
    with contextlib.suppress(OSError):
        print(" ".join(map(str.strip, message.splitlines())), file=sys.stderr, flush=True)


def notes(messages: Iterable[str], label: str = "note") -> None:
    for message in messages:
        say(f"{label}: {message}")


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """The first row is the header. Every column but the first is aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *cells]).rstrip(), flush=True)


def duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


class TimeLeft:
    """From the pace since the first report, because the work before that includes compiling."""

    def __init__(self, total: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._total, self._clock = total, clock
        self._first: tuple[int, float] | None = None

    def after(self, done: int) -> str:
        now = self._clock()
        first, then = self._first = self._first or (done, now)
        if not first < done < self._total:
            return ""
        return f"{duration((now - then) / (done - first) * (self._total - done))} left"


@contextlib.contextmanager
def progress(label: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Yields `update(done, detail="")`. It draws a bar on a terminal, elsewhere a line at times."""
    time_left = TimeLeft(total)

    def status(done: int, detail: str) -> str:
        return ", ".join(filter(None, [time_left.after(done), detail]))

    if sys.stderr.isatty():
        with _bar() as bar:
            task = bar.add_task(label, total=total, completed=done, status="compiling")
            yield lambda done, detail="": bar.update(
                task, completed=done, status=status(done, detail)
            )
        return

    due = time.monotonic()

    def update(done: int, detail: str = "") -> None:
        nonlocal due
        line = f"{label} {done}/{total}  {status(done, detail)}"
        if done == total or time.monotonic() >= due:
            say(line)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    say(f"{label} {done}/{total}  compiling")
    yield update


def _bar() -> Any:
    from rich import progress as bars
    from rich.console import Console

    return bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=20),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.fields[status]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=False,
    )
