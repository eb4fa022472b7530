"""The policy: all the numbers, learned or given, that set a controller's behaviour."""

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

# The degrees of the schedules, which are polynomials in each disturbance. Noise in the value's
# terms does not move the inputs, so it can afford more terms than the modifiers can.
VALUE_DEGREE = 4
MODEL_DEGREE = 3
MODIFIER_DEGREE = 2


class Parameters(eqx.Module):
    """The learnable parameters θ, in the case's units. Each field is one group.

    A schedule holds the coefficients of Legendre polynomials in each disturbance that has a range.
    The last five groups are None in a policy that does not use them.

    Attributes:
        value_bias: θ_V, the constant at the end of the horizon.
        value_schedule: How θ_V varies with the disturbances.
        move_weight: R, the weight on a change of the inputs.
        target_weight: Q_u, the weight on the inputs' distance from the target.
        target_offset: u_θ, which shifts the target that the ENMPC follows.
        limit_shift: σ, by which the ENMPC widens each soft limit.
        model: θ_m, the model's parameters by name. A parameter that is an Equinox module appears as
            that module. Inside a rule's `Learner`, it is one vector of weights instead.
        profit_gradient: λ_φ, which is added to the profit's gradient in the inputs.
        gradient_schedule: How λ_φ varies with the disturbances.
        limit_gradient: λ_g, which is added to each soft limit's gradient in the inputs.
        limit_offset: ε_g, which is added to each soft limit.
        model_schedule: How θ_m varies with the disturbances.
        state_modifier: M_x, a correction of each state's change per sample. Its first column is a
            constant. The next ones multiply each input's distance from its start, as a share of its
            range, and the last ones multiply the polynomials of a schedule.
        output_modifier: M_y, a correction of each output, with the same columns.
        state_gain: G_x, a correction of each state's change per sample. It multiplies each state's
            distance from the model's steady state at the starting inputs. It has no columns in a
            model with more than 16 states.
        output_gain: G_y, a correction of each output. It multiplies the same distances, and then
            their squares. `state_gain` has no squares, which could make the model diverge.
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
        """Returns the groups that are not None, by name."""
        return {name: value for name in GROUPS if (value := getattr(self, name)) is not None}


GROUPS = tuple(group.name for group in fields(Parameters))
RTO_MODIFIERS = ("profit_gradient", "gradient_schedule", "limit_gradient", "limit_offset")
GAINS = ("state_gain", "output_gain")
MODEL_MODIFIERS = ("model_schedule", "state_modifier", "output_modifier", *GAINS)
BY_PARAMETER = ("model", "model_schedule")  # the groups with an entry for each model parameter
MODIFIERS = (*RTO_MODIFIERS, *MODEL_MODIFIERS)


class Tuning(eqx.Module):
    """The settings that a policy derives from its model, and how far it trusts that model.

    Attributes:
        terminal_weight: P, the Hessian of the cost to go at the target.
        back_off: How far inside each soft limit the controller stays because of noise.
        model_error: The assumed error of each state's change per sample in the untrained model.
        model_margin: The further back-off that this error calls for.
        uncertainty: The share of `model_error` and `model_margin` that applies. It is 1 before
            training, and near 0 once the model predicts the plant.
        probe: How far exploration moves each input's target, as a share of its range.
    """

    terminal_weight: Float[Array, "states states"]
    back_off: Float[Array, " limits"]
    model_error: Float[Array, " states"]
    model_margin: Float[Array, " limits"]
    uncertainty: Float[Array, ""]
    probe: Float[Array, " inputs"]


class Policy(eqx.Module):
    """The learned parameters, and the other settings of the RTO, the ENMPC and the estimator.

    Attributes:
        parameters: The parameters that learning changes.
        coupled: Whether the ENMPC takes its terminal value and its modifiers from the RTO. If not,
            it takes only the target.
        anchor: The inputs ū about which the RTO's modifiers are linearized.
        discount: The discount factor γ.
        limit_penalty: The cost of breaking each soft limit, per sample and per unit of its signal.
        process_noise: The standard deviation of each state's unmodelled change per sample.
        measurement_noise: The standard deviation of each output's noise.
        horizon: The horizon N, in samples.
        tuning: The settings that are derived from the model. A policy from `initial_policy` has
            None.
        origin: A record of the case and the estimator that the policy was made for. With it, the
            policy can be adapted to an edited case. A policy with None is taken to fit whichever
            case it is used on.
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
        """Returns a copy in which the parameter `groups` that are given by name are replaced."""
        if unknown := sorted(set(groups) - set(GROUPS)):
            raise ValueError(f"unknown parameter group {unknown[0]!r}: use {', '.join(GROUPS)}")
        if isinstance(model := groups.get("model"), dict):
            groups["model"] = as_values(model)
        return replace(self, parameters=replace(self.parameters, **groups))

    def with_tuning(self, **entries: PyTree[ArrayLike]) -> "Policy":
        """Returns a copy in which these `entries` of `tuning` are replaced."""
        if self.tuning is None:
            raise ValueError("this policy has no tuning: start from tuned_policy(case)")
        return replace(self, tuning=replace(self.tuning, **entries))


