"""Everything that sets a controller's behaviour, learned or given."""

from dataclasses import fields, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxrl_mpc.control.origin import Origin
from jaxrl_mpc.process.analysis.scales import limit_spreads, measure_scales, sensor_noise
from jaxrl_mpc.process.analysis.stiffness import LARGE
from jaxrl_mpc.process.model import Disturbances, Inputs, Model
from jaxrl_mpc.process.model_parameters import ModelValues, as_values, flat_values
from jaxrl_mpc.process.sensors import input_lag

HORIZON = 10
LONGEST_HORIZON = 5_000
DISCOUNT = 0.99

# Polynomial degrees in each disturbance. The value only has to absorb offsets, so it can afford
# more terms than the modifiers, whose noise costs profit.
VALUE_DEGREE = 4
MODEL_DEGREE = 3
MODIFIER_DEGREE = 2


class Parameters(eqx.Module):
    """The learnable parameters θ, in the case's units. Each field is one group.

    A schedule holds coefficients of Legendre polynomials in each disturbance that has a range.
    The last five groups are None in a policy that does without them.

    Attributes:
        value_bias: θ_V, the constant at the end of the horizon.
        value_schedule: How θ_V varies with the disturbances.
        move_weight: R, the cost of a change of the inputs.
        target_weight: Q_u, the cost of the inputs' distance from the target.
        target_offset: u_θ, which shifts the target that the ENMPC follows.
        limit_shift: How far the ENMPC widens each soft limit.
        model: θ_m, the model's parameters by name. An Equinox module reads as a module, except
            in a rule's learner, where its weights are one vector.
        profit_gradient: λ_φ, added to the profit's gradient in the inputs.
        gradient_schedule: How λ_φ varies with the disturbances.
        limit_gradient: λ_g, added to each soft limit's gradient in the inputs.
        limit_offset: ε_g, added to each soft limit.
        model_schedule: How θ_m varies with the disturbances.
        state_modifier: Added to each state's change per sample. The columns multiply 1, each
            input's distance from its start as a share of its range, and a schedule's terms.
        output_modifier: Added to each output, with the same columns.
        state_gain: Added to each state's change per sample, per unit of each state's distance from
            the model's rest at the start. A model with more than 16 states has no columns.
        output_gain: Added to each output, per unit of those distances and then of their squares.
            In a state's change, a square could make the model run away.
    """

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
    model_schedule: dict[str, Float[Array, "... model_features"]] | None = None
    state_modifier: Float[Array, "states columns"] | None = None
    output_modifier: Float[Array, "outputs columns"] | None = None
    state_gain: Float[Array, "states modifying"] | None = None
    output_gain: Float[Array, "outputs 2*modifying"] | None = None

    def groups(self) -> dict[str, PyTree[Array]]:
        """The groups that this policy has, by name."""
        return {name: value for name in GROUPS if (value := getattr(self, name)) is not None}


GROUPS = tuple(group.name for group in fields(Parameters))
RTO_MODIFIERS = ("profit_gradient", "gradient_schedule", "limit_gradient", "limit_offset")
GAINS = ("state_gain", "output_gain")
MODEL_MODIFIERS = ("model_schedule", "state_modifier", "output_modifier", *GAINS)
BY_PARAMETER = ("model", "model_schedule")  # the groups with an entry for each model parameter
MODIFIERS = (*RTO_MODIFIERS, *MODEL_MODIFIERS)


class Tuning(eqx.Module):
    """What a policy takes from its model, and from how far that model is trusted.

    Attributes:
        terminal_weight: P, the curvature of the cost to come about the target.
        back_off: How far inside each soft limit the controller stays because of noise.
        model_error: The error of each state's change per sample, for the untrained model.
        model_margin: The further back-off that this error calls for.
        uncertainty: The share of those two that applies: 1 untrained, and near 0 once the model
            predicts the plant.
        probe: How far exploration moves each input's target, as a share of its range.
    """

    terminal_weight: Float[Array, "states states"]
    back_off: Float[Array, " limits"]
    model_error: Float[Array, " states"]
    model_margin: Float[Array, " limits"]
    uncertainty: Float[Array, ""]
    probe: Float[Array, " inputs"]


