"""The model's best steady state, and its linear-quadratic approximation there."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.policy import Policy, completed, plain_policy
from jaxrl_mpc.process.analysis.digest import case_digest
from jaxrl_mpc.process.analysis.response import find_rest
from jaxrl_mpc.process.analysis.scales import limit_spreads, measure_scales
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.process.model_parameters import ModelValues
from jaxrl_mpc.xla.programs import CompiledProgram

_FIRM_PENALTY = 100.0  # spreads of the profit per spread of a limited signal


class Optimum(NamedTuple):
    """The steady optimum at the starting disturbances, and the model's derivatives there.

    Derivatives are with respect to z = (states, inputs), in the case's units. If the RTO finds no
    optimum, they are taken at the starting point, and the multipliers are zero.

    Attributes:
        found: Whether the RTO found an optimum.
        limit_multipliers: The soft limits' multipliers at the starting disturbances, and with all
            disturbances at the lower and at the upper ends of their ranges.
        shared_multipliers: The shared limits' multipliers.
        bound_multipliers: The multipliers of the inputs' bounds.
        step: The Jacobian of the state one sample later.
        drift: The Jacobian of the state's rate of change.
        outputs: The Jacobian of the outputs.
        limits: The Jacobian of the soft limits.
        cost_hessian: The Hessian of the stage cost plus the limits times their multipliers, with
            respect to the state at the end of a sample and the inputs.
        step_hessian: The Hessian of the step times its multipliers.
        profit_by_outputs: The gradient of the profit with respect to the outputs.
        step_error: The standard deviation of a step if each parameter is off by its scale.
        limit_error: The standard deviation of each soft limit under the same errors.
    """

    found: Bool[np.ndarray, ""]
    limit_multipliers: Float[np.ndarray, "3 limits"]
    shared_multipliers: Float[np.ndarray, " shared"]
    bound_multipliers: Float[np.ndarray, " inputs"]
    step: Float[np.ndarray, "states z"]
    drift: Float[np.ndarray, "states z"]
    outputs: Float[np.ndarray, "outputs z"]
    limits: Float[np.ndarray, "limits z"]
    cost_hessian: Float[np.ndarray, "z z"]
    step_hessian: Float[np.ndarray, "z z"]
    profit_by_outputs: Float[np.ndarray, " outputs"]
    step_error: Float[np.ndarray, " states"]
    limit_error: Float[np.ndarray, " limits"]


def spectral_radius(step: Float[np.ndarray, "states z"]) -> float:
    """Returns the largest magnitude of an eigenvalue of a linearized step."""
    return np.abs(np.linalg.eigvals(np.nan_to_num(step[:, : len(step)]))).max()


def find_optimum(model: Model, values: ModelValues | dict[str, np.ndarray]) -> Optimum:
    penalty = _FIRM_PENALTY * measure_scales(model).profit / limit_spreads(model)
    policy = replace(plain_policy(model), limit_penalty=penalty).with_parameters(model=values)
    return Optimum(*map(np.asarray, _program(model)(policy)))


@functools.lru_cache(maxsize=32)
def _program(model: Model) -> CompiledProgram:
    return CompiledProgram(
        lambda policy: list(_optimum(model, policy)),
        lambda: ("optimum", case_digest(model)),
        name="a steady optimum",
        little_work=True,
    )


def _optimum(model: Model, policy: Policy) -> Any:
    # Both modules adapt a user's policy to an edited case, for which they need this optimum. The
    # policy here has no origin and is never adapted, so the recursion ends.
    from jaxrl_mpc.control.prediction import Predictor
    from jaxrl_mpc.control.rto import LIMIT_STIFFNESS, cold_rto_start, occasional, solve_rto

    n, soft, d = len(model.states), len(model.soft_limits), jnp.asarray(model.start_disturbances)
    disturbances = jnp.vstack([d, model.disturbance_ranges])
    # Filling in the optional groups lets this solve share its compiled RTO with training.
    whole, cold, options = completed(model, policy), cold_rto_start(model), occasional(None)
    solved = jax.lax.map(
        lambda d: solve_rto(model, whole, d, warm_start=cold, options=options)[1], disturbances
    )
    # If the limits cannot be met, their multipliers only equal their penalty, so drop them.
    met = solved.success & (jnp.sum(solved.ineq_multipliers[:, :soft], axis=1) < 0.99)
    prices = solved.ineq_multipliers[:, :soft] * (LIMIT_STIFFNESS * policy.limit_penalty)[None]
    prices = jnp.where(met[:, None], prices, 0.0)
    size = n + len(model.inputs)
    rest = np.append(find_rest(model).state, model.start_inputs)
    z = jnp.where(solved.success[0], solved.x[0, :size], rest)
    bounds = (solved.lower_multipliers + solved.upper_multipliers)[0, n:size]
    multipliers = solved.eq_multipliers[0], solved.ineq_multipliers[0, soft:], bounds
    costate, shared, bounds = (jnp.where(met[0], kind, 0.0) for kind in multipliers)

    def of(method: Any, values: Any = policy.parameters.model) -> Any:
        predictor = Predictor(model, policy.with_parameters(model=values), d)
        return lambda z: method(predictor, z[:n], z[n:])

    def error(method: Any) -> Array:
        start = policy.parameters.model
        by_value = jax.jacfwd(lambda values: of(method, values)(z))(start) if start else {}
        variance = jnp.zeros_like(of(method)(z))
        for name, scale in model.model_parameters.scale.items():
            variance += by_value[name].reshape(len(variance), scale.size) ** 2 @ scale.ravel() ** 2
        return jnp.sqrt(variance)

    methods = Predictor.step, Predictor.drift, Predictor.outputs, Predictor.limits
    step, drift, outputs, limits = (jax.jacfwd(of(method))(z) for method in methods)
    # Convert the drift's multipliers to the step's, which must balance the same gradient.
    scale, change = measure_scales(model).states[:, None], step[:, :n] - np.eye(n)
    missing = (scale * (drift[:, :n] - change).T) @ costate
    costate += jnp.linalg.lstsq(scale * change.T / scale.T, missing, 1e-9)[0] / scale[:, 0]
    found: Any = (
        *(solved.success[0], prices, shared, bounds, step, drift, outputs, limits),
        jax.hessian(lambda z: prices[0] @ of(Predictor.limits)(z) - of(Predictor.profit)(z))(z),
        jax.hessian(lambda z: costate @ of(Predictor.step)(z))(z),
        jax.grad(lambda y: 1.0 * model.profit(y, z[n:], d))(of(Predictor.outputs)(z)),
        error(Predictor.step),
        error(Predictor.limits),
    )
    return Optimum(*found)
