"""Adapting a policy to a case that has been edited since the policy was made.

What the policy has learned about the plant is kept. What it took from the case is updated. If what
it has learned is valid only for the former case, the policy is refused.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.edits import Edits, as_numbers, edits_since, nearly_equal, with_former_values
from jaxrl_mpc.control.horizon import horizon_for
from jaxrl_mpc.control.origin import KINDS, TUNED, WEIGHTS, Origin, explicit_steps, undelayed_model
from jaxrl_mpc.control.policy import Policy, completed, flattened, modifying_states, plain_policy
from jaxrl_mpc.process.analysis.sparsity import find_sparsity
from jaxrl_mpc.process.analysis.stiffness import choose_integrator
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.xla.eager import traced

_NEGLIGIBLE = 3e-3  # of a signal's spread; a modifier with less effect counts as switched off
_TRAIN_AGAIN = "train again, or use it on the case as it was"


def adapted(case: Model, policy: Policy) -> Policy:
    """Returns the policy for this case, which is unchanged unless the case was edited.

    The policy's leaves may be traced.
    """
    if (policy := flattened(policy)).origin is None:
        return policy
    try:
        assert policy.origin is not None
        edits = edits_since(policy.origin, case.model)
        return policy if edits is None else _with_edits(case, edits, policy)
    except ValueError as error:
        raise ValueError(f"the policy does not fit {case.name}: {error}") from None


def checked(case: Model, policy: Policy) -> Policy:
    """Returns the adapted policy, after checking its shapes and values."""
    if not isinstance(policy, Policy):
        raise ValueError(f"expected a policy, as from load_policy, not {policy!r}")
    policy = adapted(case, policy)
    found, wanted = (
        {
            jax.tree_util.keystr(path, simple=True, separator="/"): leaf
            for path, leaf in jax.tree.leaves_with_path(completed(case.model, version))
        }
        for version in (policy, plain_policy(case, horizon=policy.horizon))
    )
    problems = [f"it lacks {name}" for name in wanted if name not in found]
    for name, leaf in found.items():
        if name not in wanted:
            problems.append(f"it has an unknown {name}")
        elif np.shape(leaf) != wanted[name].shape:
            problems.append(f"its {name} has the shape {np.shape(leaf)}, not {wanted[name].shape}")
        elif not np.isfinite(leaf).all():
            problems.append(f"its {name} is not finite")
    if not problems and not 0 < policy.discount < 1:
        problems.append("its discount is not between 0 and 1")
    if problems:
        raise ValueError(f"the policy does not fit {case.name}: {problems[0]}")
    return policy


def _with_edits(case: Model, edits: Edits, policy: Policy) -> Policy:
    assert policy.origin is not None
    model, origin = case.model, Origin.of(edits.new, policy.origin.estimator)
    _require_transferable(model, edits, policy)
    xp = jnp if traced(policy) else np
    for change in (_recentred, _within_bounds, _repriced, _with_defaults):
        policy = change(model, edits, policy, xp)
    if any(key.endswith((".max_move", ".forecast")) for key in edits.settings):
        with jax.core.eval_context():
            needed = horizon_for(case, policy.horizon, design_of(case).time_constant).samples
        policy = replace(
            policy, horizon=needed if "back_off" in edits.old["defaults"] else policy.horizon
        )
    return jax.tree.map(jnp.asarray, replace(policy, origin=origin))


def _is_significant(values: Any, size: Any) -> bool:
    return values is not None and (
        traced(values) or bool(np.any(np.abs(values) > _NEGLIGIBLE * size))
    )


def _require_transferable(model: Model, edits: Edits, policy: Policy) -> None:
    """Raises `ValueError` if what the policy has learned is not valid for the edited case."""
    theta, old = policy.parameters, edits.old
    sizes = {name: as_numbers(entry) for name, entry in old["basis"].items()}
    corrects_profit = any(
        _is_significant(
            gradient, np.broadcast_to(sizes["profit"] / sizes["widths"], gradient.shape)
        )
        for gradient in (theta.profit_gradient, theta.gradient_schedule)
    )
    changes, outputs = (
        sizes["states"][:, None] / max(sizes["time_constant"], 1),
        sizes["outputs"][:, None],
    )
    spreads = sizes["states"][None, : modifying_states(model)]
    corrects_model = corrects_profit or any(
        (
            _is_significant(theta.state_modifier, changes),
            _is_significant(theta.output_modifier, outputs),
            _is_significant(theta.state_gain, changes / spreads),
            _is_significant(theta.output_gain, outputs / np.hstack([spreads, spreads**2])),
            _is_significant(theta.limit_offset, sizes["limits"]),
        )
    )
    learned = corrects_model or any(
        traced(value) or not nearly_equal(old["parameters"][name]["start"], value)
        for name, value in theta.model.items()
    )
    if edits.equations and learned:
        raise ValueError(
            f"{edits.equations}, and the policy was fitted to the former model: {_TRAIN_AGAIN}"
        )
    for name, box in edits.bounds.items():
        value = theta.model[name]
        if corrects_model and not traced(value) and np.any(np.clip(value, *box) != value):
            raise ValueError(
                f"the bounds of the parameter {name} now exclude the value that the policy's "
                f"modifiers were learned with: {_TRAIN_AGAIN}"
            )
    if corrects_profit and edits.price_factor is None:
        raise ValueError(
            "`profit` was edited, and the policy has learned a correction of the former profit, "
            f"not of the outputs: {_TRAIN_AGAIN}"
        )
    added = [
        name for name in model.soft_limits.names if name not in old["signature"]["soft_limits"]
    ]
    if corrects_profit and added:
        raise ValueError(
            f"the limit {added[0]} was added, and the policy has learned a correction of the "
            f"profit, not of the outputs: {_TRAIN_AGAIN}"
        )
    steps = explicit_steps(model)
    if steps < as_numbers(old["explicit_steps"], np.inf) and not traced(theta.model):
        with jax.core.eval_context():
            fitted = undelayed_model(with_former_values(model, theta.model, {}))
            needed = choose_integrator([fitted], int(steps), only_if_stable=True)
        if needed != model.integrator:
            raise ValueError(
                f"the case takes {model.integrator}, and the policy's parameters need {needed}: "
                "give the case more substeps, or the calibration that the policy was trained with"
            )


def _recentred(model: Model, edits: Edits, policy: Policy, xp: Any) -> Policy:
    """Rewrites the modifiers about the new starting point and ranges, as the same functions."""
    old, new = (
        {k: as_numbers(v) for k, v in record["basis"].items()} for record in (edits.old, edits.new)
    )
    theta, end, sparsity = policy.parameters, 1 + len(model.inputs), find_sparsity(model)
    inputs = (new["inputs"] - old["inputs"]) / old["widths"]
    n, states = len(model.states), modifying_states(model)
    rest, groups = (new["rest"] - old["rest"])[None, :states], {}
    for kind, rows in (("state", slice(n)), ("output", slice(n, None))):
        modifier, gain = getattr(theta, f"{kind}_modifier"), getattr(theta, f"{kind}_gain")
        if modifier is None:
            continue
        slopes, reached = modifier[:, 1:end], rest * sparsity.signal_states[rows, :states]
        offset = modifier[:, 0] + (slopes * sparsity.signal_inputs[rows]) @ inputs
        if gain is not None:
            linear, square = gain[:, :states], gain[:, states:]
            offset += xp.sum(linear * reached, axis=1)
            if square.size:
                offset += xp.sum(square * reached**2, axis=1)
                groups[f"{kind}_gain"] = xp.hstack([linear + 2 * square * reached, square])
        slopes = slopes * (new["widths"] / old["widths"])[None]
        groups[f"{kind}_modifier"] = xp.hstack([offset[:, None], slopes, modifier[:, end:]])
    return policy.with_parameters(**groups)


def _within_bounds(model: Model, edits: Edits, policy: Policy, xp: Any) -> Policy:
    values = policy.parameters.model
    return policy.with_parameters(
        model=values | {name: xp.clip(values[name], *box) for name, box in edits.bounds.items()}
    )


def _repriced(model: Model, edits: Edits, policy: Policy, xp: Any) -> Policy:
    """Rescales the groups in the profit's unit, or clears them if the prices changed unevenly.

    In that case the profit's modifiers are negligible, or the policy has been refused.
    """
    theta, factor = policy.parameters, edits.price_factor or 0.0
    names = "profit_gradient", "gradient_schedule", "value_bias", "value_schedule"
    return policy.with_parameters(**{name: factor * getattr(theta, name) for name in names})


def _with_defaults(model: Model, edits: Edits, policy: Policy, xp: Any) -> Policy:
    """Updates the entries that a policy takes from its case.

    Weights and penalties keep their ratio to their default. Any other entry gets the new default if
    it had the old one, and otherwise keeps its value. An entry that the edit itself specifies gets
    the specified value.
    """
    old, new = (
        {k: as_numbers(v) for k, v in record["defaults"].items()}
        for record in (edits.old, edits.new)
    )
    described, theta, tuning = undelayed_model(model), policy.parameters, policy.tuning
    names = edits.old["signature"]["soft_limits"]
    rows = np.array(
        [names.index(n) if n in names else len(names) for n in model.soft_limits.names], int
    )

    def per_limit(values: Array | np.ndarray) -> Any:
        """Reorders rows to the new soft limits, with zeros for a limit that was added."""
        return xp.concatenate([values, np.zeros((1, *values.shape[1:]))])[rows]

    def stated(signals: Any, setting: str) -> np.ndarray:
        kinds = ([kind for kind in KINDS if s in getattr(model, kind)] for s in signals)
        keys = (f"{kind}.{s.name}.{setting}" for (kind,), s in zip(kinds, signals, strict=True))
        return np.array([key in edits.settings for key in keys], bool)

    def updated(name: str, value: Any, forced: Any = False) -> Any:
        return xp.where(forced | xp.isclose(value, old[name], 1e-9, 0), new[name], value)

    def factor(name: str) -> np.ndarray:
        return np.divide(new[name], old[name], out=np.ones_like(new[name]), where=old[name] > 0)

    for name in old.keys() & {"limit_penalty", "back_off", "model_margin"}:
        old[name] = np.append(old[name], 0.0)[rows]
    priced = stated(model.soft_limits.signals, "penalty") | (rows == len(names))
    penalty = xp.where(
        priced, new["limit_penalty"], per_limit(policy.limit_penalty) * factor("limit_penalty")
    )
    groups = {
        name: per_limit(getattr(theta, name))
        for name in ("limit_shift", "limit_gradient", "limit_offset")
    }
    # A limit was widened to suit the former noise and penalty, so undo that if they changed.
    noisier = any(key.endswith(".noise") for key in edits.settings)
    groups["limit_shift"] = xp.minimum(
        groups["limit_shift"], np.where(priced | noisier, 0.0, np.inf)
    )
    for name in WEIGHTS:
        weight = getattr(theta, name)
        diagonal = xp.diagonal(weight)
        to_new = new[name] / xp.where(diagonal > 0, diagonal, np.inf)
        root = xp.sqrt(xp.where(stated(described.inputs, name), to_new, factor(name)))
        # A weight whose default was zero has no ratio to keep, so it gets the new default.
        missing = xp.where((old[name] == 0) & (diagonal == 0), new[name], 0.0)
        groups[name] = root[:, None] * weight * root[None] + xp.diag(missing)
    if tuning is not None:
        tuning = replace(
            tuning, back_off=per_limit(tuning.back_off), model_margin=per_limit(tuning.model_margin)
        )
        entries = {name: updated(name, getattr(tuning, name)) for name in TUNED if name in old}
        tuning = replace(tuning, **entries)
    return replace(
        policy.with_parameters(**groups),
        limit_penalty=penalty,
        process_noise=updated("process_noise", policy.process_noise, stated(model.states, "noise")),
        measurement_noise=updated(
            "measurement_noise", policy.measurement_noise, stated(described.outputs, "noise")
        ),
        tuning=tuning,
    )
