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
        added = io.StringIO()
        writer = csv.writer(added, lineterminator="\n")
        for record in records:
            figures = asdict(record)
            # A parameter's column begins with its group, so no user's name can open a formula.
            figures |= figures.pop("parameters")
            if not self.text and not added.tell():
                writer.writerow(figures)
            writer.writerow(
                "" if isinstance(x, float) and math.isnan(x) else x for x in figures.values()
            )
        return History(self.text + added.getvalue())

    def file_content(self) -> bytes:
        # Excel needs the byte-order mark to read anything beyond ASCII.
        return self.text.encode("utf-8" if self.text.isascii() else "utf-8-sig")

    def table(self) -> pd.DataFrame:
        return pd.read_csv(io.StringIO(self.text))

    def totals(self) -> dict[str, float]:
        """Over all controllers and seeds. `episodes` is how far the longest learner went."""
        table = self.table()
        counts = ("solves", "failed_solves", "cold_retries", "skipped_updates")
        return {
            "episodes": int(table["episode"].to_numpy().max()),
            **{name: int(table[name].to_numpy().sum()) for name in counts},
            "max_input_violation": float(table["max_input_violation"].to_numpy().max()),
        }
