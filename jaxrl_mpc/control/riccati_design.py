"""Weights and noise levels from the linear-quadratic approximation at the optimum."""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxrl_mpc.control.optimum import Optimum
from jaxrl_mpc.process.analysis.scales import limit_spreads, measure_scales, sensor_noise
from jaxrl_mpc.process.model import Model

Vector = Float[np.ndarray, " _"]
Matrix = Float[np.ndarray, "_ _"]

# An active limit is modelled as a spring, whose force equals the limit's multiplier at this share
# of the signal's spread.
_SPRING_REACH = 0.1
_STATE_WEIGHT = 1e-3  # of the profit's spread, so that every mode is detectable
_FACTORS = 2.0 ** np.arange(15)
_SAFETY = 2.0
# A model that needs weights at all needs a further margin once modifiers change its curvature.
# That margin stops at the second factor, beyond which it would slow the rejection of disturbances.
_MODIFIED_SAFETY, _HEAVY = 4.0, 1024.0


class StabilizingWeights(NamedTuple):
    """The result of `stabilize`.

    Attributes:
        factor: The factor on the weights at which steady operation earns more than an oscillation.
            It is 1 if the weights already suffice.
        cautious_factor: The factor that is needed without the help of the active limits, which
            learning may move.
        terminal_weight: The Hessian of the cost-to-go.
    """

    factor: float
    cautious_factor: float
    terminal_weight: Float[np.ndarray, "states states"]


def stabilize(
    model: Model, optimum: Optimum, move_weight: Vector, target_weight: Vector, discount: float
) -> StabilizingWeights:
    """Finds the smallest factor on the weights for which the cost-to-go exists, and its Hessian.

    The cost-to-go exists if the economic problem is locally dissipative. See Zanon, Gros and Diehl,
    "A tracking MPC formulation that is locally equivalent to economic MPC", 2016.
    """
    scales, limits, n = measure_scales(model), model.input_limits, len(model.states)
    unit = np.append(scales.states, limits.width)
    size, of_inputs = unit.size, np.eye(unit.size)[n:]
    rows = np.vstack([optimum.limits, limits.matrix @ of_inputs, of_inputs]) * unit[None]
    prices = optimum.limit_multipliers[0], optimum.shared_multipliers, optimum.bound_multipliers
    spreads = limit_spreads(model), np.abs(limits.matrix) @ limits.width, limits.width
    springs = (
        2 * np.concatenate(prices) / np.maximum(_SPRING_REACH * np.concatenate(spreads), 1e-300)
    )
    stage = unit[:, None] * optimum.cost_hessian * unit[None]
    stage = stage / scales.profit + _STATE_WEIGHT * np.diag(np.arange(size) < n)

    # The variables are the state, the last input and the input.
    before = np.delete(np.eye(size + limits.width.size), np.s_[n:size], axis=0)
    step = optimum.step * unit[None] / scales.states[:, None]
    after = np.vstack([step, of_inputs]) @ before
    move = before[n:] - np.eye(before.shape[1])[n:size]
    curvature = unit[:, None] * optimum.step_hessian * unit[None] / scales.profit
    unlimited = after.T @ stage @ after + before.T @ curvature @ before
    economic = unlimited + after.T @ rows.T @ (springs[:, None] * rows) @ after / scales.profit
    per_width = 2 * limits.width[:, None] ** 2 / scales.profit
    weights = move.T @ (per_width * move_weight[:, None] * move)
    weights += before[n:].T @ (per_width * target_weight[:, None] * before[n:])

    def smallest_factor(cost: Matrix) -> float:
        for factor in _FACTORS:
            tried = (cost + trial * weights for trial in (factor / _SAFETY, factor))
            if all(_cost_to_go(after, trial, discount) is not None for trial in tried):
                return float(factor)
        return float(_FACTORS[len(_FACTORS) // 3])

    factor = smallest_factor(economic)
    if (found := _cost_to_go(after, economic + factor * weights, discount)) is None:
        # No weights make this point a minimum. The convex part of the cost still stabilizes it.
        found = _cost_to_go(after, _convex(economic) + factor * weights, discount)
    # Far from the target, negative curvature would reward running away.
    terminal = np.zeros((n, n)) if found is None else _convex(found[:n, :n])
    terminal = scales.profit * terminal / np.outer(unit[:n], unit[:n])
    cautious = max(factor, smallest_factor(unlimited))
    if 1 < cautious < _HEAVY:
        cautious = min(_MODIFIED_SAFETY * cautious, _HEAVY)
    return StabilizingWeights(factor, cautious, terminal)


def _convex(matrix: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    return (vectors * np.maximum(values, 0)[None]) @ vectors.T


def _cost_to_go(dynamics: Matrix, cost: Matrix, discount: float) -> Matrix | None:
    """Returns the Riccati equation's stabilizing solution, or None if that is no minimum."""
    n, cost = len(dynamics), (cost + cost.T) / 2
    a, b = np.hsplit(np.sqrt(discount) * dynamics, [n])
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        found = linalg.solve_discrete_are(a, b, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
        coupling = b.T @ found @ a + cost[n:, :n]
        gain = linalg.cho_solve(linalg.cho_factor(cost[n:, n:] + b.T @ found @ b), coupling)
        error = cost[:n, :n] + a.T @ found @ a - coupling.T @ gain - found
        stable = np.abs(np.linalg.eigvals(a - b @ gain)).max() < 1
        if stable and np.abs(error).max() <= 1e-6 * max(np.abs(found).max(), 1e-3):
            return found
    return None


def limit_scatter(model: Model, optimum: Optimum, process_noise: Vector) -> Vector:
    """Returns the standard deviation of each limited signal about its one-step prediction.

    A controller that operates at a limit cannot hold it more tightly than this. The causes are the
    actuators' noise, any process noise that the case specifies, and the sensors' noise as the
    Kalman filter passes it on.
    """
    n, unit = len(model.states), measure_scales(model).states
    sensors = sensor_noise(model)
    actuators = np.array([signal.noise for signal in model.inputs])
    stated = np.array([signal.noise or 0.0 for signal in model.states]) / unit
    # The slight damping keeps the error of an unmeasured integrator finite.
    a = (1 - 1e-6) * optimum.step[:, :n] * unit[None] / unit[:, None]
    b = optimum.step[:, n:] * actuators[None] / unit[:, None]
    c = optimum.outputs[:, :n] * unit[None] / sensors[:, None]
    variance, error = (optimum.limits[:, n:] ** 2) @ actuators**2, np.zeros((n, n))
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        assumed = np.diag((process_noise / unit) ** 2)
        covariance = linalg.solve_discrete_are(a.T, c.T, assumed, np.eye(len(c)))
        gain = a @ covariance @ c.T @ np.linalg.inv(c @ covariance @ c.T + np.eye(len(c)))
        noise = gain @ gain.T + b @ b.T + np.diag(stated**2)
        error = linalg.solve_discrete_lyapunov(a - gain @ c, noise)
    rows = optimum.limits[:, :n] * unit[None]
    return np.sqrt(np.maximum(variance + np.sum(rows @ error * rows, axis=1), 0))
