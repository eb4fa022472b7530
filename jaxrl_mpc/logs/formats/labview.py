"""LabVIEW measurement files (.lvm): segments of rows, each under a header of keys and values."""

import functools

import pandas as pd

from jaxrl_mpc.logs.log import LogError
from jaxrl_mpc.logs.rows import SAMPLE_ROWS, Sheet, as_text, text_rows
from jaxrl_mpc.logs.timestamps import DAY

SIGNATURE = "LabVIEW Measurement"


def read_labview(cells: pd.DataFrame, notes: list[str]) -> Sheet:
    """Rearrange a file's cells so that each channel has a column of times before its values."""
    keys = as_text(cells.loc[:, 0]).astype(object)
    in_special = (keys == "***Start_Special***").cumsum() > (keys == "***End_Special***").cumsum()
    cells, keys = cells.loc[~in_special], keys.loc[~in_special]
    segment = (keys == "X_Value").cumsum()
    data = cells.loc[(segment > 0) & ~keys.str.match(r"[A-Za-z*]")].dropna(how="all")
    names = next(iter(text_rows(cells.loc[keys == "X_Value"].head(1))), [])
    channels = [k for k, name in enumerate(names) if name not in ("", "X_Value", "Comment")]
    if not channels or data.empty:
        raise LogError("it begins as a LabVIEW file, but has no channels under a row X_Value")
    sample = data.groupby(segment[data.index]).cumcount()

    @functools.cache
    def entry(key: str, column: int) -> pd.Series:
        """Return, for each row of data, what the latest header above it gives for `key`."""
        return as_text(cells.loc[keys == key, column].reindex(data.index, method="ffill"))

    def began(column: int) -> pd.Series:
        moment = entry("Date", column) + " " + entry("Time", column).str.replace(",", ".")
        return pd.to_datetime(moment.str[:26], format="ISO8601", errors="coerce")

    def spacing(column: int) -> pd.Series:
        # In a segment of single samples, Delta_X is a placeholder.
        return _numbers(entry("Delta_X", column)).where(_numbers(entry("Samples", column)) > 1)

    headings, columns, first = [], [], channels[0]
    for channel in channels:
        name, unit = entry("X_Value", channel), entry("Y_Unit_Label", channel)
        if (differs := (name != name.iloc[0]) | (unit != unit.iloc[0])).any():
            row = differs.idxmax()
            raise LogError(f"row {row}: this segment has other channels or units; split the file")
        x0 = _numbers(entry("X0", channel)).fillna(0)
        x_column = channel - 1 if names[channel - 1] == "X_Value" else 0
        # A single X column holds the times of the first channel.
        other_rate = not x_column and abs(spacing(channel) - spacing(first)).iloc[0] > 0
        if computed := other_rate or entry("X_Columns", 1).iloc[0] == "No":
            x = (x0 + (sample * spacing(channel)).where(sample > 0, 0)).where(
                data.loc[:, channel].notna()
            )
            if spacing(channel).iloc[0] > 0:
                notes.append("where the file stores no times, they follow from X0 and Delta_X")
        else:
            x = _numbers(data.loc[:, x_column])
        # If X starts anew in a segment, or in a channel that began later, the header's date and
        # time say how much later that was.
        lag = (began(channel) - began(first).iloc[0]).dt.total_seconds()
        restarts = (sample == 0) & (x <= x.ffill().shift())
        same_x0 = x0.iloc[0] == _numbers(entry("X0", first)).fillna(0).iloc[0]
        restarts.iloc[0] = bool((computed or x_column) and same_x0 and abs(lag.iloc[0]) < DAY)
        columns += [(x + lag.where(restarts).ffill().fillna(0)).round(6), data.loc[:, channel]]
        units = entry("X_Unit_Label", channel).iloc[0], unit.iloc[0]
        for heading, stated in zip(("X_Value", names[channel]), units, strict=True):
            headings.append(f"{heading} [{stated}]" if stated else heading)
    table = pd.concat(columns, axis=1, ignore_index=True)
    above = [()] * (keys.loc[keys == "X_Value"].index[0] - 1)
    return Sheet([*above, headings, *text_rows(table.head(SAMPLE_ROWS))], lambda _: [table])


def _numbers(cells: pd.Series) -> pd.Series:
    return pd.Series(pd.to_numeric(as_text(cells).str.replace(",", "."), "coerce")).astype(float)
