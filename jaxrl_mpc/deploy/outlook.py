"""The forecasts that a live controller plans with."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrl_mpc.deploy.screening import Fault, input_range
from jaxrl_mpc.deploy.settings import FaultSettings
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import Series, by_name, checked_series, forecast_columns


def forecast_key(name: str) -> str:
    """Under which a forecast's fault is reported."""
    return f"{name}.forecast"


class Outlook:
    """Where no good forecast comes, the last one goes on. After its end the disturbance holds."""

    def __init__(self, case: Case, horizon: int, settings: FaultSettings) -> None:
        self._case, self._horizon, self._settings = case, horizon, settings
        self._kept = {column: np.zeros(0) for column in forecast_columns(case)}

    def checked(self, given: Any) -> dict[str, Series]:
        """Raises `ValueError` for a wrong name, a wrong length or a gap."""
        return {
            name: checked_series(name, values, self._horizon)
            for name, values in by_name(self._case, {} if given is None else given).items()
            if values is not None
        }

    def take(
        self, series: Mapping[str, Series], d: np.ndarray, elapsed: int, faults: dict[str, Fault]
    ) -> Float[np.ndarray, "horizon-1 forecasts"] | None:
        columns, needed = [], self._horizon - 1
        for column, kept in self._kept.items():
            signal = self._case.disturbances[column]
            (low, high), values = input_range(signal, self._settings), series.get(signal.name)
            if values is None or not np.all((low <= values[:needed]) & (values[:needed] <= high)):
                fault = Fault.MISSING if values is None else Fault.IMPLAUSIBLE
                faults[forecast_key(signal.name)], values = fault, kept[elapsed:]
            believable = np.logical_and.accumulate((low <= values) & (values <= high))
            self._kept[column] = values = values[believable]
            known = np.append(d[column], values)
            columns.append(known[np.minimum(1 + np.arange(needed), len(values))])
        return np.column_stack(columns) if columns else None
