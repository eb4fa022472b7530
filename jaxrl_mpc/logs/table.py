"""The signals of a file as numbers, and where in the file each came from."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass
class Origin:
    """Where a signal was read from, and what became of its values.

    Attributes:
        heading: Its column's heading or, in the long format, its tag.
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
        """Where a signal's value, or with None the time, stands in the file."""
        heading = self.time_heading if name is None else self.origins[name].heading
        return f"row {self.rows[index]}, column {heading!r}"

    def select(self, rows: slice | np.ndarray) -> "Table":
        values = {name: column[rows] for name, column in self.values.items()}
        return replace(self, time=self.time[rows], rows=self.rows[rows], values=values)

    def leave_out(self, name: str, rows: Bool[np.ndarray, " rows"], reason: str) -> None:
        """Mark values as missing, and remember them."""
        self.origins[name].left_out[reason] = self.time[rows], self.values[name][rows]
        self.values[name][rows] = np.nan