class Policy(eqx.Module):
    """The parameters, and the settings that RTO, ENMPC and estimator use beside them.

    Attributes:
        parameters: What learning changes.
        coupled: Whether the ENMPC takes its terminal value and modifiers from the RTO, or only
            the target.
        anchor: The inputs about which the RTO's modifiers are linearized.
        discount: γ.
        limit_penalty: The cost per sample and unit by which each soft limit is broken.
        process_noise: The standard deviation of each state's change per sample beyond the model.
        measurement_noise: The standard deviation of each output's noise.
        horizon: N, in samples.
        tuning: None in a policy from `initial_policy`.
        origin: The case and the estimator that it was made for, by which it follows an edit of the
            case. A policy with None counts as made for whichever case it is used on.
    """

    parameters: Parameters
    coupled: Bool[Array, ""]
    anchor: Float[Array, " inputs"]
    discount: Float[Array, ""]
    limit_penalty: Float[Array, " limits"]
    process_noise: Float[Array, " states"]
    measurement_noise: Float[Array, " outputs"]
    horizon: int = eqx.field(static=True)
    tuning: Tuning | None = None
    origin: Origin | None = eqx.field(static=True, default=None)

    def with_parameters(self, **groups: PyTree[ArrayLike]) -> "Policy":
        """A copy with the parameter `groups` replaced that are given by name."""
        if unknown := sorted(set(groups) - set(GROUPS)):
            raise ValueError(f"unknown parameter group {unknown[0]!r}: use {', '.join(GROUPS)}")
        if isinstance(model := groups.get("model"), dict):
            groups["model"] = as_values(model)
        return replace(self, parameters=replace(self.parameters, **groups))

    def with_tuning(self, **entries: PyTree[ArrayLike]) -> "Policy":
        """A copy with these `entries` of `tuning` replaced."""
        if self.tuning is None:
            raise ValueError("this policy has no tuning: start from tuned_policy(case)")
        return replace(self, tuning=replace(self.tuning, **entries))


def bare(policy: Policy) -> Policy:
    """Without its origin, so that all policies of a case share their compiled code."""
    return replace(flattened(policy), origin=None)


def flattened(policy: Policy) -> Policy:
    """With each module's weights as one vector, which is how the library holds them."""
    values = policy.parameters.model
    return policy if isinstance(values, dict) else policy.with_parameters(model=flat_values(values))


def for_users(model: Model, policy: Policy, origin: Origin | None) -> Policy:
    """With its origin, and with modules that read as modules."""
    values = model.model_parameters.for_users(policy.parameters.model)
    return replace(policy.with_parameters(model=values), origin=origin)


def plain_policy(
    case: Model, *, horizon: int | None = None, discount: float = DISCOUNT, coupled: bool = False
) -> Policy:
    """`initial_policy` without an origin."""
    horizon = HORIZON + input_lag(case) if horizon is None else horizon
    if not 1 <= horizon <= LONGEST_HORIZON or not 0 < discount < 1:
        raise ValueError(f"the horizon must be 1 to {LONGEST_HORIZON}, and the discount in (0, 1)")
    for signal in case.inputs:
        if signal.delay >= horizon * case.sample_time:
            raise ValueError(
                f"a horizon of {horizon} samples ends before {signal.name} acts, after its delay "
                f"of {signal.delay:g} s: lengthen the horizon"
            )
    model = case.model
    scales, inputs, limits = measure_scales(model), len(model.inputs), model.soft_limits
    move_weight, varying = plain_move_weight(model), len(varying_disturbances(model))
    parameters: Any = {
        "value_bias": np.zeros(()),
        "value_schedule": np.zeros(VALUE_DEGREE * varying),
        "move_weight": np.diag(given_or(model.inputs, "move_weight", move_weight)),
        "target_weight": np.diag(given_or(model.inputs, "target_weight", move_weight / 10)),
        "target_offset": np.zeros(inputs),
        "limit_shift": np.zeros(len(limits)),
        "model": model.model_parameters.start,
        "profit_gradient": np.zeros(inputs),
        "gradient_schedule": np.zeros((MODIFIER_DEGREE * varying, inputs)),
        "limit_gradient": np.zeros((len(limits), inputs)),
        "limit_offset": np.zeros(len(limits)),
    }
    penalty = 5 * scales.profit / limit_spreads(model)
    settings: Any = {
        "coupled": np.bool_(coupled),
        "anchor": model.start_inputs,
        "discount": np.float64(discount),
        "limit_penalty": given_or(limits.signals, "penalty", penalty),
        "process_noise": given_or(model.states, "noise", 1e-3 * scales.states),
        "measurement_noise": sensor_noise(model),
    }
    return as_arrays(Policy(Parameters(**parameters), **settings, horizon=horizon))


def plain_move_weight(model: Model) -> Float[np.ndarray, " inputs"]:
    """As on the gas-lift rig, a move across the whole range costs three spreads of the profit."""
    return 3 * measure_scales(model).profit / model.input_limits.width**2


