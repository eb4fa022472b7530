"""Results go to standard output. Notes, progress and errors go to standard error."""

import contextlib
import io
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, Task, TextColumn
from rich.table import Table

USER_ERRORS = (ValueError, OSError, ModuleNotFoundError, MemoryError)
"""Errors that are shown as one line. Any other error is a bug, and keeps its traceback."""

_SECONDS_BETWEEN_LINES = 15
_PATIENCE = 8  # seconds before a slow step is announced
_COLUMNS = 80  # of a table that does not go to a terminal


def prepare() -> None:
    """Print warnings as single lines, and escape characters that the terminal cannot show."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")


def explain(error: BaseException) -> str:
    """Return an error's message, without the number of an operating system's error."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def say(message: str) -> None:
    """Print a message as one line on standard error.

    A failure is ignored, because a closed terminal or a full log file should not stop the work.
    """
    with contextlib.suppress(OSError):
        print(" ".join(map(str.strip, message.splitlines())), file=sys.stderr, flush=True)


def notes(messages: Iterable[str], label: str = "note") -> None:
    for message in messages:
        say(f"{label}: {message}")


def show_table(rows: Sequence[Sequence[str]], text: Collection[int] = ()) -> None:
    """Print a table whose first row is its header.

    The first column and those in `text` are aligned to the left, and wrap between words to fit
    the terminal. No word or number is ever cut, even if the table is then too wide.
    """
    table = Table(box=None, pad_edge=False, header_style=None)
    for index, column in enumerate(zip(*rows, strict=True)):
        is_text = index == 0 or index in text
        unbroken = " ".join(column).split() if is_text else column
        table.add_column(
            column[0],
            justify="left" if is_text else "right",
            no_wrap=not is_text,
            min_width=max(map(len, unbroken), default=0),
        )
    for row in rows[1:]:
        table.add_row(*row)
    screen = Console(width=None if sys.stdout.isatty() else _COLUMNS, markup=False, emoji=False)
    screen.width = max(screen.width, sum((column.min_width or 0) + 2 for column in table.columns))
    with screen.capture() as captured:
        screen.print(table, crop=False)
    print(*map(str.rstrip, captured.get().splitlines()), sep="\n", flush=True)


def time_left(task: Task, likely: int | None = None) -> str:
    """Describe how long a task will still take, or return "" if that is not known yet.

    Rich measures the speed from the first update on, which leaves the compilation out. If the
    task may stop early, `likely` is the count by which it has usually done so.
    """
    if not task.speed or not task.remaining:
        return ""
    if likely is not None and 0 < likely - task.completed < task.remaining:
        return f"likely under {_duration((likely - task.completed) / task.speed)} left"
    left = f"{_duration(task.remaining / task.speed)} left"
    return left if likely is None else f"at most {left}"


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


@contextlib.contextmanager
def if_slow(doing: str) -> Iterator[None]:
    """Print the message `doing` if the block takes more than a few seconds."""
    timer = threading.Timer(_PATIENCE, say, [doing])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextlib.contextmanager
def progress(
    label: str, total: int, done: int = 0, likely: int | None = None
) -> Iterator[Callable[..., None]]:
    """Yield a function `update(done, detail="")` that reports the progress.

    A terminal shows a bar. A log file gets a line every few seconds instead.
    """
    bar = Progress(
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        MofNCompleteColumn(),
        TextColumn("{task.fields[status]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=4,
        speed_estimate_period=math.inf,
        redirect_stdout=False,
    )
    task = bar.add_task(label, total=total, completed=done, status="compiling")
    on_terminal, next_line = sys.stderr.isatty(), time.monotonic()

    def update(done: int, detail: str = "") -> None:
        nonlocal next_line
        bar.update(task, completed=done)
        status = ", ".join(filter(None, [time_left(bar.tasks[0], likely), detail]))
        bar.update(task, status=status)
        if not on_terminal and (done == total or time.monotonic() >= next_line):
            say(f"{label} {done}/{total}  {status}")
            next_line = time.monotonic() + _SECONDS_BETWEEN_LINES

    if on_terminal:
        with bar, _showing_slow_programs(lambda line: bar.update(task, status=line), 1):
            yield update
    else:
        say(f"{label} {done}/{total}  compiling")
        with _showing_slow_programs(say, _SECONDS_BETWEEN_LINES):
            yield update


@contextlib.contextmanager
def _showing_slow_programs(show: Callable[[str], object], every: float) -> Iterator[None]:
    """Every so many seconds, show which programs are still compiling, and for how long."""
    from jaxrl_mpc.xla.compiling import programs_at_work

    def watch() -> None:
        while not done.wait(every):
            if slow := [f"{n} ({_duration(t)})" for n, t in programs_at_work() if t > _PATIENCE]:
                show(f"compiling {', '.join(slow)}")

    done = threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
