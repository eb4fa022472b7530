"""Saving and loading a policy as a small JSON file."""

import hashlib
import json
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrl_mpc._files import write_file
from jaxrl_mpc.control.adaptation import checked
from jaxrl_mpc.control.edits import mismatches
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.estimators.moving_horizon import MovingHorizon
from jaxrl_mpc.control.origin import Origin, signature
from jaxrl_mpc.control.policy import Parameters, Policy, Tuning, for_users
from jaxrl_mpc.control.untrained import untrained_origin
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.solver import SolverOptions
from jaxrl_mpc.storage.documents import document, parse_document, to_json
from jaxrl_mpc.storage.trees import named_leaves

FORMAT_VERSION = 4
_MAX_BYTES = 256_000_000
_SOLVER_SETTINGS = ("tolerance", "max_iterations", "budget")


def save_policy(path: str | Path, case: Case, policy: Policy) -> None:
    """Write a policy at full precision. An existing file is replaced completely or not at all.

    Args:
        path: The JSON file.
        case: The process that the policy belongs to.
        policy: The policy to save. All its numbers must be finite.
    """
    try:
        policy = _with_origin(case, checked(case, policy))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    assert policy.origin is not None
    record, leaves = policy.origin.record, named_leaves(policy)
    content = {
        "case": record.pop("signature"),
        "horizon": policy.horizon,
        "estimator": _estimator_record(policy.origin.estimator),
        "arrays": {
            name: {"shape": leaf.shape, "values": leaf.ravel()} for name, leaf in leaves.items()
        },
        "origin": record,
    }
    content = document("policy", FORMAT_VERSION, content)
    write_file(path, to_json(content | {"sha256": _checksum(content)}, levels=2) + "\n")


def load_policy(path: str | Path, case: Case) -> Policy:
    """Read a policy. This never runs code.

    Args:
        path: A file from `save_policy` or a command, of this or any earlier release.
        case: The process that the policy was saved for. If the case was edited since, the policy
            is adapted to it.

    Raises:
        ValueError: If the file is damaged or edited, has a newer format, or belongs to another
            case, or if an edit of the case invalidates what the policy has learned.
    """
    content = parse_document(path, _read(Path(path)), "policy", FORMAT_VERSION)
    if content.pop("sha256", None) != _checksum(content):
        raise ValueError(f"{path}: the policy is damaged or was edited: its checksum is wrong")
    try:
        policy = _parse_policy(content)
        # Versions 1 to 3 have no origin, so only the case's signature can be checked.
        problems = [] if policy.origin else [*mismatches(content["case"], signature(case))]
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"{path}: the policy is damaged: {error}") from None
    if problems:
        raise ValueError(f"{path}: the policy does not fit {case.name}: {problems[0]}")
    try:
        return _with_origin(case, checked(case, policy))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _with_origin(case: Case, policy: Policy) -> Policy:
    origin = policy.origin or untrained_origin(case.model, policy.tuning is not None)
    return for_users(case, policy, origin)


def _parse_policy(content: dict[str, Any]) -> Policy:
    tree: dict[str, Any] = {"parameters": {"model": {}}}
    for name, array in content["arrays"].items():
        *groups, last = name.split("/", 2)
        branch = tree
        for group in groups:
            branch = branch.setdefault(group, {})
        leaf = np.array(array["values"], bool if name == "coupled" else float)
        branch[last] = jnp.asarray(leaf.reshape([*map(_as_integer, array["shape"])]))
    if "state_modifier" in tree["parameters"]:
        tree["parameters"].setdefault("model_schedule", {})  # An empty group leaves no array.
    tree["parameters"] = Parameters(**tree["parameters"])
    if "tuning" in tree:
        tree["tuning"] = Tuning(**tree["tuning"])
    if content["format_version"] >= 4:
        record = content["origin"] | {"signature": content["case"]}
        tree["origin"] = Origin.of(record, _parse_estimator(content["estimator"]))
    horizon = _as_integer(content["horizon"])
    if not isinstance(horizon, int) or horizon < 1:
        raise ValueError("its horizon is out of range")
    return Policy(**tree, horizon=horizon)


def _estimator_record(estimator: Estimator | str | None) -> dict[str, Any]:
    if estimator is None:
        return {"kind": "ekf"}
    if type(estimator) is not MovingHorizon:
        return {
            "kind": "own",
            "name": estimator if isinstance(estimator, str) else type(estimator).__name__,
        }
    options = {name: getattr(estimator.solver_options, name) for name in _SOLVER_SETTINGS}
    bounds = list(dict(estimator.bounds).items())
    return {"kind": "moving-horizon", "window": estimator.window, "bounds": bounds} | options


def _parse_estimator(record: dict[str, Any]) -> Estimator | str | None:
    if record["kind"] != "moving-horizon":
        return None if record["kind"] == "ekf" else str(record["name"])
    bounds = {
        name: (-np.inf if lower is None else lower, np.inf if upper is None else upper)
        for name, (lower, upper) in record["bounds"]
    }
    options = {name: _as_integer(record[name]) for name in _SOLVER_SETTINGS}
    return MovingHorizon(_as_integer(record["window"]), bounds, SolverOptions(**options))


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            if path.stat().st_size > _MAX_BYTES:
                raise ValueError(f"{path}: the file is too large to be a policy")
            return file.read()
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from error


def _as_integer(number: Any) -> Any:
    """Turn a whole float into an int, since some tools write 1 as 1.0."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _checksum(content: dict[str, Any]) -> str:
    """Hash the parsed content, so that the encoding, layout and key order do not matter."""
    uniform = json.loads(json.dumps(content), parse_int=_number, parse_float=_number)
    return hashlib.sha256(json.dumps(uniform, sort_keys=True).encode()).hexdigest()


def _number(text: str) -> float:
    """Parse any number as a float, since some tools write 1.0 as 1, and -0.0 as 0."""
    return float(text) + 0.0
