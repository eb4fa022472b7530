"""The TD errors of the profit and of each limit, with their derivatives.

    τ = L + γ·V(s') − Q(s, a),    Q(s, a) = ℓ(ŝ', a) + γ·V(ŝ')

`s'` is the estimate after the measurement, and `ŝ'` is the state that the model predicted. This Q
is the ENMPC's value with its first input fixed, except that the first stage has no penalty for the
soft limits. An action that holds a limit lies on the penalty's kink, where Q would have no
gradient. Instead, each limit has a TD error of its own, with a value that is linear in the state.
"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.loop import NextPlan, SolveCounts
from jaxrl_mpc.control.policy import (
    Parameters,
    Policy,
    limit_modifier,
    profit_gradient,
    value_bias,
)
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.control.rto import Target
from jaxrl_mpc.learning.denoising import Rows
from jaxrl_mpc.learning.rules.coordinates import Coordinates
from jaxrl_mpc.learning.transition import Transition
from jaxrl_mpc.process.analysis.scales import limit_spreads, measure_scales, sensor_noise
from jaxrl_mpc.process.model import Model, States
from jaxrl_mpc.rl.lstd import Samples
from jaxrl_mpc.xla.inverse import inverse

Correction = Literal["same-disturbance", "residual-gradient"]

_PER_TIME_CONSTANT = 30  # so many TD errors in a time constant are enough


class TDErrors(NamedTuple):
    """The TD errors of one transition: first that of the cost, then that of each soft limit."""

    errors: Float[Array, " costs"]
    gradient: Float[Array, "costs parameters"]
    """∂Q/∂θ with V held fixed. It does not depend on the measurement, so it is an instrument."""
    slope: Float[Array, "costs parameters"]
    """dτ/dθ, the path through the RTO's target included."""
    state: States
    next_state: States
    measured_limits: Rows
    predicted_limits: Rows
    multipliers: Rows
    """The multiplier of each soft limit in the plan from s', as a mean over the horizon."""
    td_error: Float[Array, ""]
    counts: SolveCounts
    next_plan: NextPlan | None = None
    costs: Samples | None = None
    """For `TerminalCostLearning`, if the case has parameters for it."""


def td_errors(
    transition: Transition, coordinates: Coordinates, without: tuple[Correction, ...] = ()
) -> TDErrors:
    model, policy, a = transition.model, transition.policy, transition.action
    n, d, discount = len(model.states), transition.disturbance, policy.discount
    state, next_state = transition.state[:n], transition.next_state[:n]
    target, through_target = jax.vjp(transition.target_of, policy.parameters)

    def stage(theta: Parameters, target: Target, x: States) -> tuple[Array, Any]:
        """Returns ŝ', the stage cost ℓ and the predicted soft limits."""
        varied = replace(policy, parameters=theta)
        predictor, move = Predictor(model, varied, d), a - transition.before.last_input
        predicted, away = predictor.step(x, a), a - target.inputs - theta.target_offset
        cost = move @ theta.move_weight @ move + away @ theta.target_weight @ away
        cost -= predictor.profit(predicted, a) + profit_gradient(model, varied, d) @ (
            a - varied.anchor
        )
        cost += (1 - discount) * discount**varied.horizon * value_bias(model, varied, d)
        rows = predictor.limits(predicted, a) + _on_outputs(model) * limit_modifier(varied, a)
        # The parts are returned too, since XLA fails on an empty slice of a concatenation.
        return jnp.concatenate([predicted, cost[None], rows]), (predicted, cost, rows)

    (by_theta, by_target, by_state), values = jax.jacrev(stage, (0, 1, 2), has_aux=True)(
        policy.parameters, target, state
    )
    (predicted, cost, rows), by_theta = values, jax.vmap(coordinates.gradient)(by_theta.groups())

    def value(theta: Parameters, target: Target, x: States, d: Array | None) -> tuple[Array, Any]:
        plan = transition.plan_after(theta, target, x, d)
        return jnp.where(plan.success, plan.value, jnp.nan), plan

    # The controller assumes that d holds, so a change of d is no error of its value.
    next_d = transition.next_disturbance if "same-disturbance" in without else d
    both = jnp.stack([predicted, next_state]), None if next_d is d else jnp.stack([d, next_d])
    # As trips of one loop, both solves share their compiled code.
    (next_values, plans), partials = jax.lax.map(
        lambda at: jax.value_and_grad(value, (0, 1, 2), True)(policy.parameters, target, *at), both
    )
    direct, of_target = jax.tree.map(lambda both: discount * (both[1] - both[0]), partials[:2])
    of_target = jax.tree.map(lambda of_value, stage: of_value - stage[n], of_target, by_target)
    of_values = coordinates.gradient(
        jax.tree.map(jnp.add, direct, *through_target(of_target)).groups()
    )
    costates = _limit_costates(model, by_state[:n], by_state[n + 1 :])
    surprises = jnp.append(
        discount * (next_values[1] - next_values[0]), costates @ (next_state - predicted)
    )
    gradient = by_theta[n:] + jnp.vstack([discount * partials[2][0], costates]) @ by_theta[:n]
    measured = model.soft_limits.rows(next_state, transition.outputs)
    errors = jnp.append(-transition.profit, measured) + surprises - jnp.append(cost, rows)
    # V prices the limits of later samples at their multipliers. This sample's limits get the same
    # price, which makes the cost a Lagrangian.
    multipliers = -partials[0].limit_shift / jnp.sum(discount ** np.arange(policy.horizon))
    errors = errors.at[0].add(multipliers[0] @ (measured - rows))
    gradient = gradient.at[0].add(multipliers[0] @ by_theta[n + 1 :])
    return TDErrors(
        errors=errors,
        gradient=gradient,
        slope=-gradient if "residual-gradient" in without else (-gradient).at[0].add(of_values),
        state=state,
        next_state=next_state,
        measured_limits=measured,
        predicted_limits=rows,
        multipliers=multipliers[1],
        td_error=errors[0],
        counts=SolveCounts.zero().adding(plans),
        next_plan=transition._next_plan(plans, next_d),
    )


