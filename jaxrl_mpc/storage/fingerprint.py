"""What a case is, recorded closely enough to notice a change before resuming."""

import ast
import hashlib
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc.process.analysis.digest import function_values
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.integration.simulation import true_values
from jaxrl_mpc.process.model import PLAIN_STEPS
from jaxrl_mpc.process.signals import SharedLimit
from jaxrl_mpc.storage.documents import plain

_PROBES = 4
_KINDS = ("states", "inputs", "disturbances", "outputs", "shared_limits")
# The first format lacks these fields of a signal, so they are recorded only where they are used.
_OPTIONAL = ("algebraic", "delay", "every", "measured", "drift", "max_move", "forecast")


def fingerprint(case: Case, source: Path | None) -> dict[str, Any]:
    """The case's description, its functions' values at fixed points, and a hash of its file.

    The values show a change in a module or in data that the file loads. The hash shows one that
    the points miss.
    """
    substeps = case.given_steps or PLAIN_STEPS
    found: dict[str, Any] = {
        "name": case.name,
        "sample_time": case.sample_time,
        "substeps": substeps,
    }
    if case.solver is not None:
        found["solver"] = type(case.solver).__name__
    for kind in _KINDS:
        found[kind] = {signal.name: _described(signal) for signal in getattr(case, kind)}
    known = case.model_parameters
    found["parameters"] = {
        name: {"start": start, "lower": known.lower[name], "upper": known.upper[name]}
        for name, start in known.start.items()
    }
    found["plant"] = {"parameters": case.truth.model_parameters.start}
    if case.plant and callable(case.plant.parameters):
        found["plant"] |= {"drawn": true_values(case, jax.random.key(0))}
    if case.process_noise is not None:
        found["plant"] |= {"process_noise": jnp.asarray(case.process_noise(jax.random.key(0)))}
    found["equations"] = {
        "model": _probe(case),
        "plant": _probe(case.truth),
        "oracle": _probe(case.oracle),
    }
    return plain(found | {"code": source and code_hash(source)})


def _described(signal: Any) -> dict[str, Any]:
    names = ("lower",) if isinstance(signal, SharedLimit) else _OPTIONAL
    optional = [field for field in fields(signal) if field.name in names]
    unused = {field.name for field in optional if getattr(signal, field.name) == field.default}
    return {name: value for name, value in asdict(signal).items() if name not in unused}


def _probe(case: Case) -> dict[str, Any]:
    generator = np.random.default_rng(0)

    def near(start: np.ndarray) -> np.ndarray:
        spread = np.where(start == 0, 1, np.abs(start))
        return start + 0.02 * spread * generator.uniform(0, 1, (_PROBES, len(start)))

    def values(point: Any) -> dict[str, Any]:
        parameters = jax.tree.map(jnp.asarray, case.model_parameters.start)
        x, u, d = point
        return function_values(case, x, u, d, parameters)

    points = [near(x) for x in (case.start_state, case.start_inputs, case.start_disturbances)]
    return jax.jit(lambda points: jax.lax.map(values, points))(points)


def code_hash(source: Path) -> str:
    """Blind to comments and layout."""
    return hashlib.sha256(ast.unparse(ast.parse(source.read_bytes())).encode()).hexdigest()


def differences(old: Any, new: Any, place: str = "") -> Iterator[str]:
    """Where two JSON values differ by more than another machine's rounding would explain."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from differences(old.get(key), new.get(key), f"{place}.{key}" if place else key)
    elif not _alike(old, new):
        was, now = ("not set" if value is None else str(value) for value in (old, new))
        short = max(len(was), len(now)) <= 40
        yield f"{place} was {was} and is now {now}" if short else f"{place} has changed"


def _alike(old: Any, new: Any) -> bool:
    if old == new or not isinstance(old, float | list) or not isinstance(new, float | list):
        return old == new
    try:
        before, after = np.array(old, float), np.array(new, float)
    except (ValueError, TypeError):
        return False
    size = np.max(np.abs(before), initial=0, where=np.isfinite(before))
    return before.shape == after.shape and np.allclose(before, after, 1e-10, 1e-13 * size, True)
