"""What the reader looks for in a file, and the tables of numbers that it finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrl_mpc.logs.settings import LogSettings
from jaxrl_mpc.process.signals import Signal


@dataclass(frozen=True)
class ReadContext:
    """The signals and settings for reading one file, and the notes and errors found so far."""

    signals: Sequence[Signal]
    settings: LogSettings
    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    @property
    def recorded(self) -> list[Signal]:
        """The signals that the settings do not give as constants."""
        return [s for s in self.signals if self.settings.tag(s.name).constant is None]

    def heading(self, signal: Signal) -> str:
        """Return the name under which the file should record a signal."""
        return self.settings.tag(signal.name).name or signal.name


@dataclass
class Origin:
    """Where a signal was read from, and what became of its values.

    Attributes:
        heading: The column's heading or, in the long format, the tag.
        unit: The unit that the file states, if it does.
        time: The heading of the column that holds its times, if there is one.
        quality: The heading of the column that rates its values, if there is one.
        left_out: By reason, the times and the values that were not kept.
    """

    heading: str
    unit: str | None = None
    time: str | None = None
    quality: str | None = None
    left_out: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """The signals that share a column of times, by name and in the case's units.

    `rows` numbers the rows as a spreadsheet shows them.
    """

    time: Float[np.ndarray, " rows"]
    rows: Int[np.ndarray, " rows"]
    values: dict[str, Float[np.ndarray, " rows"]]
    origins: dict[str, Origin]
    time_heading: str = "time"

    def place(self, name: str | None, index: int | np.intp) -> str:
        """Name the row and column of a signal's value, or of the time if `name` is None."""
        heading = self.time_heading if name is None else self.origins[name].heading
        return f"row {self.rows[index]}, column {heading!r}"

    def missing_in(self, name: str, missing: Bool[np.ndarray, " rows"]) -> str:
        """Return the note on a signal's missing values."""
        first = self.rows[np.argmax(missing)]
        return f"{name} is missing in {missing.sum()} of {len(missing)} rows, first in row {first}"

    def select(self, rows: slice | np.ndarray) -> "Table":
        values = {name: column[rows] for name, column in self.values.items()}
        return replace(self, time=self.time[rows], rows=self.rows[rows], values=values)

    def leave_out(self, name: str, rows: Bool[np.ndarray, " rows"], reason: str) -> None:
        """Replace values by NaN, and record them in the signal's origin under `reason`."""
        self.origins[name].left_out[reason] = self.time[rows], self.values[name][rows]
        self.values[name][rows] = np.nan
