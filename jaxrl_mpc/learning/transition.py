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

_ROUNDING = 100.0  # the factor by which a solution may miss its tolerance when it is tested again


def _without_iterations(options: SolverOptions) -> SolverOptions:
    """Returns options under which a known solution is only checked and differentiated."""
    return replace(options, max_iterations=0, tolerance=_ROUNDING * options.tolerance)


@dataclass(frozen=True)
class Situation:
    """A controller at the start of a sample. It holds only what is known on a real plant too.

    Attributes:
        policy: The current policy.
        disturbance: The disturbance `d` during the sample, with estimates where it is unmeasured.
        agent: The controller's code. It is meant for the methods of this class.
        before: The controller's state after its decision. It is meant for these methods too.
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
        """Returns the RTO's target as a function to differentiate at `theta = policy.parameters`.

        It reuses the controller's solution without iterating, so it is not valid for another
        `theta`. The target is NaN if that solution does not hold.
        """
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
        action_value: Q(s, a), which is a cost.
        next_value: V(s').
        gradient: `gradient(a, b)` returns the gradient of a·Q + b·V with respect to θ. It includes
            the effect of θ through the RTO's target.
        by_target: ∂Q/∂u*.
        counts: The counts of the two solves.
        next_plan: The plan that was solved for V(s'). A rule can pass it on in the field
            `next_plan` of its experience.
    """

    action_value: Float[Array, ""]
    next_value: Float[Array, ""]
    gradient: Callable[[ArrayLike, ArrayLike], Parameters]
    by_target: Inputs
    counts: SolveCounts
    next_plan: NextPlan | None = None


@dataclass(frozen=True)
class Transition(Situation):
    """One sample: a `Situation` and its outcome.

    Attributes:
        measured: The outputs at the end of the sample, with NaN where one is missing.
        next_disturbance: The disturbance `d` during the next sample.
        after: The controller's state after it has seen the measurement.
        retargeted: Whether the RTO was solved for this sample. If not, the target is a constant in
            all derivatives.
    """

    measured: Outputs
    after: LoopState
    next_disturbance: Disturbances
    retargeted: bool = True

    @property
    def planned(self) -> Inputs:
        """The inputs π(s) that the policy chose."""
        return self.before.plan[0]

    @property
    def action(self) -> Inputs:
        """The inputs that were applied, with any exploration."""
        return self.after.last_input

    @property
    def next_state(self) -> States:
        """The estimate at the end of the sample."""
        return self.after.estimate.state

    @property
    def solved(self) -> Bool[Array, ""]:
        """Whether the RTO and the ENMPC succeeded."""
        return self.before.plan_ok & (self.before.target_ok | (not self.retargeted))

    @property
    def outputs(self) -> Outputs:
        """The measured outputs, with predictions in place of delayed or rare readings."""
        return self.after.outputs(self.measured)

    @property
    def profit(self) -> Float[Array, ""]:
        """The profit at the measured outputs."""
        acting = self.model.inputs_before(self.next_state, self.action)
        return self.model.profit(self.outputs, acting, self.disturbance)

    @property
    def cost(self) -> Float[Array, ""]:
        """The penalty of the broken limits, minus the measured profit."""
        rows = self.model.soft_limits.rows(self.next_state, self.outputs)
        penalty = jnp.sum(self.policy.limit_penalty * jnp.maximum(rows, 0))
        return penalty - self.profit

    def target_of(self, theta: Parameters) -> Target:
        """Returns `target(theta)` if the RTO was solved for this sample, else the fixed target."""
        return self.target(theta) if self.retargeted else self.before.target

    def plan_after(
        self, theta: Parameters, target: Target, state: States, d: Disturbances | None = None
    ) -> ControlSolution:
        """Returns the next plan for `theta` and `target`, as if this sample had ended in `state`.

        The plan's value is V. It is for the disturbances `d`, which by default are this sample's.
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
        """Returns the last of `plans`, which is that of V(s') at `d`, for reuse.

        With a forecast that plan is one sample too short, so the result is None.
        """
        if self.before.forecast is not None:
            return None
        return NextPlan.of(jax.tree.map(lambda leaf: leaf[-1], plans), d, self.before.target)

    def bellman(self, next_disturbance: Disturbances | None = None) -> Bellman:
        """Solves the ENMPC for Q(s, a) and V(s').

        V(s') is taken at `next_disturbance`. The default is this sample's `d`, since the controller
        assumes that `d` is held. With a forecast, both plans end at the same time. Otherwise they
        would differ by a sample at other forecast values.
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
            tilt_profit = jnp.sum(tilt * (self.action - target.previous_inputs))
            exploration_cost = target.pull(self.model, self.action) - tilt_profit
            return plan.value - is_q * policy.coupled * exploration_cost, plan

        target, pull_back = jax.vjp(self.target_of, policy.parameters)
        # The two solves are iterations of one loop, so that the ENMPC is compiled only once.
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
        """Returns ∂π(s)/∂θ, through the KKT systems of the RTO and the ENMPC.

        Each group gains a first axis for the inputs. The result is NaN after a failed solve.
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
