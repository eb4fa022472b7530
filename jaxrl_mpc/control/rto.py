"""The RTO: the best steady state of the modified model."""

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

# The limits give way only where they cannot be met, so that a poor modifier still leaves a
# target from which learning can go on.
LIMIT_STIFFNESS = 10.0
# Any level of an integrating state is at rest. This faint pull picks the one that it starts at.
_INTEGRATOR_PULL = 1e-3
DEFAULT_OPTIONS = SolverOptions(check_regularity=False)


class Target(eqx.Module):
    """The RTO's answer.

    Attributes:
        inputs: u*.
        state: The steady state under them.
        profit: Per sample, with the modifiers.
        costate: The cost to come per unit of each state's departure from `state`.
        previous_inputs: Where the profit's modifier is zero.
        tilt: While probing, the gradient by which the profit is tilted to make this its optimum.
    """

    inputs: Inputs
    state: States
    profit: Float[Array, ""]
    costate: States
    previous_inputs: Inputs
    tilt: Inputs | None = None

    def pull(self, model: Model, u: Inputs) -> Float[Array, ""] | float:
        """A cost that holds the ENMPC on a tilted target, where a linear profit would be flat."""
        if self.tilt is None:
            return 0.0
        return jnp.sum(jnp.abs(self.tilt) / model.input_limits.width * (u - self.inputs) ** 2)


class Probe(NamedTuple):
    """A cost of ½ Σ weight·(u − inputs)², which draws the target aside within all limits.

    `region` bounds the target alone: the tilt then makes the ENMPC rest there of its own accord.
    """

    inputs: Inputs
    weight: Inputs
    region: InputBounds | None = None

    def cost(self, u: Inputs) -> Float[Array, ""]:
        return jnp.sum(self.weight * (u - self.inputs) ** 2) / 2


class _Given(NamedTuple):
    predictor: Predictor
    profit_gradient: Inputs
    previous_inputs: Inputs
    probe: Probe
    allowance: Float[Array, " shared"]


class _SteadyProblem:
    """In the solver's units. The variables are the states, the inputs and a slack."""

    def __init__(self, model: Model) -> None:
        self.model, self.units = model, solver_units(model)
        slack = np.full(min(len(model.soft_limits), 1), self.units.profit)
        self.unit = np.concatenate([self.units.states, self.units.inputs, slack])
        # Bound once: the solver finds its compiled code by these objects.
        self.cost, self.drift, self.rows = (
            functools.partial(function, self) for function in (_cost, _drift, _rows)
        )

    def split(self, z: Array) -> tuple[States, Inputs, Array]:
        states, end = len(self.model.states), len(self.model.states) + len(self.model.inputs)
        return z[:states], z[states:end], jnp.sum(z[end:])


_steady_problem = functools.lru_cache(maxsize=32)(_SteadyProblem)


def _cost(problem: _SteadyProblem, z: Array, given: _Given) -> Array:
    (x, u, slack), scales = problem.split(z * problem.unit), measure_scales(problem.model)
    cost = slack - given.predictor.profit(x, u)
    cost -= jnp.sum(given.profit_gradient * (u - given.previous_inputs))
    cost += given.probe.cost(u)
    if len(scales.integrators):
        away = scales.integrators @ ((x - find_rest(problem.model).state) / scales.states)
        cost += _INTEGRATOR_PULL * scales.profit * jnp.sum(away**2)
    return cost / problem.units.profit


def _drift(problem: _SteadyProblem, z: Array, given: _Given) -> States:
    # Per sample, which makes the multipliers costs in the ENMPC's units.
    x, u, _ = problem.split(z * problem.unit)
    return given.predictor.drift(x, u) / problem.units.states


def _rows(problem: _SteadyProblem, z: Array, given: _Given) -> Array:
    (x, u, slack), policy = problem.split(z * problem.unit), given.predictor.policy
    soft = given.predictor.limits(x, u) + limit_modifier(policy, u) + back_off(policy)
    soft = LIMIT_STIFFNESS * policy.limit_penalty * soft - slack
    shared = problem.model.input_limits.shared_rows(u) - given.allowance
    return jnp.concatenate([soft / problem.units.profit, shared / problem.units.shared_limits])


def cold_rto_start(model: Model) -> WarmStart:
    states, limits = len(model.states), len(model.soft_limits)
    variables = states + len(model.inputs) + min(limits, 1)
    return WarmStart.cold(variables, states + limits + len(model.input_limits.bound))


def occasional(options: SolverOptions | None) -> SolverOptions:
    """For a few solves beside a controller, which then share its search and compile no other."""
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
    """The best steady state, differentiable with respect to the policy and the disturbance.

    Args:
        case: The process.
        policy: Whose parameters and modifiers apply.
        disturbance: One value for each disturbance.
        previous_inputs: Where the profit's modifier is zero; by default the policy's anchor.
        input_bounds: (lower, upper) in place of the inputs' own limits; may be traced. A shared
            limit that they put out of reach is broken as little as they allow.
        probe: (inputs, weight): adds the cost ½ Σ weight·(u − inputs)², as exploration does.
        warm_start: The `.warm_start` of an earlier solution.
        options: For the solver.

    Returns:
        The target, and the solve behind it. Its `x` holds the states, the inputs and, if there
        are soft limits, the cost of breaking them.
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
    drawn = (
        Probe(previous, jnp.zeros_like(previous)) if probe is None else probe._replace(region=None)
    )
    free = np.full(states, np.inf)
    solution = solve_checked(
        problem.cost,
        problem.drift,
        problem.rows,
        np.concatenate([find_rest(model).state, model.start_inputs, np.zeros(slacks)]) / unit,
        _Given(predictor, gradient, previous, drawn, allowance),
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
    tilt = probe.weight * (probe.inputs - u)
    if probe.region is not None:
        tilt += (lower > input_box[0]) * problem.split(solution.lower_multipliers)[1]
        tilt -= (upper < input_box[1]) * problem.split(solution.upper_multipliers)[1]
    profit = probe.cost(u) - solution.value + jnp.sum(tilt * (u - previous))
    return Target(u, x, profit, costate, previous, tilt), solution
