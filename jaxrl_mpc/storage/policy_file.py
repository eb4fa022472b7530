"""A policy as a small JSON file."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc._files import write_file
from jaxrl_mpc.control.policy import GAINS, Policy, completed, initial_policy
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.storage.documents import document, parse_document, plain, to_json
from jaxrl_mpc.storage.trees import named_leaves, with_leaves

FORMAT_VERSION = 3
_MAX_BYTES = 256_000_000


def save_policy(path: str | Path, case: Case, policy: Policy) -> None:
    """Write a policy with every digit. A file already there is replaced whole, or not at all.

    Args:
        path: The JSON file.
        case: The process that the policy belongs to.
        policy: It must be finite.
    """
    leaves = named_leaves(policy)
    try:
        with_leaves(_like(case, policy.horizon, leaves), leaves)
        _check_finite(leaves)
    except ValueError as error:
        raise ValueError(f"{path}: the policy cannot be saved for {case.name}: {error}") from None
    values = {name: {"shape": leaf.shape, "values": leaf.ravel()} for name, leaf in leaves.items()}
    content = {"case": _signature(case), "horizon": policy.horizon, "arrays": values}
    content = document("policy", _oldest_version(case, leaves), content)
    write_file(path, to_json(content | {"sha256": _checksum(content)}, levels=2) + "\n")


def load_policy(path: str | Path, case: Case) -> Policy:
    """Read a policy. This never runs code.

    Args:
        path: A file from `save_policy` or a command, of this or any earlier release.
        case: The process that it was saved for.

    Raises:
        ValueError: If the file is damaged, edited, newer, or of another case.
    """
    content = parse_document(path, _read(Path(path)), "policy", FORMAT_VERSION)
    if content.pop("sha256", None) != _checksum(content):
        raise ValueError(f"{path}: the policy is damaged or was edited: its checksum is wrong")
    try:
        mismatch = next(_mismatches(content["case"], _signature(case)), None)
        leaves = {
            name: np.array(array["values"], float).reshape([*map(_whole, array["shape"])])
            for name, array in content["arrays"].items()
        }
        _check_finite(leaves)
        horizon = _whole(content["horizon"])
        if not isinstance(horizon, int) or horizon < 1 or not 0 < leaves["discount"] < 1:
            raise ValueError("its horizon or its discount is out of range")
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"{path}: the policy is damaged: {error}") from None
    if mismatch:
        raise ValueError(f"{path}: the policy does not fit {case.name}: {mismatch}")
    like = _like(case, horizon, leaves)
    try:
        policy = with_leaves(like, leaves)
    except ValueError as error:
        raise ValueError(f"{path}: the policy does not fit {case.name}: {error}") from None
    return jax.tree.map(lambda new, old: jnp.asarray(new.astype(old.dtype)), policy, like)


def _oldest_version(case: Case, leaves: dict[str, np.ndarray]) -> int:
    """That can hold a policy, which thus stays readable by the releases that know no other."""
    if leaves.keys() == named_leaves(initial_policy(case)).keys():
        return 1
    return FORMAT_VERSION if any(f"parameters/{name}" in leaves for name in GAINS) else 2


def _like(case: Case, horizon: int, leaves: dict[str, np.ndarray]) -> Policy:
    """A policy with those of the optional parts that the leaves belong to."""

    def has(part: str) -> bool:
        return any(name.startswith(part) for name in leaves)

    plain_policy = initial_policy(case, horizon=horizon)
    full = completed(case.model, plain_policy)
    groups = {g: v for g, v in full.parameters.groups().items() if has(f"parameters/{g}")}
    if "state_modifier" in groups and not full.parameters.model_schedule:
        groups["model_schedule"] = {}
    tuning = full.tuning if has("tuning/") else None
    return replace(plain_policy, tuning=tuning).with_parameters(**groups)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            if path.stat().st_size > _MAX_BYTES:
                raise ValueError(f"{path}: the file is too large to be a policy")
            return file.read()
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from error


def _whole(number: Any) -> Any:
    """Some tools write 1 as 1.0."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _check_finite(leaves: dict[str, np.ndarray]) -> None:
    for name, leaf in leaves.items():
        if not np.isfinite(leaf).all():
            raise ValueError(f"its {name} is not finite")


def _checksum(content: dict[str, Any]) -> str:
    """Of the content alone, so that another encoding, layout or key order does no harm."""
    uniform = json.loads(json.dumps(content), parse_int=_number, parse_float=_number)
    return hashlib.sha256(json.dumps(uniform, sort_keys=True).encode()).hexdigest()


def _number(text: str) -> float:
    """Some tools write 1.0 as 1, and -0.0 as 0."""
    return float(text) + 0.0


def _signature(case: Case) -> dict[str, Any]:
    """All that gives a policy's numbers their meaning."""
    signals = {
        kind: [f"{s.name} [{s.unit}]" if s.unit else s.name for s in getattr(case, kind)]
        for kind in ("states", "inputs", "disturbances", "outputs")
    }
    # The schedules are polynomials over these ranges.
    ranges = [
        f"{s.name} {s.span[0]:.12g} to {s.span[1]:.12g}"
        for s in case.disturbances
        if s.span[0] < s.span[1]
    ]
    lists = signals | {"soft_limits": case.soft_limits.names, "disturbance_ranges": ranges}
    return plain({"name": case.name, "sample_time": float(case.sample_time)} | lists)


def _mismatches(saved: dict[str, Any], wanted: dict[str, Any]) -> Iterator[str]:
    if saved["name"] != wanted["name"]:
        yield f"it belongs to the case {saved['name']}"
    if saved["sample_time"] != wanted["sample_time"]:
        yield f"its sample time is {saved['sample_time']:g} s, not {wanted['sample_time']:g} s"
    for kind in (kind for kind, entries in wanted.items() if isinstance(entries, list)):
        for old, new in zip_longest(saved[kind], wanted[kind], fillvalue="nothing"):
            if old != new:
                yield f"among its {kind.replace('_', ' ')} it has {old} where the case has {new}"
