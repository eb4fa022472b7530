"""The two sides of the Bellman equation, with their gradients."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.ekf import Correction
from jaxrl_mpc.control.enmpc import solve_enmpc
from jaxrl_mpc.control.loop import LoopState
from jaxrl_mpc.control.policy import Parameters, Policy
from jaxrl_mpc.control.rto import Target
from jaxrl_mpc.process.case import Case, Disturbances, Outputs


class Transition(NamedTuple):
    """One sample as the controller saw it. The action is `after.last_input`."""

    before: LoopState
    disturbance: Disturbances
    measured: Outputs
    after: LoopState
    correction: Correction
    next_disturbance: Disturbances


class BellmanTerms(NamedTuple):
    """Q(s, a) and V(s') along the first axis of `values` and of both gradients."""

    values: Float[Array, "2"]
    by_parameters: Parameters
    by_target: Target
    solved: Bool[Array, ""]
    action_warm_start: Any
    after: LoopState


def bellman_terms(
    case: Case,
    policy: Policy,
    transition: Transition,
    next_disturbance: Disturbances,
    action_warm_start: Any,
) -> BellmanTerms:
    """Solve for Q(s, a) and V(s'). The gradients are partial: they hold the target fixed."""
    before, after = transition.before, transition.after

    def value(theta: Parameters, target: Target, given: tuple[Any, ...]) -> tuple[Array, Any]:
        state, last_input, d, use_action, warm_start = given
        plan = solve_enmpc(
            case,
            replace(policy, parameters=theta),
            state,
            last_input,
            d,
            target,
            after.last_input,
            use_action=use_action,
            warm_start=warm_start,
        )
        return plan.value, plan

    def solve(given: tuple[Any, ...]) -> Any:
        (found, plan), gradients = jax.value_and_grad(value, argnums=(0, 1), has_aux=True)(
            policy.parameters, before.target, given
        )
        return found, gradients, plan

    # One loop over both problems compiles the solver once.
    both = jax.tree.map(
        lambda *pair: jnp.stack(pair),
        (before.estimate.state, before.last_input, transition.disturbance, True, action_warm_start),
        (after.estimate.state, after.last_input, next_disturbance, False, before.enmpc_warm_start),
    )
    values, (by_parameters, by_target), plans = jax.lax.map(solve, both)
    action_warm, state_warm = (jax.tree.map(lambda x, i=i: x[i], plans.warm_start) for i in (0, 1))
    after = after._replace(enmpc_warm_start=state_warm, counts=after.counts.adding(plans))
    return BellmanTerms(
        values, by_parameters, by_target, jnp.all(plans.success), action_warm, after
    )
