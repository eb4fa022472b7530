"""Parquet files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxrl_mpc.logs.log import MAX_ROWS, LogError
from jaxrl_mpc.logs.rows import Row, cell_text

SIGNATURE = b"PAR1"


def parquet_rows(path: Path) -> Iterator[Row]:
    """Yield the columns' names, then the rows."""
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as source, pyarrow.parquet.ParquetFile(source) as file:
            if file.metadata.num_rows > MAX_ROWS:
                raise LogError(f"it has more than the limit of {MAX_ROWS:,} rows; split it")
            ranges = _named_ranges(file.schema_arrow, file.metadata.num_rows)
            yield [*ranges, *map(_heading, file.schema_arrow)]
            done = 0
            for batch in file.iter_batches(2048):
                columns = [list(map(str, x[done : done + len(batch)])) for x in ranges.values()]
                for column in batch.columns:
                    if pyarrow.types.is_float32(column.type):  # 0.1 would read 0.10000000149
                        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
                    columns.append(list(map(cell_text, column.to_pylist())))
                yield from zip(*columns, strict=True)
                done += len(batch)
    except LogError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = " ".join(str(error).split())
        raise LogError(f"it is a damaged or encrypted Parquet file ({cause})") from error


def _named_ranges(schema: Any, rows: int) -> dict[str, range]:
    """pandas stores an evenly spaced index, which may be the time, as its start and step."""
    indices = (schema.pandas_metadata or {}).get("index_columns", ())
    named = (index for index in indices if isinstance(index, dict) and index.get("name"))
    ranges = {str(x["name"]): range(x["start"], x["stop"], x["step"]) for x in named}
    return {name: values for name, values in ranges.items() if len(values) == rows}


def _heading(field: Any) -> str:
    metadata = {key.lower(): value for key, value in (field.metadata or {}).items()}
    unit = (metadata.get(b"unit") or metadata.get(b"units") or b"").decode(errors="replace")
    return f"{field.name} [{unit}]" if unit and field.name[-1:] not in ")]" else field.name
