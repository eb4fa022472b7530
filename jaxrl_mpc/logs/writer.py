"""Writing a log as CSV."""

import csv
import math
from collections.abc import Collection
from pathlib import Path

import numpy as np

from jaxrl_mpc._files import replacing
from jaxrl_mpc.logs.log import KINDS, Kind, Log, check_signals
from jaxrl_mpc.process.case import Case

_BLOCK_ROWS = 8192


def write_log(path: str | Path, case: Case, log: Log, *, kinds: Collection[Kind] = KINDS) -> None:
    """Write `time` and the given kinds of signal under the case's names, in its units.

    Numbers keep every digit and missing values are empty cells, so `read_log` gives them back.

    Args:
        path: The CSV file. An existing file is replaced only once the new one is complete.
        case: The case whose signals name the columns.
        log: A log of the case's signals.
        kinds: Which of "inputs", "disturbances" and "outputs" to write.
    """
    check_signals(log, case)
    chosen = [kind for kind in KINDS if kind in kinds]
    names = ["time", *(signal.name for kind in chosen for signal in getattr(case, kind))]
    arrays = [log.time[:, None], *(getattr(log, kind) for kind in chosen)]
    # Excel needs the byte-order mark to read anything beyond ASCII.
    with replacing(path, "utf-8" if "".join(names).isascii() else "utf-8-sig") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, names))
        for start in range(0, len(log), _BLOCK_ROWS):
            block = np.hstack([array[start : start + _BLOCK_ROWS] for array in arrays])
            writer.writerows(["" if math.isnan(x) else x for x in row] for row in block.tolist())


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name
