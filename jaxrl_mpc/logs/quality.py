"""Checks on one signal's values."""

import math

import numpy as np

from jaxrl_mpc.logs.settings import LogSettings, Tag
from jaxrl_mpc.logs.table import Table
from jaxrl_mpc.logs.units import physical_range
from jaxrl_mpc.process.signals import Disturbance, Input, Output, Signal


def check_values(
    table: Table, signal: Signal, settings: LogSettings, notes: list[str], errors: list[str]
) -> None:
    """Report a signal's empty cells, and leave out the values that it cannot have."""
    name, origin = signal.name, table.origins[signal.name]
    missing = np.isnan(table.values[name])
    empty = missing.sum() - sum(len(time) for time, _ in origin.left_out.values())
    if isinstance(signal, Output) and missing.all():
        notes.append(f"{name} has no values at all")
    elif isinstance(signal, Output) and empty:
        notes.append(
            f"{name} is missing in {missing.sum()} of {len(missing)} rows, first in row "
            f"{table.rows[np.argmax(missing)]}"
        )
    _leave_out_implausible(table, signal, settings, notes, errors)
    values = table.values[name]
    if np.isnan(values).all():
        if not isinstance(signal, Output) and getattr(signal, "measured", True):
            errors.append(
                f"column {origin.heading!r} has no values; if it was constant, set "
                f"log.tags.{name}.constant"
            )
    elif (
        _may_be_fractions(signal, values)
        and origin.unit in (None, "%")
        and not _has_unit(settings.tag(name))
    ):
        notes.append(
            f"{name} is in % and never exceeds 1; if the file has fractions, set "
            f'log.tags.{name}.unit = "1"'
        )


def _has_unit(tag: Tag) -> bool:
    return tag.unit is not None or tag.rescales or tag.constant is not None


def _may_be_fractions(signal: Signal, values: np.ndarray) -> bool:
    wide = isinstance(signal, Input) and signal.unit == "%" and signal.upper > 10
    return wide and 0 < np.nanmax(values) <= 1


def _leave_out_implausible(
    table: Table, signal: Signal, settings: LogSettings, notes: list[str], errors: list[str]
) -> None:
    values = table.values[signal.name]
    low, high = settings.tag(signal.name).plausible or plausible_range(signal, values)
    wrong = (values < low) | (values > high) | np.isinf(values)
    if not wrong.any():
        return
    index = np.argmax(wrong)
    unit = "" if signal.unit in ("", "1", "-") else f" {signal.unit}"
    finding = (
        f"{table.place(signal.name, index)}: {values[index]:g}{unit} is "
        f"implausible for {signal.name}, which should lie in [{low:g}, {high:g}]"
    )
    tag = f"log.tags.{signal.name}"
    if wrong.sum() > np.sum(~np.isnan(values)) / 2:
        errors.append(f"{finding}; set {tag}.unit if the unit differs, or widen {tag}.plausible")
    elif settings.implausible == "refuse":
        errors.append(f'{finding}; set log.implausible = "drop", or widen {tag}.plausible')
    else:
        notes.append(f"{finding}; such values left out: {wrong.sum()}")
    table.leave_out(signal.name, wrong, "implausible")


def plausible_range(signal: Signal, values: np.ndarray) -> tuple[float, float]:
    """The signal's own range, else a generous one from what else the case says of it."""
    if signal.plausible:
        return signal.plausible
    low, high = -math.inf, math.inf
    if isinstance(signal, Input | Disturbance):
        low, high = signal.span if isinstance(signal, Disturbance) else (signal.lower, signal.upper)
        margin = 3 * max(high - low, abs(low), abs(high)) or math.inf
        low, high = low - margin, high + margin
    elif isinstance(signal, Output) and len(finite := values[np.isfinite(values)]):
        # Only a historian's stand-in for a fault, such as -9999, lies this far out.
        usual = float(np.quantile(np.abs(finite), 0.75, method="lower"))
        margin = 100 * max(usual, 100 * signal.noise)
        low, high = -margin, margin
    floor, ceiling = physical_range(signal.unit)
    return max(low, floor), min(high, ceiling)
