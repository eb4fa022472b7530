"""Parquet files."""

from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.parquet

from jaxrl_mpc.logs.log import LogError, check_row_count
from jaxrl_mpc.logs.rows import SAMPLE_ROWS, Sheet, text_rows

SIGNATURE = b"PAR1\x15"


def read_parquet(path: Path) -> Sheet:
    """Read a Parquet file. A stored index becomes a column, since it may be the time."""
    try:
        with path.open("rb") as source, pyarrow.parquet.ParquetFile(source) as file:
            check_row_count(file.metadata.num_rows)
            frame = file.read().to_pandas()
            metadata = {field.name: field.metadata for field in file.schema_arrow}
    except (pyarrow.ArrowException, OSError) as error:
        cause = " ".join(str(error).split())
        raise LogError(f"it is a damaged or encrypted Parquet file ({cause})") from error
    if frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    headings = [_heading(name, metadata.get(name) or {}) for name in map(str, frame.columns)]
    frame.index, frame.columns = pd.RangeIndex(2, len(frame) + 2), pd.RangeIndex(len(headings))
    return Sheet([headings, *text_rows(frame.head(SAMPLE_ROWS))], lambda _: [frame])


def _heading(name: str, metadata: dict[bytes, bytes]) -> str:
    """Append the unit that a column's metadata states."""
    units = [unit for entry, unit in metadata.items() if entry.lower() in (b"unit", b"units")]
    unit = units[0].decode(errors="replace") if units else ""
    return f"{name} [{unit}]" if unit and name[-1:] not in ")]" else name
