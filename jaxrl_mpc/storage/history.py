"""The figures of every training episode, as a CSV table."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import pandas as pd

from jaxrl_mpc.learning.records import EpisodeRecord


@dataclass(frozen=True)
class History:
    """A row for each controller, seed and episode, kept as the text of `episodes.csv`."""

    text: str = ""

    def extended(self, records: Sequence[EpisodeRecord]) -> "History":
        rows = [asdict(record) for record in records]
        # A parameter's column begins with its group, so no user's name can open a formula.
        for row in rows:
            row.update(row.pop("parameters"))
        earlier = csv.DictReader(io.StringIO(self.text))
        columns = list(
            dict.fromkeys([*(earlier.fieldnames or ()), *(key for row in rows for key in row)])
        )
        added, text = io.StringIO(), self.text
        writer = csv.DictWriter(added, columns, lineterminator="\n")
        if columns != list(earlier.fieldnames or ()):  # as when an older release began the run
            writer.writeheader()
            rows, text = [*earlier, *rows], ""
        writer.writerows(
            {key: "" if isinstance(x, float) and math.isnan(x) else x for key, x in row.items()}
            for row in rows
        )
        return History(text + added.getvalue())

    def file_content(self) -> bytes:
        # Excel needs the byte-order mark to read anything beyond ASCII.
        return self.text.encode("utf-8" if self.text.isascii() else "utf-8-sig")

    def table(self) -> pd.DataFrame:
        return pd.read_csv(io.StringIO(self.text))

    def totals(self) -> dict[str, float]:
        """Over all controllers and seeds. `episodes` is how far the longest learner went."""
        table = self.table()
        counts = ("solves", "failed_solves", "cold_retries", "skipped_updates")
        violations = ("max_input_violation", "max_limit_violation")
        return {
            "episodes": int(table["episode"].to_numpy().max()),
            **{name: int(table[name].to_numpy().sum()) for name in counts},
            **{name: float(table[name].to_numpy().max()) for name in violations},
        }