def completed(model: Model, policy: Policy) -> Policy:
    """The policy with zeros for each part that it lacks."""
    states, limits, known = len(model.states), len(model.soft_limits), model.model_parameters
    varying = len(varying_disturbances(model))
    columns = 1 + len(model.inputs) + MODIFIER_DEGREE * varying
    zeros = {
        "model_schedule": {
            name: np.zeros((*start.shape, MODEL_DEGREE * varying))
            for name, start in known.start.items()
            if name not in known.modules
        },
        "state_modifier": np.zeros((states, columns)),
        "output_modifier": np.zeros((len(model.outputs), columns)),
        "state_gain": np.zeros((states, modifying_states(model))),
        "output_gain": np.zeros((len(model.outputs), 2 * modifying_states(model))),
    }
    shapes = (states, states), limits, states, limits, (), len(model.inputs)
    tuning = policy.tuning or Tuning(*as_arrays([np.zeros(shape) for shape in shapes]))
    policy = policy.with_parameters(**as_arrays(zeros) | policy.parameters.groups())
    return replace(policy, tuning=tuning)


def reduced(policy: Policy) -> Policy:
    """The inverse of `completed`, for a policy whose optional parts are all still zero."""
    optional = {field.name: None for field in fields(Parameters) if field.default is None}
    parts = policy.tuning, [getattr(policy.parameters, name) for name in optional]
    if any(np.any(leaf) for leaf in jax.tree.leaves(parts)):
        return policy
    return replace(policy, tuning=None).with_parameters(**optional)


def without_tracking(policy: Policy) -> Policy:
    weight = np.zeros(policy.parameters.target_weight.shape)
    return policy.with_parameters(target_weight=as_arrays(weight))


def as_arrays(tree: Any) -> Any:
    """JAX arrays by way of NumPy, since a weakly typed leaf would compile anew."""
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)), tree)


def given_or(signals: Any, name: str, defaults: np.ndarray) -> np.ndarray:
    """Each signal's own setting, or the default where it has none."""
    given = [getattr(signal, name) for signal in signals]
    return np.array([d if g is None else g for g, d in zip(given, defaults, strict=True)], float)


def modifying_states(model: Model) -> int:
    """How many of the first states the gains multiply. Those of a large model would be too many."""
    return model.declared_states if model.declared_states <= LARGE else 0


def varying_disturbances(model: Model) -> list[int]:
    signals = enumerate(model.disturbances)
    return [i for i, signal in signals if signal.measured and signal.span[0] < signal.span[1]]


def schedule_terms(model: Model, d: Disturbances, degree: int) -> Float[Array, " features"]:
    """Legendre polynomials of each varying disturbance, constant outside its range."""
    varying = varying_disturbances(model)
    if not varying:
        return jnp.zeros(0)
    lower, upper = np.transpose([model.disturbances[i].span for i in varying])
    z = jnp.clip(2 * (jnp.stack([d[i] for i in varying]) - lower) / (upper - lower) - 1, -1, 1)
    terms = [jnp.ones_like(z), z]
    for n in range(1, degree):
        terms.append(((2 * n + 1) * z * terms[n] - n * terms[n - 1]) / (n + 1))
    return jnp.concatenate(terms[1:])


def value_bias(model: Model, policy: Policy, d: Disturbances) -> Float[Array, ""]:
    """θ_V at this disturbance."""
    theta = policy.parameters
    return theta.value_bias + jnp.sum(theta.value_schedule * schedule_terms(model, d, VALUE_DEGREE))


def profit_gradient(model: Model, policy: Policy, d: Disturbances) -> Inputs:
    """λ_φ at this disturbance."""
    theta, terms = policy.parameters, schedule_terms(model, d, MODIFIER_DEGREE)
    return theta.profit_gradient + jnp.sum(terms[:, None] * theta.gradient_schedule, axis=0)


def limit_modifier(policy: Policy, u: Inputs) -> Float[Array, " limits"]:
    """ε_g + λ_g·(u − u_k)."""
    theta = policy.parameters
    return theta.limit_offset + jnp.sum(theta.limit_gradient * (u - policy.anchor)[None], axis=1)


def back_off(policy: Policy) -> Float[Array, " limits"] | float:
    """How far inside each soft limit RTO and ENMPC stay."""
    tuning = policy.tuning
    return 0.0 if tuning is None else tuning.back_off + tuning.uncertainty * tuning.model_margin


def uncertainty_of(policy: Policy) -> Float[Array, ""]:
    return jnp.zeros(()) if policy.tuning is None else policy.tuning.uncertainty
