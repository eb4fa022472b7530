"""The controller's defaults, derived from the model's time constants, multipliers and noise."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.core
import numpy as np
from jaxtyping import Float

from jaxrl_mpc.control.arbitrage import arbitrage_multiplier
from jaxrl_mpc.control.horizon import Horizon, horizon_for
from jaxrl_mpc.control.optimum import Optimum, find_optimum, spectral_radius
from jaxrl_mpc.control.policy import (
    Policy,
    Tuning,
    as_arrays,
    completed,
    given_or,
    plain_move_weight,
    plain_policy,
)
from jaxrl_mpc.control.riccati_design import limit_scatter, stabilize
from jaxrl_mpc.process.analysis.response import time_constant
from jaxrl_mpc.process.analysis.scales import limit_spreads, measure_scales, sensor_noise
from jaxrl_mpc.process.analysis.stiffness import LARGE
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.process.sensors import input_lag, reading_lag
from jaxrl_mpc.xla.devices import on_cpu

Vector = Float[np.ndarray, " _"]

PAYBACK = 50_000.0  # samples, within which probing has to pay for itself
LARGEST_PROBE = 0.1  # of an input's range
# The profit is assumed to be a parabola that falls by half its spread between the middle of an
# input's range and either end.
TYPICAL_CURVATURE = 4.0
PROBE_STIFFNESS = 10.0

_SLOWEST = 1000.0  # samples
_HORIZONS, _HORIZON_REACH = (10, 20), 1.5
_LEAST_HOLD, _HOLD_REACH = 20, 5.0
_LEAST_STEPS = 1200
_PENALTY_MARGIN, _PRICE_MARGIN = 10.0, 2.0
_LEAST_WEIGHT = 1e-3  # of the plain move weight
_PARAMETER_ERROR = 0.3  # of each parameter's scale
_STRUCTURAL_ERROR, _LARGEST_ERROR = 0.01, 0.02  # of each state's spread


@dataclass(frozen=True, eq=False)
class Design:
    """The defaults that follow from a model at its steady optimum. Times are in samples.

    Attributes:
        optimum: The steady optimum, with the model's linear-quadratic approximation there.
        time_constant: The model's slowest time constant.
        horizon: The horizon N, before move limits and forecasts lengthen it.
        discount: The discount γ.
        hold: The time that the plant takes to settle after a probe.
        steps: The length of an episode.
        move_weight: The smallest diagonal that `R` may have.
        target_weight: The smallest diagonal that `Q_u` may have.
        weight_factor: The factor by which both were raised, so that steady operation earns more
            than an oscillation.
        caution: A further factor on both while the default rule adds modifiers to the model.
        comes_to_rest: Whether the model settles by itself under constant inputs.
        limit_multiplier: The multiplier of each soft limit.
        limit_penalty: The ENMPC's penalty per unit of violation of each soft limit.
        limit_price: The price per unit of violation in an evaluation. It is the user's `penalty`,
            or else more than a violation can earn.
        validation_price: The price in validation, which is higher by default because the model may
            not know which limits are active.
        limit_scatter: The standard deviation by which noise moves each limited signal.
        process_noise: The process noise that the estimator assumes for each state.
        profit_noise: The standard deviation of the measured profit.
        tuning: The `Tuning` of an untrained policy.
    """

    optimum: Optimum
    time_constant: float
    horizon: int
    discount: float
    hold: int
    steps: int
    move_weight: Vector
    target_weight: Vector
    weight_factor: float
    caution: float
    comes_to_rest: bool
    limit_multiplier: Vector
    limit_penalty: Vector
    limit_price: Vector
    validation_price: Vector
    limit_scatter: Vector
    process_noise: Vector
    profit_noise: float
    tuning: Tuning

    def untrained(
        self, model: Model, horizon: int | None = None, discount: float | None = None
    ) -> Policy:
        """Returns this design's policy, with any weights that the model's inputs specify."""
        weights = {
            name: np.diag(given_or(model.inputs, name, getattr(self, name)))
            for name in ("move_weight", "target_weight")
        }
        return policy_from(model, self, horizon, discount).with_parameters(**as_arrays(weights))


def design_of(model: Model) -> Design:
    """Returns the defaults that follow from a `model` at its parameters' starting values.

    They are computed once, and kept as `model.design`, where users' rules read them. A `Case` has
    the design of its model.
    """
    model = model.model
    if (design := model.design) is None:
        design = design_for(model, model.model_parameters.start)
        object.__setattr__(model, "design", design)
    return design


@on_cpu
@jax.core.eval_context()  # The first call may come while a program is being traced.
def design_for(model: Model, values: dict[str, np.ndarray], given_share: float = 1e-2) -> Design:
    """Computes the design of a model whose parameters have these `values`.

    If an input specifies a weight, learning may lower it to `given_share` of that value.
    """
    optimum, scales, limits = find_optimum(model, values), measure_scales(model), model.soft_limits
    n, spreads = len(model.states), limit_spreads(model)
    slowest = max(scales.time_constant, time_constant(np.nan_to_num(optimum.drift[:, :n])))
    slowest = min(slowest, _SLOWEST)
    # Discounting moves the steady state by about (1 − γ) times the time constant.
    discount = 1 - 10 ** math.floor(math.log10(2e-3 / slowest))
    hold = max(_LEAST_HOLD, round(_HOLD_REACH * slowest)) + 2 * reading_lag(model)
    hold += math.ceil(2 * LARGEST_PROBE * model.input_limits.travel_time)
    steps = max(_LEAST_STEPS, hold * max(4, 2 ** len(model.inputs).bit_length()))

    plain = plain_move_weight(model)
    move, target = (
        np.maximum(_LEAST_WEIGHT * plain, given_share * given_or(model.inputs, name, 0 * plain))
        for name in ("move_weight", "target_weight")
    )
    factor, cautious, terminal_weight = stabilize(model, optimum, move, target, discount)
    # Heavy weights hold the inputs on a target that may be wrong, which is safe only on a stable
    # plant.
    comes_to_rest = spectral_radius(optimum.step) < 1 and not len(scales.integrators)

    multiplier, usual = optimum.limit_multipliers.max(axis=0), scales.profit / spreads
    usual = np.maximum(usual, arbitrage_multiplier(model, optimum, hold))
    process_noise = given_or(model.states, "noise", 1e-3 * scales.states * min(1, 5 / slowest))
    scatter = limit_scatter(model, optimum, process_noise)
    sensors = sensor_noise(model)
    sensor = np.abs(limits.selection[:, n:]) @ sensors
    error = _PARAMETER_ERROR * optimum.step_error + _STRUCTURAL_ERROR * scales.states / slowest
    # With more process noise, the filter would explain wrong outputs by unrealistic states.
    error = np.minimum(error, _LARGEST_ERROR * scales.states)
    margin = 2 * np.abs(optimum.limits[:, :n]) @ error + _PARAMETER_ERROR * optimum.limit_error
    room = np.minimum(spreads, [signal.upper - signal.lower for signal in limits.signals])
    profit_noise = max(
        float(np.linalg.norm(optimum.profit_by_outputs * sensors)), 1e-3 * scales.profit
    )
    probe = first_probe(profit_noise, scales.profit, steps, PAYBACK)
    # Each stage of a large model is expensive, and the terminal value does nearly as well.
    longest = _HORIZONS[0] if model.declared_states > LARGE else _HORIZONS[1]
    horizon = int(np.clip(math.ceil(_HORIZON_REACH * slowest), _HORIZONS[0], longest))
    tuning: Any = (
        terminal_weight,
        # Choose the back-off so that a plant three standard deviations off its plan violates the
        # limit by at most one standard deviation of the sensor.
        np.minimum(np.maximum(scatter, 3 * scatter - sensor), 0.2 * room),
        error * model.dynamic,
        np.minimum(margin, 0.1 * room),
        np.ones(()),
        np.full(len(model.inputs), probe),
    )
    return Design(
        optimum=optimum,
        time_constant=slowest,
        horizon=horizon + input_lag(model),
        discount=discount,
        hold=hold,
        steps=steps,
        move_weight=factor * move,
        target_weight=factor * target,
        weight_factor=factor,
        caution=cautious / factor if comes_to_rest else 1.0,
        comes_to_rest=bool(comes_to_rest),
        limit_multiplier=multiplier,
        limit_penalty=given_or(
            limits.signals, "penalty", np.maximum(5 * usual, _PENALTY_MARGIN * multiplier)
        ),
        limit_price=given_or(
            limits.signals, "penalty", np.maximum(usual, _PRICE_MARGIN * multiplier)
        ),
        validation_price=given_or(
            limits.signals, "penalty", _PRICE_MARGIN * np.maximum(usual, multiplier)
        ),
        limit_scatter=scatter,
        process_noise=process_noise,
        profit_noise=profit_noise,
        tuning=Tuning(*tuning),
    )


def default_horizon(case: Model) -> Horizon:
    """Returns the design's horizon, lengthened for move limits and the scenario's forecasts."""
    design = design_of(case)
    return horizon_for(case, design.horizon, design.time_constant)


def probing_budget(profit_noise: float, payback: float) -> float:
    """Returns the profit that is worth spending to estimate the gradient in one direction.

    Probing that costs C leaves a gradient error that costs σ²/4C at every later sample, whatever
    the curvature. The sum of both costs over the payback time is smallest at C = σ √time / 2.
    """
    return profit_noise * math.sqrt(payback) / 2


def first_probe(profit_noise: float, profit_spread: float, steps: int, payback: float) -> float:
    """Returns the probe that spends half the budget in one episode, at the typical curvature."""
    cost, curvature = probing_budget(profit_noise, payback) / 2, TYPICAL_CURVATURE * profit_spread
    return probe_for(cost, steps, np.float64(curvature), profit_spread)


def probe_for(cost: Any, samples: Any, curvature: Any, profit_spread: float) -> Any:
    """Returns the probe, as a share of an input's range, that loses `cost` over `samples`."""
    stiffness = PROBE_STIFFNESS * profit_spread
    wanted = (2 * cost / (samples * curvature)) ** 0.5 * (1 + curvature / stiffness)
    return LARGEST_PROBE * (wanted / LARGEST_PROBE).clip(0.1, 1.0)


def probe_weight(model: Model) -> Vector:
    """Returns the weight of the quadratic cost that pulls the RTO's target toward a probe."""
    return PROBE_STIFFNESS * measure_scales(model).profit / model.input_limits.width**2


def policy_from(
    model: Model, design: Design, horizon: int | None = None, discount: float | None = None
) -> Policy:
    """Returns the policy of a design, with the smallest weights that the design allows."""
    policy = plain_policy(
        model,
        horizon=design.horizon if horizon is None else horizon,
        discount=design.discount if discount is None else discount,
        coupled=True,
    ).with_parameters(
        move_weight=np.diag(design.move_weight), target_weight=np.diag(design.target_weight)
    )
    derived = {"limit_penalty": design.limit_penalty, "process_noise": design.process_noise}
    return as_arrays(completed(model, replace(policy, **derived, tuning=design.tuning)))
