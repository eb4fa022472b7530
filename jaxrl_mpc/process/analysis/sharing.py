"""Sharing compiled programs between cases that differ only in their plants' true parameters."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxrl_mpc.process.analysis.digest import values_digest
from jaxrl_mpc.process.case import Case, Plant
from jaxrl_mpc.process.integration.roots import as_written
from jaxrl_mpc.process.integration.simulation import start_plant

_recent: collections.deque[tuple[Case, str]] = collections.deque(maxlen=32)


def equivalent_case(case: Case) -> Case:
    """Returns an earlier case whose compiled programs also work for `case`, or else `case`."""
    known = list(_recent)
    if any(other is case for other, _ in known):
        return case
    for other, digest in known:
        # The other case's functions may read data that has changed since they were traced.
        if _share_programs(other, case) and digest == values_digest(other):
            return other
    _recent.append((case, values_digest(case)))
    return case


def _share_programs(one: Case, other: Case) -> bool:
    (first, structure), (second, other_structure) = (
        jax.tree.flatten(_description(case)) for case in (one, other)
    )
    if structure != other_structure or not all(map(_same, first, second)):
        return False
    # The true parameters also decide how the model is integrated, and where the plant starts.
    first, second = (np.append(*start_plant(case)) for case in (one, other))
    return one.integrator == other.integrator and np.array_equal(first, second)


def _description(case: Case) -> Any:
    """Returns all that the user wrote, with the plant's parameters reduced to their shapes."""
    plant, true = case.plant or Plant(), case.truth.model_parameters
    written = {field.name: getattr(case, field.name) for field in dataclasses.fields(case)}
    written["plant"] = {
        field.name: getattr(plant, field.name) for field in dataclasses.fields(plant)
    }
    if not callable(plant.parameters):
        modules = {name: case.truth.parameters[name] for name in true.modules}
        written["plant"]["parameters"] = (
            modules,
            {n: value.shape for n, value in true.start.items()},
        )
    return type(case), written


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, str | int | float):
        return type(one) is type(other) and one == other
    return as_written(one) is as_written(other)