def bare(policy: Policy) -> Policy:
    """Returns the policy without its origin, so that all policies of a case share compiled code."""
    return replace(flattened(policy), origin=None)


def flattened(policy: Policy) -> Policy:
    """Returns the policy with each module's weights as one vector, as the library holds them."""
    values = policy.parameters.model
    return policy if isinstance(values, dict) else policy.with_parameters(model=flat_values(values))


def for_users(model: Model, policy: Policy, origin: Origin | None) -> Policy:
    """Undoes `bare`: returns the policy with this origin, and with its modules rebuilt."""
    values = model.model_parameters.for_users(policy.parameters.model)
    return replace(policy.with_parameters(model=values), origin=origin)


def plain_policy(
    case: Model, *, horizon: int | None = None, discount: float = DISCOUNT, coupled: bool = False
) -> Policy:
    """Returns the policy of `initial_policy`, without an origin."""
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
        "target_weight": np.diag(
            given_or(model.inputs, "target_weight", plain_target_weight(model))
        ),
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
    """Returns the weight at which a move across the whole range costs three spreads of the profit.

    The weight of the paper's gas-lift rig has that size.
    """
    return 3 * measure_scales(model).profit / model.input_limits.width**2


def plain_target_weight(model: Model) -> Float[np.ndarray, " inputs"]:
    """Returns the diagonal of Q_u in `initial_policy`."""
    return plain_move_weight(model) / 10


def completed(model: Model, policy: Policy) -> Policy:
    """Returns the policy with zeros for each optional part that it lacks."""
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
    """Undoes `completed` if all optional parts are still zero, and else returns the policy."""
    optional = {field.name: None for field in fields(Parameters) if field.default is None}
    parts = policy.tuning, [getattr(policy.parameters, name) for name in optional]
    if any(np.any(leaf) for leaf in jax.tree.leaves(parts)):
        return policy
    return replace(policy, tuning=None).with_parameters(**optional)


def without_tracking(policy: Policy) -> Policy:
    """Returns the policy with Q_u = 0, whose ENMPC does not track the target."""
    weight = np.zeros(policy.parameters.target_weight.shape)
    return policy.with_parameters(target_weight=as_arrays(weight))


def as_arrays(tree: Any) -> Any:
    """Converts the leaves to JAX arrays through NumPy, since weak types would cause recompiling."""
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)), tree)


def given_or(signals: Any, name: str, defaults: np.ndarray) -> np.ndarray:
    """Returns each signal's setting of this `name`, or its default where the setting is None."""
    given = [getattr(signal, name) for signal in signals]
    return np.array([d if g is None else g for g, d in zip(given, defaults, strict=True)], float)


def modifying_states(model: Model) -> int:
    """Returns how many of the first states the gains multiply.

    That is zero for a large model, whose gains would have too many entries.
    """
    return model.declared_states if model.declared_states <= LARGE else 0


def varying_disturbances(model: Model) -> list[int]:
    """Returns the indices of the measured disturbances that have a range."""
    signals = enumerate(model.disturbances)
    return [i for i, signal in signals if signal.measured and signal.span[0] < signal.span[1]]


def schedule_terms(model: Model, d: Disturbances, degree: int) -> Float[Array, " features"]:
    """Returns Legendre polynomials of each varying disturbance, constant outside its range."""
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
    """Returns θ_V at this disturbance."""
    theta = policy.parameters
    return theta.value_bias + jnp.sum(theta.value_schedule * schedule_terms(model, d, VALUE_DEGREE))


def profit_gradient(model: Model, policy: Policy, d: Disturbances) -> Inputs:
    """Returns λ_φ at this disturbance."""
    theta, terms = policy.parameters, schedule_terms(model, d, MODIFIER_DEGREE)
    return theta.profit_gradient + jnp.sum(terms[:, None] * theta.gradient_schedule, axis=0)


def limit_modifier(policy: Policy, u: Inputs) -> Float[Array, " limits"]:
    """Returns ε_g + λ_g·(u − ū), where ū is the policy's anchor."""
    theta = policy.parameters
    return theta.limit_offset + jnp.sum(theta.limit_gradient * (u - policy.anchor)[None], axis=1)


def back_off(policy: Policy) -> Float[Array, " limits"] | float:
    """Returns how far inside each soft limit the RTO and the ENMPC stay."""
    tuning = policy.tuning
    return 0.0 if tuning is None else tuning.back_off + tuning.uncertainty * tuning.model_margin


def uncertainty_of(policy: Policy) -> Float[Array, ""]:
    return jnp.zeros(()) if policy.tuning is None else policy.tuning.uncertainty
