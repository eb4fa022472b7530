"""The record of a case in `run.json`, which shows whether the case was edited before a resume.

The hash in `process/analysis/digest.py` cannot serve here. It changes with the version of JAX and
with the last bit of any number, and it cannot say what was edited.
"""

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
# The first records lack these fields of a signal, so they are left out when at their defaults.
_OPTIONAL = ("algebraic", "delay", "every", "measured", "drift", "max_move", "forecast")


def fingerprint(case: Case, source: Path | None) -> dict[str, Any]:
    """Record the case's settings, its functions' values at fixed points, and a hash of its file.

    The values reveal a change in a module or in data that the file loads. The hash reveals an edit
    of the file that does not affect these points.
    """
    substeps = case.given_steps or PLAIN_STEPS
    record: dict[str, Any] = {
        "name": case.name,
        "sample_time": case.sample_time,
        "substeps": substeps,
    }
    if case.solver is not None:
        record["solver"] = type(case.solver).__name__
    for kind in _KINDS:
        record[kind] = {signal.name: _signal_record(signal) for signal in getattr(case, kind)}
    declared = case.model_parameters
    record["parameters"] = {
        name: {"start": start, "lower": declared.lower[name], "upper": declared.upper[name]}
        for name, start in declared.start.items()
    }
    record["plant"] = {"parameters": case.truth.model_parameters.start}
    if case.plant and callable(case.plant.parameters):
        record["plant"] |= {"drawn": true_values(case, jax.random.key(0))}
    if case.process_noise is not None:
        record["plant"] |= {"process_noise": jnp.asarray(case.process_noise(jax.random.key(0)))}
    record["equations"] = {
        "model": _sampled_values(case),
        "plant": _sampled_values(case.truth),
        "oracle": _sampled_values(case.oracle),
    }
    return plain(record | {"code": source and code_hash(source)})


def _signal_record(signal: Any) -> dict[str, Any]:
    names = ("lower",) if isinstance(signal, SharedLimit) else _OPTIONAL
    optional = [field for field in fields(signal) if field.name in names]
    unused = {field.name for field in optional if getattr(signal, field.name) == field.default}
    return {name: value for name, value in asdict(signal).items() if name not in unused}


def _sampled_values(case: Case) -> dict[str, Any]:
    """Evaluate the case's functions at a few fixed points near its start."""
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
    """Hash a Python file, ignoring its comments and layout."""
    return hashlib.sha256(ast.unparse(ast.parse(source.read_bytes())).encode()).hexdigest()


def differences(old: Any, new: Any, place: str = "") -> Iterator[str]:
    """Describe each place where two JSON values differ by more than rounding errors."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from differences(old.get(key), new.get(key), f"{place}.{key}" if place else key)
    elif not _nearly_equal(old, new):
        was, now = ("not set" if value is None else str(value) for value in (old, new))
        short = max(len(was), len(now)) <= 40
        yield f"{place} was {was} and is now {now}" if short else f"{place} has changed"


def _nearly_equal(old: Any, new: Any) -> bool:
    if old == new or not isinstance(old, float | list) or not isinstance(new, float | list):
        return old == new
    try:
        before, after = np.array(old, float), np.array(new, float)
    except (ValueError, TypeError):
        return False
    size = np.max(np.abs(before), initial=0, where=np.isfinite(before))
    return before.shape == after.shape and np.allclose(before, after, 1e-10, 1e-13 * size, True)
