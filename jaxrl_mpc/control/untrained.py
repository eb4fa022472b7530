"""The two policies that learning starts from, each with the record of its case."""

import functools
from collections.abc import Mapping

import jax.core
import numpy as np

from jaxrl_mpc.control import origin as records
from jaxrl_mpc.control.design import default_horizon, design_of
from jaxrl_mpc.control.origin import TUNED, WEIGHTS, Origin, Record
from jaxrl_mpc.control.policy import DISCOUNT, Policy, as_arrays, completed, for_users, plain_policy
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.xla.devices import on_cpu


def initial_policy(
    case: Model, *, horizon: int | None = None, discount: float = DISCOUNT, coupled: bool = False
) -> Policy:
    """Returns the plain policy before any learning: the model's starting values and no modifiers.

    Args:
        case: The process.
        horizon: The horizon N, in samples. The default is 10 more than the longest dead time of an
            input.
        discount: The discount γ, between 0 and 1.
        coupled: Whether the ENMPC takes its terminal value from the RTO.
    """
    policy = plain_policy(case, horizon=horizon, discount=discount, coupled=coupled)
    return for_users(case, policy, untrained_origin(case.model, False))


@on_cpu
def tuned_policy(
    case: Model,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    back_off: Mapping[str, float] | None = None,
) -> Policy:
    """Returns the policy that training starts from. It is coupled, and tuned from the model.

    Args:
        case: The process.
        horizon: The horizon N, in samples. The default follows from the model's slowest time
            constant, its move limits and its forecasts.
        discount: The discount γ. The default is so near 1 that it does not move the steady state.
        back_off: How far to stay inside a signal's soft limits, by the signal's name and in its
            unit. The default follows from the noise.
    """
    model, design = case.model, design_of(case)
    horizon = default_horizon(case).samples if horizon is None else horizon
    policy = with_back_off(model, design.untrained(model, horizon, discount), back_off or {})
    return for_users(model, policy, untrained_origin(model, True))


def with_back_off(model: Model, policy: Policy, given: Mapping[str, float]) -> Policy:
    """Returns the policy with the back-offs that are `given` by their signals' names."""
    names = [signal.name for signal in model.soft_limits.signals]
    if unknown := sorted(set(given) - set(names)):
        known = ", ".join(dict.fromkeys(names)) or "none"
        raise ValueError(f"back_off: {unknown[0]!r} has no soft limit; those with one: {known}")
    if not given:
        return policy
    policy = completed(model, policy)
    assert policy.tuning is not None
    back_offs = [
        given.get(name, old) for name, old in zip(names, policy.tuning.back_off, strict=True)
    ]
    return policy.with_tuning(back_off=as_arrays(np.array(back_offs, float)))


@functools.lru_cache(maxsize=64)
def untrained_origin(model: Model, tuned: bool) -> Origin:
    """Returns the origin of `tuned_policy` if `tuned` is true, and else of `initial_policy`."""
    with jax.core.eval_context():
        return origin_of(model, design_of(model).untrained(model) if tuned else plain_policy(model))


def defaults(model: Model, untrained: Policy) -> Record:
    """Returns the values that an untrained policy takes from its case."""
    found = {name: np.diag(getattr(untrained.parameters, name)) for name in WEIGHTS}
    for name in ("limit_penalty", "process_noise", "measurement_noise"):
        found[name] = getattr(untrained, name)
    if untrained.tuning is not None:
        found |= {name: getattr(untrained.tuning, name) for name in TUNED}
        found["multipliers"] = multipliers(model)
    return found


def multipliers(model: Model) -> np.ndarray:
    """Returns all limits' multipliers at the optimum. They show whether an edit has moved it."""
    optimum = design_of(model).optimum
    all_multipliers = (
        optimum.limit_multipliers,
        optimum.shared_multipliers,
        optimum.bound_multipliers,
    )
    return np.concatenate(all_multipliers, axis=None)


def origin_of(model: Model, untrained: Policy) -> Origin:
    """Returns the record of a case by which a policy later recognizes edits of it."""
    points = records.probe_points(model)
    record = {
        "signature": records.signature(model),
        "settings": records.settings(model),
        "before_calibration": dict(model.before_calibration),
        "parameters": records.parameters(model),
        "basis": records.basis(model),
        "explicit_steps": records.explicit_steps(model),
        "points": points,
        "probes": records.probed(model, points, model.model_parameters.start),
        "defaults": defaults(model, untrained),
    }
    return Origin.of(record)
