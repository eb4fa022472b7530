"""One sample as the controller saw it, and the values and derivatives that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrl_mpc.control.enmpc import solve_enmpc
from jaxrl_mpc.control.loop import Agent, LoopState, NextPlan, SolveCounts, planning_while_learning
from jaxrl_mpc.control.policy import Parameters, Policy
from jaxrl_mpc.control.rto import Target, solve_rto
from jaxrl_mpc.process.forecasts import mean_ahead
from jaxrl_mpc.process.model import Disturbances, Inputs, Model, Outputs, States
from jaxrl_mpc.solver import ControlSolution, SolverOptions, select

_ROUNDING = 100.0  # by which a solution may miss its tolerance when it is tested again


def _without_iterations(options: SolverOptions) -> SolverOptions:
    return replace(options, max_iterations=0, tolerance=_ROUNDING * options.tolerance)


@dataclass(frozen=True)
class Situation:
    """A controller at the start of a sample. It holds nothing that a real plant would hide.

    Attributes:
        policy: The policy in force.
        disturbance: `d` during the sample, with estimates for what is not measured.
        agent: The controller's code, for the methods here.
        before: The controller's state once it has decided, likewise.
    """

    agent: Agent
    policy: Policy
    before: LoopState
    disturbance: Disturbances

    @property
    def model(self) -> Model:
        """The case without its plant."""
        return self.agent.model

    @property
    def state(self) -> States:
        """The estimate at the start of the sample."""
        return self.before.estimate.state

    def target(self, theta: Parameters) -> Target:
        """The RTO's target, to be differentiated at `theta = policy.parameters`. NaN on failure."""
        target, solution = solve_rto(
            self.model,
            replace(self.policy, parameters=theta),
            mean_ahead(self.model, self.disturbance, self.before.forecast),
            input_bounds=self.before.input_bounds,
            probe=self.before.probe,
            warm_start=self.before.rto_warm_start,
            options=_without_iterations(self.agent.target_options),
        )
        return jax.tree.map(lambda leaf: jnp.where(solution.success, 1.0, jnp.nan) * leaf, target)


class Bellman(NamedTuple):
    """Both sides of the Bellman equation. After a failed solve they are NaN.

    Attributes:
        action_value: Q(s, a), a cost.
        next_value: V(s').
        gradient: `gradient(a, b)` is that of a·Q + b·V with respect to θ, the path through the
            RTO's target included.
        by_target: ∂Q/∂u*.
        counts: Of the two solves.
        next_plan: The plan behind V(s'), for the field of that name in a rule's experience.
    """

    action_value: Float[Array, ""]
    next_value: Float[Array, ""]
    gradient: Callable[[ArrayLike, ArrayLike], Parameters]
    by_target: Inputs
    counts: SolveCounts
    next_plan: NextPlan | None = None


