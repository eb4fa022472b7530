"""The figures of every training episode, as a CSV table."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxrl_mpc.learning.records import EpisodeRecord


def encode_csv(text: str) -> bytes:
    """Encode a table as UTF-8, with the byte-order mark that Excel needs beyond ASCII."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


@dataclass(frozen=True)
class History:
    """A row for each controller, seed and episode, kept as the text of `episodes.csv`."""

    text: str = ""

    def extended(self, records: Sequence[EpisodeRecord]) -> "History":
        """Return the history with a row added for each record."""
        rows = [record.row() for record in records]
        earlier = csv.DictReader(io.StringIO(self.text))
        columns = list(
            dict.fromkeys([*(earlier.fieldnames or ()), *(key for row in rows for key in row)])
        )
        added, text = io.StringIO(), self.text
        writer = csv.DictWriter(added, columns, lineterminator="\n")
        if columns != list(earlier.fieldnames or ()):  # An older release may have begun the run.
            writer.writeheader()
            rows, text = [*earlier, *rows], ""
        writer.writerows(
            {key: "" if isinstance(x, float) and math.isnan(x) else x for key, x in row.items()}
            for row in rows
        )
        return History(text + added.getvalue())

    def file_content(self) -> bytes:
        return encode_csv(self.text)

    def table(self) -> pd.DataFrame:
        return pd.read_csv(io.StringIO(self.text))

    def totals(self, controller: str | None = None) -> dict[str, Any]:
        """Sum up the training over all seeds, for one controller or for all of them.

        `episodes` is the largest number of episodes of any learner. For each soft limit, `limits`
        has the largest violation, and the largest number of samples for which one learner broke the
        limit.
        """
        table = self.table()
        table = table if controller is None else table[table["controller"] == controller]
        counts = ("solves", "failed_solves", "cold_retries", "skipped_updates")
        violations = ("max_input_violation", "max_limit_violation")
        limits = [name.partition(".")[2] for name in table if str(name).startswith("violation.")]
        by_learner: Any = table.groupby(["controller", "seed"])
        return {
            "episodes": int(np.max(table["episode"])),
            **{name: int(np.sum(table[name])) for name in counts},
            **{name: float(np.max(table[name])) for name in violations},
            "limits": {
                name: {
                    "violation": float(np.max(table[f"violation.{name}"])),
                    "samples": int(by_learner[f"violation_samples.{name}"].sum().max()),
                }
                for name in limits
            },
        }