def stride(model: Model) -> int:
    """Returns the samples between TD errors. They cost two solves, so a slow plant gets fewer."""
    return max(int(design_of(model).time_constant / _PER_TIME_CONSTANT), 1)


def regression(
    model: Model, policy: Policy, td: TDErrors, usable: Bool[Array, " samples"]
) -> tuple[Array, Array, Array, Bool[Array, "samples costs"]]:
    """Returns a batch's errors, instruments and slopes in units of the noise, and which count.

    The columns for a storage function, linear in the state, follow those of the parameters.
    """
    design, scales, limits = design_of(model), measure_scales(model), model.soft_limits
    sensors = np.abs(limits.selection[:, len(model.states) :]) @ sensor_noise(model)
    noise = np.append(design.profit_noise, np.maximum(sensors, design.limit_scatter))
    noise[1:] = np.maximum(noise[1:], 1e-3 * limit_spreads(model))
    # A limit on an estimated state counts only while it binds. Otherwise its TD error would show
    # nothing but the errors of the estimator.
    binding = (td.multipliers > 1e-3 * policy.limit_penalty[None]) | (td.measured_limits > 0)
    counted = usable[:, None] & jnp.pad(
        binding | _on_outputs(model)[None], ((0, 0), (1, 0)), constant_values=True
    )

    def scaled(by_parameters: Array, by_storage: Array) -> Array:
        by_storage = jnp.pad(
            (by_storage / scales.states[None])[:, None], ((0, 0), (0, len(limits)), (0, 0))
        )
        rows = jnp.concatenate([by_parameters, by_storage], axis=2) / noise[None, :, None]
        return jnp.where(counted[..., None], rows, 0.0)

    instruments = scaled(td.gradient, scales.profit * (td.state - model.start_state[None]))
    slopes = scaled(td.slope, scales.profit * design.time_constant * (td.next_state - td.state))
    return jnp.where(counted, td.errors / noise[None], 0.0), instruments, slopes, counted


def _on_outputs(model: Model) -> np.ndarray:
    """Returns which limits are on an output. Only those have a measurement to fit a modifier to."""
    return np.count_nonzero(model.soft_limits.selection[:, len(model.states) :], axis=1) > 0


def _limit_costates(
    model: Model, step: Float[Array, "states states"], rows: Float[Array, "limits states"]
) -> Float[Array, "limits states"]:
    """Solves μ = ∂g/∂x + μ·∂f/∂x for the slope μ of each limit's value in the state.

    μ sums the effects of a change of the state over all later samples, at constant inputs. That sum
    diverges for an integrator, so modes that are much slower than a probe are left out.
    """
    unit = measure_scales(model).states
    decay = (np.eye(unit.size) - step) * unit[None] / unit[:, None]
    normal = decay @ decay.T + np.eye(unit.size) / design_of(model).hold ** 2
    solved = inverse(jnp.asarray(normal)) @ (decay @ (rows * unit[None]).T)
    return solved.T / unit[None]
