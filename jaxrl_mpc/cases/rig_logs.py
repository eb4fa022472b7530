"""The MATLAB files that the NTNU gas-lift rig records."""

from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.io import loadmat

_ATMOSPHERE = 1.01325  # bar
_ROWS = 34


def read_rig_matlab(path: str | Path) -> dict[str, Float[np.ndarray, " rows"]]:
    """Return `time` and every signal of the three-well rig, in the case's units.

    The gas rates are the set points, because those are what a controller commands.
    """
    # The rig's documentation counts rows from 1.
    row = dict(enumerate(_recorded_table(path), start=1))
    signals = {"time": row[1], "pump_pressure": row[24] + _ATMOSPHERE}
    for well in range(3):
        signals[f"gas_{well + 1}"] = row[2 + 2 * well]
        signals[f"liquid_{well + 1}"] = row[9 + 2 * well]
        signals[f"top_pressure_{well + 1}"] = row[18 + 2 * well] / 1000 + _ATMOSPHERE
        signals[f"valve_{well + 1}"] = (row[28 + well] - 0.004) / 0.016  # 4 to 20 mA
    return signals


def _recorded_table(path: str | Path) -> Float[np.ndarray, "34 rows"]:
    try:
        content = loadmat(path, variable_names=["DATA"], simplify_cells=True)
    except NotImplementedError:
        raise ValueError("MATLAB v7.3 files are not read; save it with save(..., '-v7')") from None
    except Exception as error:  # SciPy reports damage with many unrelated types.
        raise ValueError(f"not a readable MATLAB file ({error})") from error

    records = content.get("DATA")
    first = records[0] if isinstance(records, list) and records else records
    table = first.get("B") if isinstance(first, dict) else None
    if not isinstance(table, np.ndarray) or table.dtype.kind not in "fiu":
        raise ValueError("not a log of the gas-lift rig: it has no numeric table DATA{1}.B")
    if table.ndim != 2 or len(table) != _ROWS:
        raise ValueError(
            f"not a log of the gas-lift rig: DATA{{1}}.B has shape {table.shape}, not {_ROWS} rows"
        )
    return table.astype(float)
