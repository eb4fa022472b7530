"""Everything that sets a controller's behaviour, learned or given."""

from dataclasses import fields, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.process.case import Case, Disturbances, Inputs, Outputs, States
from jaxrl_mpc.process.model_parameters import ModelValues
from jaxrl_mpc.process.scales import limit_spreads, measure_scales
from jaxrl_mpc.solver.options import require_float64

HORIZON = 10
DISCOUNT = 0.99

# Polynomial degrees in each disturbance. The value only has to absorb offsets, so it can afford
# more terms than the gradient, whose noise costs profit.
VALUE_DEGREE = 4
GRADIENT_DEGREE = 2


class Parameters(eqx.Module):
    """The learnable parameters θ. Each field is one group."""

    value_bias: Float[Array, ""]
    value_schedule: Float[Array, " value_features"]
    move_weight: Float[Array, "inputs inputs"]
    target_weight: Float[Array, "inputs inputs"]
    target_offset: Float[Array, " inputs"]
    limit_shift: Float[Array, " limits"]
    model: ModelValues
    profit_gradient: Float[Array, " inputs"]
    gradient_schedule: Float[Array, "gradient_features inputs"]
    limit_gradient: Float[Array, "limits inputs"]
    limit_offset: Float[Array, " limits"]

    def groups(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in GROUPS}


GROUPS = tuple(group.name for group in fields(Parameters))
MODIFIERS = ("profit_gradient", "gradient_schedule", "limit_gradient", "limit_offset")


class Policy(eqx.Module):
    """The parameters, and the settings that RTO, ENMPC and EKF use beside them.

    When `coupled`, the ENMPC takes its terminal value and the modifiers from the RTO; otherwise
    only the target. `anchor` is the input about which the limits' modifiers are linearized.
    """

    parameters: Parameters
    coupled: Bool[Array, ""]
    anchor: Float[Array, " inputs"]
    discount: Float[Array, ""]
    limit_penalty: Float[Array, " limits"]
    process_noise: Float[Array, " states"]
    measurement_noise: Float[Array, " outputs"]
    horizon: int = eqx.field(static=True)

    def with_parameters(self, **groups: Any) -> "Policy":
        """A copy with these parameter groups replaced."""
        if unknown := sorted(set(groups) - set(GROUPS)):
            raise ValueError(f"unknown parameter group {unknown[0]!r}: use {', '.join(GROUPS)}")
        return replace(self, parameters=replace(self.parameters, **groups))


def initial_policy(
    case: Case, *, horizon: int = HORIZON, discount: float = DISCOUNT, coupled: bool = False
) -> Policy:
    """The policy before any learning."""
    require_float64()
    if horizon < 1 or not 0 < discount < 1:
        raise ValueError("the horizon must be at least 1, and the discount between 0 and 1")
    scales, inputs, limits = measure_scales(case), len(case.inputs), case.soft_limits
    # As on the gas-lift rig, a move across the whole range starts out costing three times the
    # spread of the profit.
    move_weight = 3 * scales.profit / case.input_limits.width**2
    parameters = Parameters(
        value_bias=jnp.zeros(()),
        value_schedule=jnp.zeros(VALUE_DEGREE * len(_varying(case))),
        move_weight=jnp.diag(_given_or(case.inputs, "move_weight", move_weight)),
        target_weight=jnp.diag(_given_or(case.inputs, "target_weight", move_weight / 10)),
        target_offset=jnp.zeros(inputs),
        limit_shift=jnp.zeros(len(limits)),
        model={name: jnp.asarray(value) for name, value in case.model_parameters.start.items()},
        profit_gradient=jnp.zeros(inputs),
        gradient_schedule=jnp.zeros((GRADIENT_DEGREE * len(_varying(case)), inputs)),
        limit_gradient=jnp.zeros((len(limits), inputs)),
        limit_offset=jnp.zeros(len(limits)),
    )
    return Policy(
        parameters=parameters,
        coupled=jnp.asarray(np.bool_(coupled)),
        anchor=jnp.asarray(case.start_inputs),
        discount=jnp.asarray(np.float64(discount)),
        limit_penalty=_given_or(limits.signals, "penalty", 5 * scales.profit / limit_spreads(case)),
        process_noise=_given_or(case.states, "noise", 1e-3 * scales.states),
        measurement_noise=jnp.asarray(np.array([signal.noise for signal in case.outputs], float)),
        horizon=horizon,
    )


def _given_or(signals: Any, name: str, defaults: np.ndarray) -> Array:
    given = [getattr(signal, name) for signal in signals]
    return jnp.asarray(
        np.array([d if g is None else g for g, d in zip(given, defaults, strict=True)], float)
    )


def _varying(case: Case) -> list[int]:
    return [i for i, signal in enumerate(case.disturbances) if signal.span[0] < signal.span[1]]


def _features(case: Case, d: Disturbances, degree: int) -> Float[Array, " features"]:
    """Legendre polynomials of each varying disturbance, constant outside its range."""
    varying = _varying(case)
    if not varying:
        return jnp.zeros(0)
    lower, upper = np.transpose([case.disturbances[i].span for i in varying])
    z = jnp.clip(2 * (jnp.stack([d[i] for i in varying]) - lower) / (upper - lower) - 1, -1, 1)
    terms = [jnp.ones_like(z), z]
    for n in range(1, degree):
        terms.append(((2 * n + 1) * z * terms[n] - n * terms[n - 1]) / (n + 1))
    return jnp.concatenate(terms[1:])


def value_bias(case: Case, policy: Policy, d: Disturbances) -> Float[Array, ""]:
    """θ_V at this disturbance."""
    theta = policy.parameters
    return theta.value_bias + jnp.sum(theta.value_schedule * _features(case, d, VALUE_DEGREE))


def profit_gradient(case: Case, policy: Policy, d: Disturbances) -> Inputs:
    """λ_φ at this disturbance."""
    theta, features = policy.parameters, _features(case, d, GRADIENT_DEGREE)
    return theta.profit_gradient + jnp.sum(features[:, None] * theta.gradient_schedule, axis=0)


def limit_modifier(policy: Policy, u: Inputs) -> Float[Array, " limits"]:
    """ε_g + λ_g·(u − u_k)."""
    theta = policy.parameters
    return theta.limit_offset + jnp.sum(theta.limit_gradient * (u - policy.anchor)[None], axis=1)


def expected_outputs(case: Case, policy: Policy, x: States, u: Inputs, d: Disturbances) -> Outputs:
    """The model's outputs, moved by the modifiers of their limits.

    Were the EKF blind to the modifiers, it would correct the same error again in the state.
    """
    outputs = case.predict_outputs(x, u, d, policy.parameters.model)
    signs = case.soft_limits.selection[:, x.size :]
    if not signs.any():
        return outputs
    shares = signs / np.maximum(np.abs(signs).sum(axis=0), 1)
    return outputs + policy.coupled * jnp.sum(shares * limit_modifier(policy, u)[:, None], axis=0)
