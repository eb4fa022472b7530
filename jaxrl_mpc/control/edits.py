"""How a case differs from the one that a policy was made for."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import equinox as eqx
import jax.core
import numpy as np

from jaxrl_mpc.control import origin as records
from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.origin import Origin, Record
from jaxrl_mpc.control.policy import plain_policy
from jaxrl_mpc.control.untrained import defaults, multipliers
from jaxrl_mpc.process.dead_time import with_input_delays
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.process.signals import Parameter
from jaxrl_mpc.solver.precision import ByPrecision

_ROUNDING = ByPrecision(1e-7, 1e-4)  # allows for another machine, or an algebraic state's solve


@dataclass(frozen=True, eq=False)
class Edits:
    """The differences between a policy's record and the case that it is used on.

    Attributes:
        old: The policy's record.
        new: The record that the policy gets for the edited case.
        settings: The keys of the signals' settings that were edited.
        equations: A description of an edit that changes the model's predictions, or None.
        bounds: The edited bounds, by parameter. A side that was not edited is infinite here.
        price_factor: The factor by which the profit's gradient in the outputs changed, or None if
            its entries changed by different factors.
    """

    old: Record
    new: Record
    settings: frozenset[str]
    equations: str | None
    bounds: dict[str, tuple[np.ndarray, np.ndarray]]
    price_factor: float | None


def as_numbers(values: Any, missing: float = np.nan) -> np.ndarray:
    """Converts a record's entry to an array. In a record, None stands for a non-finite number."""
    found = np.array(values, float)
    return np.where(np.isnan(found), missing, found)


def nearly_equal(old: Any, new: Any) -> bool:
    """Returns whether two entries agree to rounding, relative to each column's largest value."""
    old, new = as_numbers(old), as_numbers(new)
    if old.shape != new.shape:
        return False
    old, new = (np.where(np.isfinite(values), values, np.nan) for values in (old, new))
    size = np.abs(np.nan_to_num(np.atleast_1d(old))).max(axis=0, initial=0.0, keepdims=True)
    return bool(np.all((abs(new - old) <= _ROUNDING() * size) | (np.isnan(old) & np.isnan(new))))


def mismatches(old: Record, new: Record) -> Iterator[str]:
    """Yields a message for each difference between two signatures."""
    if old["name"] != new["name"]:
        yield f"it was made for another case, and belongs to the case {old['name']}"
    if old["sample_time"] != new["sample_time"]:
        yield f"its sample time is {old['sample_time']:g} s, not {new['sample_time']:g} s"
    for kind in (kind for kind, entries in new.items() if isinstance(entries, list)):
        for was, now in zip_longest(old[kind], new[kind], fillvalue="nothing"):
            if was != now:
                yield f"among its {kind.replace('_', ' ')} it has {was} where the case has {now}"


@functools.lru_cache(maxsize=64)
def edits_since(origin: Origin, model: Model) -> Edits | None:
    """Returns the edits, or None. Raises `ValueError` for one that changes the policy's shape."""
    with jax.core.eval_context():
        return _edits(origin.record, model)


def _edits(old: Record, model: Model) -> Edits | None:
    described = {
        "signature": records.signature(model),
        "settings": records.settings(model),
        "before_calibration": dict(model.before_calibration),
        "parameters": records.parameters(model),
    }
    now = Origin.of(described).record
    for problem in _changes_of_shape(old, now):
        raise ValueError(problem)
    edited = _edited_settings(old, now)
    starts = {name: entry["start"] for name, entry in old["parameters"].items()}
    probes = records.probed(model, old["points"], starts, as_numbers(old["probes"]["measure"]))
    changed = [name for name in probes if not nearly_equal(old["probes"][name], probes[name])]
    equations = [f"`{name}` was edited" for name in changed if name in ("dynamics", "measure")]
    equations += [f"{key} was edited" for key in edited if key.endswith((".block", ".algebraic"))]
    bounds = dict(_edited_bounds(old["parameters"], now["parameters"]))

    # The policy keeps the parameters and the noise that it started from, as calibrated.
    kept = {key: old["settings"][key] for key in old["before_calibration"] if key not in edited}
    moved = {name: np.clip(starts[name], *box) for name, box in bounds.items()}
    reference = with_former_values(model, starts | moved, kept)
    new = old | now | {"explicit_steps": records.explicit_steps(model)}
    new["settings"] = now["settings"] | kept
    new["before_calibration"] = now["before_calibration"] | {
        key: old["before_calibration"][key] for key in kept
    }
    new["parameters"] = {
        name: entry | {"start": moved.get(name, starts[name])}
        for name, entry in now["parameters"].items()
    }
    new["basis"] = records.basis(model)
    centre = {name: old["basis"][name] for name in ("inputs", "widths", "rest")}
    if all(nearly_equal(entry, new["basis"][name]) for name, entry in centre.items()):
        new["basis"] |= centre
    if pinned := [name for name in moved if not np.array_equal(moved[name], starts[name])]:
        new["probes"] = records.probed(model, old["points"], starts | moved)
    elif changed:
        new["probes"] = records.probed(model, old["points"], starts)
    if changed or pinned or _moves_the_design(old, edited, reference):
        tuned = "back_off" in old["defaults"]
        untrained = design_of(reference).untrained(reference) if tuned else plain_policy(reference)
        new["defaults"] = defaults(reference, untrained)

    new = Origin.of(new).record
    same_basis = all(
        nearly_equal(entry, new["basis"][name]) for name, entry in old["basis"].items()
    )
    if same_basis and new | {"basis": old["basis"]} == old:
        return None
    factor = _common_factor(as_numbers(old["probes"]["prices"]), probes["prices"])
    return Edits(old, new, frozenset(edited), next(iter(equations), None), bounds, factor)


