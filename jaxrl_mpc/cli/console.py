"""Results go to standard output. Notes, progress and errors go to standard error."""

import contextlib
import io
import itertools
import shutil
import sys
import textwrap
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

USER_ERRORS = (ValueError, OSError, ModuleNotFoundError, MemoryError)
"""Errors that get one line. Any other is a bug, and keeps its traceback."""

_SECONDS_BETWEEN_LINES = 15
_PATIENCE = 8  # seconds
_COLUMNS = 80
_LEAST_TEXT = 24  # columns for wrapped text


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


def show_table(rows: Sequence[Sequence[str]], text: Collection[int] = ()) -> None:
    """Print a table whose first row is its header, within the terminal or else 80 columns.

    The first column and those in `text` are aligned to the left. To fit, the headings wrap, then
    a last column of text. Columns that still do not fit follow in a further table.
    """
    room = max(shutil.get_terminal_size().columns, 40) if sys.stdout.isatty() else _COLUMNS
    columns = list(zip(*rows, strict=True))
    widths = [max(map(len, column)) for column in columns]
    least = [max(map(len, [*heading.split(), *body, " "])) for heading, *body in columns]
    if len(columns) - 1 in text:
        least[-1] = max(min(least[-1], _LEAST_TEXT), *map(len, " ".join(columns[-1]).split()))
    least = [min(width, room // 2 - 1) for width in least]

    blocks = [[0]]
    for index in range(1, len(columns)):
        if sum(least[k] + 2 for k in blocks[-1]) + least[index] > room:
            blocks.append([0])
        blocks[-1].append(index)
    for block in blocks:
        chosen = {k: widths[k] for k in block}
        while sum(chosen.values()) + 2 * (len(block) - 1) > room:
            chosen[max(block, key=lambda k: chosen[k] - least[k])] -= 1
        if block is not blocks[0]:
            print()
        for row in rows:
            if block is blocks[0] or any(row[k] for k in block[1:]):
                _show_row(row, chosen, {0, *text})


def _show_row(row: Sequence[str], widths: Mapping[int, int], left: Collection[int]) -> None:
    cells = [
        [row[k]] if len(row[k]) <= width else textwrap.wrap(row[k], width, break_on_hyphens=False)
        for k, width in widths.items()
    ]
    for line in itertools.zip_longest(*cells, fillvalue=""):
        parts = zip(line, widths.items(), strict=True)
        aligned = (x.ljust(width) if k in left else x.rjust(width) for x, (k, width) in parts)
        print("  ".join(aligned).rstrip(), flush=True)


def duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


class TimeLeft:
    """From the pace since the first report, because the work before that includes compiling.

    Work that may stop early is `likely` to have done so by a smaller count.
    """

    def __init__(
        self, total: int, clock: Callable[[], float] = time.monotonic, likely: int | None = None
    ) -> None:
        self._total, self._clock, self._likely = total, clock, likely
        self._first: tuple[int, float] | None = None

    def after(self, done: int) -> str:
        now = self._clock()
        first, then = self._first = self._first or (done, now)
        if not first < done < self._total:
            return ""
        pace = (now - then) / (done - first)
        if self._likely is not None and done < self._likely < self._total:
            return f"likely under {duration(pace * (self._likely - done))} left"
        left = f"{duration(pace * (self._total - done))} left"
        return left if self._likely is None else f"at most {left}"


@contextlib.contextmanager
def if_slow(doing: str) -> Iterator[None]:
    """Say what is going on, should it take long."""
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
    """Yields `update(done, detail="")`. It draws a bar on a terminal, elsewhere a line at times."""
    time_left = TimeLeft(total, likely=likely)

    def status(done: int, detail: str) -> str:
        return ", ".join(filter(None, [time_left.after(done), detail]))

    if sys.stderr.isatty():
        with _bar() as bar:
            task = bar.add_task(label, total=total, completed=done, status="compiling")
            with _naming_programs(lambda line: bar.update(task, status=line), 1):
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
    with _naming_programs(say, _SECONDS_BETWEEN_LINES):
        yield update


@contextlib.contextmanager
def _naming_programs(show: Callable[[str], object], every: float) -> Iterator[None]:
    """At these intervals, show which programs are slow to compile, and for how long so far."""
    from jaxrl_mpc.xla.compiling import programs_at_work

    def watch() -> None:
        while not done.wait(every):
            if slow := [f"{n} ({duration(t)})" for n, t in programs_at_work() if t > _PATIENCE]:
                show(f"compiling {', '.join(slow)}")

    done = threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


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
