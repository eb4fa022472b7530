"""The log of a live run, written row by row."""

import csv
import datetime
import io
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrl_mpc.deploy.controller import Decision
from jaxrl_mpc.logs.writer import as_text
from jaxrl_mpc.process.case import Case


class Row(NamedTuple):
    """One sample of a live run.

    `values` holds the signals by name. Its inputs are those that apply from this sample on.
    """

    sample: int
    moment: datetime.datetime
    values: dict[str, float]
    decision: Decision


class Recorder:
    """Writes a new CSV file that `read_log` reads.

    If `path` is a folder, the file is made in that folder and named after the current time.
    """

    def __init__(self, path: Path, case: Case) -> None:
        if path.is_dir():
            path = path / f"{datetime.datetime.now(datetime.UTC):%Y%m%dT%H%M%SZ}.csv"
        self.path, self._case, self.rows = path, case, 0
        self._names = [s.name for s in (*case.inputs, *case.disturbances, *case.outputs)]
        self._pending: Row | None = None
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._file = path.open("xb", buffering=0)
        except FileExistsError:
            raise ValueError(
                f"{path} exists, and a log is never overwritten: name a new file, or a folder"
            ) from None
        advice = [f"controller.{signal.name}" for signal in case.inputs]
        notes = ["controller.status", "controller.faults", "controller.utc"]
        header = ["time", *map(as_text, self._names), *advice, *notes]
        # Excel needs the byte-order mark to read anything beyond ASCII.
        self._write(header, "utf-8" if "".join(header).isascii() else "utf-8-sig")

    def add(self, row: Row, applied: dict[str, float]) -> None:
        """Keep `row` for later, and write the previous row with the inputs `applied` since then."""
        last, self._pending = self._pending, row
        if last is not None:
            known = {name: x for name, x in applied.items() if row.sample == last.sample + 1}
            self._write_row(last._replace(values=last.values | known))

    def close(self) -> None:
        """Write the last row. A file without rows is removed, so that its name is free again."""
        try:
            if self._pending is not None:
                self._write_row(self._pending)
        finally:
            self._file.close()
            if not self.rows:
                self.path.unlink(missing_ok=True)

    def _write_row(self, row: Row) -> None:
        numbers = [*(row.values[name] for name in self._names), *np.asarray(row.decision.inputs)]
        faults = " ".join(f"{name}:{fault}" for name, fault in row.decision.faults.items())
        self._write(
            [
                repr(round(row.sample * self._case.sample_time, 9)),
                *("" if math.isnan(x) else repr(float(x)) for x in numbers),
                row.decision.status,
                as_text(faults),
                f"{row.moment:%Y-%m-%dT%H:%M:%SZ}",
            ]
        )
        self.rows += 1

    def _write(self, cells: list[str], encoding: str = "utf-8") -> None:
        """Write a whole line, or nothing if the disk is full."""
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(cells)
        data, start = line.getvalue().encode(encoding), self._file.tell()
        if self._file.write(data) != len(data):
            self._file.truncate(start)
            self._file.seek(start)
            raise OSError("the disk is full")
