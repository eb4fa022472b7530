"""Real-time optimization (RTO), which finds the best steady state of the modified model.

It solves

    max  φ(x, u) + λ_φᵀ(u − ū) − s        over the state x, the inputs u and a slack s ≥ 0

    subject to  f(x, u, d) = 0,
                LIMIT_STIFFNESS·w·(g(x, u) + ε_g + λ_g·(u − ū) + b) ≤ s,
                and the input limits.

Here φ is the profit, f the state's rate of change, and g ≤ 0 are the soft limits, with their
penalties w and back-offs b. λ_φ, ε_g and λ_g are the modifiers of modifier adaptation.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.control.adaptation import adapted
from jaxrl_mpc.control.policy import Policy, back_off, limit_modifier, profit_gradient
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.process.analysis.response import find_rest
from jaxrl_mpc.process.analysis.scales import measure_scales, solver_units
from jaxrl_mpc.process.limits import InputBounds, bounds_as_floats
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, States
from jaxrl_mpc.solver import Solution, SolverOptions
from jaxrl_mpc.solver.nlp import WarmStart, solve_checked
from jaxrl_mpc.xla.eager import as_floats, jit_unless_traced

# The RTO charges so many times the ENMPC's penalty for a broken soft limit. The limits are then
# broken only where they cannot be met, and a poor modifier still leaves a target to learn from.
LIMIT_STIFFNESS = 10.0
# An integrating state is at rest at any level. A cost with this small weight picks its start.
_INTEGRATOR_PULL = 1e-3
DEFAULT_OPTIONS = SolverOptions(check_regularity=False)


class Target(eqx.Module):
    """The steady state that the RTO has chosen.

    Attributes:
        inputs: The optimal inputs u*.
        state: The steady state x* under those inputs.
        profit: The profit φ* per sample, with the modifiers.
        costate: The gradient μ of the cost to go with respect to the state, at x*.
        previous_inputs: The inputs ū at which the profit's modifier is zero.
        tilt: The gradient that has to be added to the profit to make this target its optimum. It is
            not zero when a probe or the trust region has moved the target, and None if the RTO was
            solved without a probe.
    """

    inputs: Inputs
    state: States
    profit: Float[Array, ""]
    costate: States
    previous_inputs: Inputs
    tilt: Inputs | None = None

    def pull(self, model: Model, u: Inputs) -> Float[Array, ""] | float:
        """Returns a quadratic cost that holds the ENMPC at a target that a probe has moved.

        The tilt alone cannot do that if the profit is linear, since their sum is then flat.
        """
        if self.tilt is None:
            return 0.0
        return jnp.sum(jnp.abs(self.tilt) / model.input_limits.width * (u - self.inputs) ** 2)


class Probe(NamedTuple):
    """An exploration cost ½ Σ weight·(u − inputs)², which moves the target within all limits.

    `region` holds further bounds on the target. The ENMPC does not get these bounds, because the
    target's `tilt` already makes it settle there.
    """

    inputs: Inputs
    weight: Inputs
    region: InputBounds | None = None

    def cost(self, u: Inputs) -> Float[Array, ""]:
        return jnp.sum(self.weight * (u - self.inputs) ** 2) / 2


class _ProblemData(NamedTuple):
    predictor: Predictor
    profit_gradient: Inputs
    previous_inputs: Inputs
    probe: Probe
    allowance: Float[Array, " shared"]


class _SteadyProblem:
    """The RTO's functions in the solver's units. The variables are states, inputs and a slack."""

    def __init__(self, model: Model) -> None:
        self.model, self.units = model, solver_units(model)
        slack = np.full(min(len(model.soft_limits), 1), self.units.profit)
        self.unit = np.concatenate([self.units.states, self.units.inputs, slack])
        # The solver caches its compiled code by the identity of these, so they are made only once.
        self.cost, self.drift, self.rows = (
            functools.partial(function, self) for function in (_cost, _drift, _rows)
        )

    def split(self, z: Array) -> tuple[States, Inputs, Array]:
        states, end = len(self.model.states), len(self.model.states) + len(self.model.inputs)
        return z[:states], z[states:end], jnp.sum(z[end:])


_steady_problem = functools.lru_cache(maxsize=32)(_SteadyProblem)


def _cost(problem: _SteadyProblem, z: Array, data: _ProblemData) -> Array:
    (x, u, slack), scales = problem.split(z * problem.unit), measure_scales(problem.model)
    cost = slack - data.predictor.profit(x, u)
    cost -= jnp.sum(data.profit_gradient * (u - data.previous_inputs))
    cost += data.probe.cost(u)
    if len(scales.integrators):
        offset = scales.integrators @ ((x - find_rest(problem.model).state) / scales.states)
        cost += _INTEGRATOR_PULL * scales.profit * jnp.sum(offset**2)
    return cost / problem.units.profit


def _drift(problem: _SteadyProblem, z: Array, data: _ProblemData) -> States:
    # The rate is per sample, so that its multipliers have the units of the ENMPC's costate.
    x, u, _ = problem.split(z * problem.unit)
    return data.predictor.drift(x, u) / problem.units.states


def _rows(problem: _SteadyProblem, z: Array, data: _ProblemData) -> Array:
    (x, u, slack), policy = problem.split(z * problem.unit), data.predictor.policy
    soft = data.predictor.limits(x, u) + limit_modifier(policy, u) + back_off(policy)
    soft = LIMIT_STIFFNESS * policy.limit_penalty * soft - slack
    shared = problem.model.input_limits.shared_rows(u) - data.allowance
    return jnp.concatenate([soft / problem.units.profit, shared / problem.units.shared_limits])


def cold_rto_start(model: Model) -> WarmStart:
    """Returns a warm start of the right shapes that makes the solver start cold."""
    states, limits = len(model.states), len(model.soft_limits)
    variables = states + len(model.inputs) + min(limits, 1)
    return WarmStart.cold(variables, states + limits + len(model.input_limits.bound))


def occasional(options: SolverOptions | None) -> SolverOptions:
    """Returns the options for a few RTO solves outside the closed loop.

    Such solves skip the warm loop and share the controller's compiled search, so that they add
    little to the compilation.
    """
    return replace((options or DEFAULT_OPTIONS).in_closed_loop(), warm_loop=False)


def solve_rto(
    case: Model,
    policy: Policy,
    disturbance: Disturbances,
    previous_inputs: Inputs | None = None,
    *,
    input_bounds: InputBounds | None = None,
    probe: Probe | None = None,
    warm_start: WarmStart | None = None,
    options: SolverOptions | None = None,
) -> tuple[Target, Solution]:
    """Finds the best steady state. It is differentiable in the policy and the disturbance.

    Args:
        case: The process.
        policy: The policy whose parameters and modifiers apply.
        disturbance: One value for each disturbance.
        previous_inputs: The inputs at which the profit's modifier is zero. The default is the
            policy's anchor.
        input_bounds: A pair (lower, upper) that replaces the inputs' own bounds. It may be traced.
            If these bounds make a shared limit infeasible, that limit is broken as little as
            possible.
        probe: A pair (inputs, weight) that adds the cost ½ Σ weight·(u − inputs)², as exploration
            does.
        warm_start: The `.warm_start` of an earlier solution.
        options: The solver's options.

    Returns:
        The target and the solver's solution. The solution's `x` holds the states, the inputs and,
        if there are soft limits, the cost of breaking them.
    """
    policy = adapted(case, policy)
    return _optimum(
        case.model,
        options or DEFAULT_OPTIONS,
        policy,
        as_floats(disturbance),
        policy.anchor if previous_inputs is None else as_floats(previous_inputs),
        bounds_as_floats(input_bounds),
        probe,
        warm_start,
    )


@jit_unless_traced(static=2)
def _optimum(
    model: Model,
    options: SolverOptions,
    policy: Policy,
    disturbance: Disturbances,
    previous: Inputs,
    input_bounds: InputBounds | None,
    probe: Probe | None,
    warm_start: WarmStart | None,
) -> tuple[Target, Solution]:
    previous = jnp.asarray(previous)
    states, limits = len(model.states), model.input_limits
    slacks, units = min(len(model.soft_limits), 1), solver_units(model)
    (lower, upper), allowance = limits.box(input_bounds), limits.allowance(input_bounds)
    input_box = lower, upper
    if probe is not None and probe.region is not None:
        lower, upper = (jnp.clip(side, *input_box) for side in probe.region)
    predictor = Predictor(model, policy, disturbance)
    gradient = profit_gradient(model, policy, predictor.disturbance)
    problem = _steady_problem(model)
    unit = problem.unit
    # A missing probe becomes one of zero weight, so that all callers share one compiled search.
    probe_cost = (
        Probe(previous, jnp.zeros_like(previous)) if probe is None else probe._replace(region=None)
    )
    free = np.full(states, np.inf)
    solution = solve_checked(
        problem.cost,
        problem.drift,
        problem.rows,
        np.concatenate([find_rest(model).state, model.start_inputs, np.zeros(slacks)]) / unit,
        _ProblemData(predictor, gradient, previous, probe_cost, allowance),
        jnp.concatenate([-free, lower, np.zeros(slacks)]) / unit,
        jnp.concatenate([free, upper, np.full(slacks, np.inf)]) / unit,
        warm_start,
        options,
        well_scaled=True,
    )
    row_units = np.append(np.full(len(model.soft_limits), units.profit), units.shared_limits)
    solution = replace(
        solution,
        x=solution.x * unit,
        value=solution.value * units.profit,
        eq_multipliers=solution.eq_multipliers * (units.profit / units.states),
        ineq_multipliers=solution.ineq_multipliers * (units.profit / row_units),
        lower_multipliers=solution.lower_multipliers * (units.profit / unit),
        upper_multipliers=solution.upper_multipliers * (units.profit / unit),
    )

    (x, u, _), costate = problem.split(solution.x), solution.eq_multipliers
    if policy.tuning is not None:
        # The multipliers price a state during a sample, and the terminal value needs the price at
        # that sample's end.
        pull_back = jax.vjp(lambda x: predictor.drift(x, u), x)[1]
        costate += model.costate_lag * pull_back(costate)[0]
    if probe is None:
        return Target(u, x, -solution.value, costate, previous), solution
    # The tilt is the force of the probe, plus that of the trust region's active bounds.
    tilt = probe.weight * (probe.inputs - u)
    if probe.region is not None:
        tilt += (lower > input_box[0]) * problem.split(solution.lower_multipliers)[1]
        tilt -= (upper < input_box[1]) * problem.split(solution.upper_multipliers)[1]
    profit = probe.cost(u) - solution.value + jnp.sum(tilt * (u - previous))
    return Target(u, x, profit, costate, previous, tilt), solution