def _changes_of_shape(old: Record, now: Record) -> Iterator[str]:
    """Yields the edits that no policy can follow. Soft limits may be added or removed."""
    yield from mismatches(old["signature"], now["signature"] | {"soft_limits": None})
    for key, value in now["settings"].items():
        delays_an_input = key.startswith("inputs.") and key.endswith(".delay")
        if (delays_an_input or key.endswith(".measured")) and old["settings"][key] != value:
            yield f"{key} was {old['settings'][key]} and is now {value}"
    for name in sorted(old["parameters"].keys() ^ now["parameters"].keys()):
        yield f"the parameter {name} was {'added' if name in now['parameters'] else 'removed'}"
    for name, entry in now["parameters"].items():
        was, shape = np.shape(old["parameters"][name]["start"]), np.shape(entry["start"])
        if was != shape:
            yield f"the parameter {name} had the shape {was}, and now has {shape}"


def _edited_settings(old: Record, now: Record) -> list[str]:
    """Returns the keys of the edited settings.

    A setting that a calibration had replaced counts as unchanged if the case has its value from
    before the calibration.
    """
    versions = old["settings"], old["settings"] | old["before_calibration"]
    keys = sorted(old["settings"].keys() | now["settings"].keys())
    return [
        key
        for key in keys
        if all(record.get(key) != now["settings"].get(key) for record in versions)
    ]


def _edited_bounds(old: Record, now: Record) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
    for name, entry in now.items():
        box = []
        for side, free in (("lower", -np.inf), ("upper", np.inf)):
            was, bound = as_numbers(old[name][side], free), as_numbers(entry[side], free)
            box.append(np.where(was == bound, free, bound))
        if np.isfinite(box).any():
            yield name, (box[0], box[1])


def _moves_the_design(old: Record, edited: list[str], reference: Model) -> bool:
    """Returns whether the edited settings change the design.

    The `start` of a state or input does not. Nor does an input's bound that is active neither
    before nor after the edit.
    """
    ranges = [
        key for key in edited if key.startswith("inputs.") and key.endswith(("lower", "upper"))
    ]
    starts = [key for key in edited if key.endswith(".start") and not key.startswith("disturb")]
    if len(edited) > len(ranges) + len(starts):
        return True
    if not ranges or "multipliers" not in old["defaults"]:
        return False
    was, now = as_numbers(old["defaults"]["multipliers"]), multipliers(reference)
    return not np.allclose(was, now, 1e-4, _ROUNDING() * old["basis"]["profit"])


def _common_factor(old: np.ndarray, new: np.ndarray) -> float | None:
    if nearly_equal(old, new):
        return 1.0
    sizes = float(np.nansum(abs(old))), float(np.nansum(abs(new)))
    proportional = all(sizes) and nearly_equal(old / sizes[0], new / sizes[1])
    return sizes[1] / sizes[0] if proportional else None


def with_former_values(model: Model, starts: Record, settings: Record) -> Model:
    """Returns the model with these starting values of its parameters and these noise settings."""
    described, known, stated = (
        records.undelayed_model(model),
        model.model_parameters,
        records.settings(model),
    )
    same = all(np.array_equal(starts[name], start) for name, start in known.start.items())
    if same and all(stated[key] == value for key, value in settings.items()):
        return model

    def parameter(name: str, start: Any) -> Parameter | eqx.Module:
        if name in known.modules:
            return start
        return Parameter(
            start, np.minimum(known.lower[name], start), np.maximum(known.upper[name], start)
        )

    built = known.build({name: np.array(start, float) for name, start in starts.items()})
    signals = {
        kind: [
            replace(s, noise=settings.get(f"{kind}.{s.name}.noise", s.noise))
            for s in getattr(described, kind)
        ]
        for kind in ("states", "outputs")
    }
    changed = {name: parameter(name, start) for name, start in built.items()}
    return with_input_delays(replace(described, parameters=changed, **signals))
