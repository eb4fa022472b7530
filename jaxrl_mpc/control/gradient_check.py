"""A check of a case's dQ/dθ and du*/dθ against central differences."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.enmpc import solve_enmpc
from jaxrl_mpc.control.estimators.ekf import EKF
from jaxrl_mpc.control.policy import (
    DISCOUNT,
    MODEL_MODIFIERS,
    MODIFIERS,
    Parameters,
    Policy,
    back_off,
    limit_modifier,
    modifying_states,
    plain_policy,
)
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.control.rto import solve_rto
from jaxrl_mpc.process.analysis.scales import limit_spreads, measure_scales
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import forecast_columns
from jaxrl_mpc.solver import SolverOptions
from jaxrl_mpc.solver.derivatives.gradient_check import GradientReport, RowByRow
from jaxrl_mpc.solver.derivatives.sensitivity import Sensitivity
from jaxrl_mpc.xla.devices import on_cpu
from jaxrl_mpc.xla.programs import CompiledProgram

# Finite differences divide the solver's error by a small step, so the tolerance is tight.
_TIGHT = SolverOptions(tolerance=1e-11, check_regularity=False)
_DIRECTIONS = 3


@dataclass(frozen=True)
class CaseGradientReport:
    """The checks of Q and the target. It passes if every group agrees and none is `untested`."""

    action_value: GradientReport
    target: GradientReport

    @property
    def agrees(self) -> bool:
        return self.action_value.passed and self.target.passed

    @property
    def untested(self) -> list[str]:
        """The groups whose derivatives and differences are zero in both tables.

        Zeros in one table are normal, for example where a level's balance fixes the target. The
        outputs' modifiers may be zero in both, since profit and limits need not depend on any
        output.
        """
        groups = (*self.action_value.groups, *self.target.groups)
        seen = {group.name for group in groups if group.verdict != "zero"}
        return sorted({group.name for group in groups} - seen - {"output_modifier", "output_gain"})

    @property
    def passed(self) -> bool:
        return self.agrees and not self.untested

    def __str__(self) -> str:
        return f"dQ/dθ\n{self.action_value}\n\ndu*/dθ\n{self.target}"


def _generic_policy(case: Case) -> Policy:
    """Returns a policy with nonzero parameters, whose moves are cheap enough to reach a limit."""
    # With a discount nearer to 1, the terminal value would be so large that rounding hid the
    # differences.
    policy = design_of(case).untrained(case.model, plain_policy(case).horizon, DISCOUNT)
    theta, width, generator = policy.parameters, case.input_limits.width, np.random.default_rng(0)
    scales, spreads, known = measure_scales(case), limit_spreads(case), case.model_parameters
    profit = scales.profit
    weight = 0.1 * profit * np.outer(1 / width, 1 / width)
    sizes = {
        "value_bias": 100 * profit,
        "value_schedule": 100 * profit,
        "move_weight": weight / width.size,
        "target_weight": weight / width.size,
        "target_offset": width,
        "limit_shift": 0.1 * spreads,
        "profit_gradient": profit / width,
        "gradient_schedule": profit / width,
        "limit_gradient": np.outer(spreads, 1 / width),
        "limit_offset": 0.1 * spreads,
        "state_modifier": 0.1 * scales.states[:, None] / max(scales.time_constant, 1),
        "output_modifier": 0.1 * scales.outputs[:, None],
    }
    # The gains are small, so that they hardly change an unstable or integrating plant.
    by_states = 0.1 / scales.states[None, : modifying_states(case.model)]
    sizes["state_gain"] = sizes["state_modifier"] * by_states
    sizes["output_gain"] = sizes["output_modifier"] * np.hstack([by_states, by_states**2])

    def drawn(size: Any, like: Any) -> np.ndarray:
        return 0.02 * size * generator.uniform(0.5, 1, np.shape(like))

    groups: dict[str, Any] = {name: drawn(sizes[name], getattr(theta, name)) for name in sizes}
    # A schedule is clipped to its parameter's bounds, so it has to stay well inside them.
    room = {
        name: np.minimum(start - known.lower[name], known.upper[name] - start)
        for name, start in known.start.items()
    }
    groups["model_schedule"] = {
        name: drawn(np.minimum(room[name], known.scale[name])[..., None], like)
        for name, like in (theta.model_schedule or {}).items()
        if like.size and room[name].any()
    }
    for name in ("move_weight", "target_weight"):
        groups[name] += np.diag(np.diag(weight))
    return policy.with_parameters(**groups)


@on_cpu
def check_case_gradients(
    case: Case, *, full: bool = False, sensitivity: Sensitivity = _TIGHT.sensitivity
) -> CaseGradientReport:
    """Checks `dQ/dθ` and `du*/dθ` against central differences, group by group.

    A tuned policy is checked at three points: an optimum where no limit is active, and an active
    limit with the layers coupled and uncoupled.

    Args:
        case: The process. It needs no plant.
        full: Whether to check every entry. By default, three random directions are checked in each
            group.
        sensitivity: The method whose derivatives are checked.

    Returns:
        A report that prints as tables, and has the attribute `passed`.
    """
    options = replace(_TIGHT, sensitivity=sensitivity)
    policy, limits = _generic_policy(case), case.soft_limits
    spans = case.disturbance_ranges.T
    u, d = jnp.asarray(case.start_inputs), jnp.asarray(spans @ np.array([0.7, 0.3]))

    def settle(u: Array) -> Array:
        return EKF().start(Predictor(case, policy, d), u).state

    x = jax.jit(settle)(u)
    loose = -3 * limit_spreads(case)

    # These groups have many columns, so each row is varied as a whole, by one factor.
    rows_of = {name: getattr(policy.parameters, name) for name in MODEL_MODIFIERS}
    factors = jax.tree.map(
        lambda leaf: np.ones((*leaf.shape[:-1], min(leaf.shape[-1], 1))), rows_of
    )
    centre = replace(policy.parameters, **factors)

    def at(theta: Parameters, offset: Any, shift: Any, tilt: Any, coupled: Array) -> Policy:
        return replace(policy, parameters=theta, coupled=coupled).with_parameters(
            **jax.tree.map(jnp.multiply, rows_of, {g: getattr(theta, g) for g in rows_of}),
            limit_offset=theta.limit_offset + offset,
            limit_shift=theta.limit_shift + shift,
            profit_gradient=theta.profit_gradient + tilt,
        )

    def rows_at_rest_and_optimum(x: Array) -> list[Array]:
        free = at(centre, loose, 0.0, 0.0, policy.coupled)
        best = solve_rto(case, free, d)[0]

        def rows(x: Array, u: Array) -> Array:
            predicted_rows = Predictor(case, policy, d).limits(x, u)
            return predicted_rows + limit_modifier(policy, u) + back_off(policy)

        return [rows(x, u), rows(best.state, best.inputs), best.inputs]

    once = CompiledProgram(rows_at_rest_and_optimum, None, little_work=True)
    rest, optimum, best_inputs = jax.device_get(once(x))
    # Take the limit that the optimum approaches most, and make it active halfway to the optimum.
    binding = loose.copy()
    if len(limits):
        row = np.argmax((optimum - rest) / limit_spreads(case))
        binding[row] = -(rest[row] + optimum[row]) / 2

    def steady_profit(u: Array) -> Array:
        return Predictor(case, policy, d).profit(settle(u), u)

    # Add a linear term so that the profit peaks inside the input limits, where the target can move.
    inside = (case.input_limits.interior_point + case.start_inputs + best_inputs) / 3
    tilt = -np.asarray(jax.jit(jax.jacfwd(steady_profit))(inside))
    no_shift = np.zeros(len(limits))
    points = (
        np.stack([loose, binding, binding]),
        np.stack([no_shift, no_shift, -binding]),
        np.stack([tilt, 0 * tilt, 0 * tilt]),
        np.array([True, True, False]),
    )
    # Under a move limit the plan has to start near enough to reach the limit that binds.
    beyond_reach = 1 - 2 * case.input_limits.max_move / np.maximum(abs(best_inputs - u), 1e-100)
    action = u + np.maximum(0.2, beyond_reach) * (best_inputs - u)
    ahead = np.linspace(d, spans @ np.array([0.65, 0.35]), policy.horizon)[
        1:, forecast_columns(case)
    ]

    def action_values_and_targets(theta: Parameters) -> tuple[Array, Array]:
        def one(point: Any) -> tuple[Array, Array]:
            tuned = at(theta, *point)
            target, solution = solve_rto(case, tuned, d, options=options)
            plan = solve_enmpc(
                case, tuned, x, u, d, target, action, forecast=ahead, options=options
            )
            return (
                jnp.where(plan.success & solution.success, plan.value, jnp.nan),
                jnp.where(solution.success, target.inputs / case.input_limits.width, jnp.nan),
            )

        values, targets = jax.lax.map(one, points)
        return values, targets[:-1]  # The last point differs only for the ENMPC.

    # One program serves both tables, since most of the time goes to compiling.
    count, directions = len(points[0]), None if full else _DIRECTIONS
    both = RowByRow(action_values_and_targets, centre, count + (count - 1) * u.size)
    return CaseGradientReport(
        both.check(directions=directions, rows=slice(count)),
        both.check(directions=directions, rows=slice(count, None), wanted=_moves_the_target),
    )


def _moves_the_target(name: str) -> bool:
    return name.partition(".")[0] in ("model", *MODIFIERS)
