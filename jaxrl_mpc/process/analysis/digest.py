"""A hash of everything in a case that compiled code can depend on."""

import dataclasses
import functools
import hashlib
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.xla.description import UndescribedError, describe, describe_function

_FUNCTIONS = {"dynamics", "step", "measure", "profit", "terminal_cost", "stage_cost"}
# The parameters and the plant are described separately, and a scenario is an argument of a program.
_NOT_SETTINGS = {"parameters", "plant", "scenario", "log_readers", "undelayed", "choose"}
_NOT_SETTINGS |= {"before_calibration"}


def case_digest(case: Model) -> str:
    """Return a hash that is equal for cases with equal equations and numbers.

    The file, module or data that they came from does not matter. If equality cannot be proved, as
    for a callback or a subclass, each call returns a different random value.
    """
    try:
        values, derivatives = _first_digests(case)
        # If data changed in place, JAX's own caches may hold traces of either version.
        if values == _digest(case, lambda function: function):
            return derivatives
    except UndescribedError:
        pass
    return uuid.uuid4().hex


def values_digest(case: Model) -> str:
    """Return a quicker hash, which leaves out the functions' custom derivative rules.

    It is computed anew at each call, so it changes if the case's data are changed in place.
    """
    try:
        return _digest(case, lambda function: function)
    except UndescribedError:
        return uuid.uuid4().hex


def function_values(
    case: Model, x: Array, u: Array, d: Array, parameters: Any, y: Array | None = None
) -> dict[str, Array]:
    """Evaluate each of the case's functions at one point.

    The profit is taken at the outputs `y`, or else at the predicted outputs.
    """
    predicted = case.predict_outputs(x, u, d, parameters)
    values = {"dynamics": case.derivative(x, u, d, parameters), "measure": predicted}
    values["profit"] = case.profit(predicted if y is None else y, u, d)
    if case.terminal_cost is not None:
        values["terminal_cost"] = case.terminal_cost(x, d, case.model_parameters.build(parameters))
    if case.stage_cost is not None:
        values["stage_cost"] = case.stage_cost(x, u, d, case.model_parameters.build(parameters))
    return values


@functools.lru_cache(maxsize=32)
def _first_digests(case: Model) -> tuple[str, str]:
    """Return the hashes without and with derivatives, as they were at the first call."""
    return _digest(case, lambda function: function), _digest(case, _with_derivatives)


def _digest(case: Model, transform: Callable[[Any], Any]) -> str:
    versions = [case, case.truth, case.oracle] if isinstance(case, Case) and case.plant else [case]
    described = [(_settings(version), _equations(version, transform)) for version in versions]
    if isinstance(case, Case) and (noise := case.process_noise) is not None:
        described.append(describe_function(lambda seed: noise(jax.random.key(seed)), np.uint32(0)))
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _settings(case: Model) -> Any:
    names = {field.name for field in dataclasses.fields(case)} - _FUNCTIONS - _NOT_SETTINGS
    model = case.model_parameters
    settings = {name: getattr(case, name) for name in sorted(names)}
    settings |= {"discrete": case.step is not None, "substeps": case.given_steps}
    # A case's integrator follows from its model, plant and oracle, which are all hashed. A bare
    # model lacks the other two, so its integrator is hashed directly.
    settings["integrator"] = None if isinstance(case, Case) else case.integrator
    return describe([type(case), settings, model.start, model.lower, model.upper, model.modules])


def _equations(case: Model, transform: Callable[[Any], Any]) -> Any:
    def values(point: Any) -> Float[Array, " values"]:
        return jnp.concatenate([jnp.ravel(v) for v in function_values(case, *point).values()])

    signals = (case.start_state, case.start_inputs, case.start_disturbances)
    point = (*signals, case.model_parameters.start, np.ones(len(case.outputs)))
    return describe_function(transform(values), point)


def _with_derivatives(function: Callable[[Any], Array]) -> Callable[[Any], Any]:
    """Extend a function by its first and second derivatives, for which a user may have given rules.

    They are taken forward over reverse, as the solver takes them.
    """

    def first_order(point: Any) -> Any:
        value, pull_back = jax.vjp(function, point)
        return value, pull_back(value)

    return lambda point: jax.jvp(first_order, (point,), (point,))