@dataclass(frozen=True)
class Transition(Situation):
    """One sample: a `Situation`, and what came of it.

    Attributes:
        measured: The outputs at the end of the sample; NaN where one is missing.
        next_disturbance: `d` during the next sample.
        after: The controller's state once it has seen the measurement.
        retargeted: Whether the RTO was solved for this very sample. If not, the target counts
            as given.
    """

    measured: Outputs
    after: LoopState
    next_disturbance: Disturbances
    retargeted: bool = True

    @property
    def planned(self) -> Inputs:
        """What the policy chose: π(s)."""
        return self.before.plan[0]

    @property
    def action(self) -> Inputs:
        """What was applied, exploration included."""
        return self.after.last_input

    @property
    def next_state(self) -> States:
        """The estimate at the end of the sample."""
        return self.after.estimate.state

    @property
    def solved(self) -> Bool[Array, ""]:
        """Whether RTO and ENMPC succeeded."""
        return self.before.plan_ok & (self.before.target_ok | (not self.retargeted))

    @property
    def outputs(self) -> Outputs:
        """As measured, with predictions in place of readings that come late or rarely."""
        return self.after.outputs(self.measured)

    @property
    def profit(self) -> Float[Array, ""]:
        """As measured."""
        acting = self.model.inputs_before(self.next_state, self.action)
        return self.model.profit(self.outputs, acting, self.disturbance)

    @property
    def cost(self) -> Float[Array, ""]:
        """The penalty of the broken limits, minus the measured profit."""
        rows = self.model.soft_limits.rows(self.next_state, self.outputs)
        penalty = jnp.sum(self.policy.limit_penalty * jnp.maximum(rows, 0))
        return penalty - self.profit

    def target_of(self, theta: Parameters) -> Target:
        """`target(theta)` if the RTO was solved for this sample, and else the target in force."""
        return self.target(theta) if self.retargeted else self.before.target

    def plan_after(
        self, theta: Parameters, target: Target, state: States, d: Disturbances | None = None
    ) -> ControlSolution:
        """The plan for `theta` and `target`, had this sample ended in `state`. Its value is V.

        It is for the disturbances `d`, which by default are this sample's.
        """
        before = self.before
        return solve_enmpc(
            self.model,
            replace(self.policy, parameters=theta),
            state,
            self.action,
            self.disturbance if d is None else d,
            target,
            input_bounds=before.input_bounds,
            forecast=before.forecast,
            first_is_past=None if before.forecast is None else True,
            warm_start=before.enmpc_warm_start,
            options=self.agent.value_options,
        )

    def _next_plan(self, plans: ControlSolution, d: Disturbances) -> NextPlan | None:
        """From `plans`, the last of which is V(s') at `d`. With a forecast it ends too early."""
        if self.before.forecast is not None:
            return None
        return NextPlan.of(jax.tree.map(lambda leaf: leaf[-1], plans), d, self.before.target)

    def bellman(self, next_disturbance: Disturbances | None = None) -> Bellman:
        """Solve for Q(s, a) and V(s').

        V(s') is taken at `next_disturbance`. By default that is this sample's `d`, since the
        controller assumes that it holds. With a forecast both plans end at the same time, or they
        would differ by the prices of a sample.
        """
        before, policy, d = self.before, self.policy, self.disturbance
        next_d = d if next_disturbance is None else next_disturbance

        def value(theta: Parameters, target: Target, is_q: Array) -> tuple[Array, Any]:
            state, last_input, disturbance = select(
                is_q, (self.state, before.last_input, d), (self.next_state, self.action, next_d)
            )
            plan = solve_enmpc(
                self.model,
                replace(policy, parameters=theta),
                state,
                last_input,
                disturbance,
                target,
                self.action,
                use_action=is_q,
                input_bounds=before.input_bounds,
                forecast=before.forecast,
                first_is_past=None if before.forecast is None else ~is_q,
                warm_start=before.enmpc_warm_start,
                options=self.agent.value_options,
            )
            # Remove the exploration term from Q's first stage, since the measured cost lacks it.
            tilt = 0.0 if target.tilt is None else target.tilt
            earned = jnp.sum(tilt * (self.action - target.previous_inputs))
            unpaid = target.pull(self.model, self.action) - earned
            return plan.value - is_q * policy.coupled * unpaid, plan

        target, pull_back = jax.vjp(self.target_of, policy.parameters)
        # As trips of one loop, both solves share their compiled code.
        (values, plans), partials = jax.lax.map(
            lambda is_q: jax.value_and_grad(value, (0, 1), True)(policy.parameters, target, is_q),
            jnp.array([True, False]),
        )

        def gradient(of_action: ArrayLike, of_next: ArrayLike) -> Parameters:
            direct, by_target = jax.tree.map(lambda x: of_action * x[0] + of_next * x[1], partials)
            return jax.tree.map(jnp.add, direct, *pull_back(by_target))

        values = jnp.where(plans.success, values, jnp.nan)
        counts = SolveCounts.zero().adding(plans)
        return Bellman(
            values[0],
            values[1],
            gradient,
            partials[1].inputs[0],
            counts,
            self._next_plan(plans, next_d),
        )

    def policy_jacobian(self) -> Parameters:
        """∂π(s)/∂θ through the KKT systems of both layers. Each group has a first axis of inputs.

        It is NaN after a failed solve.
        """

        def planned(theta: Parameters) -> Inputs:
            policy = replace(self.policy, parameters=theta)
            policy, bounds, _ = planning_while_learning(
                self.model, policy, self.before, self.disturbance
            )
            plan = solve_enmpc(
                self.model,
                policy,
                self.state,
                self.before.last_input,
                self.disturbance,
                self.target_of(theta),
                input_bounds=bounds,
                forecast=self.before.forecast,
                warm_start=self.before.enmpc_warm_start,
                options=_without_iterations(self.agent.options or SolverOptions()),
            )
            return plan.inputs[0]

        return jax.jacrev(planned)(self.policy.parameters)
