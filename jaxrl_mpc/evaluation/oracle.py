"""The controller that knows the plant, and the check that it reaches the plant's optimum."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize_scalar

from jaxrl_mpc.control.design import Design, design_for, policy_from
from jaxrl_mpc.control.estimators.estimator import NoEstimator
from jaxrl_mpc.control.horizon import horizon_for
from jaxrl_mpc.control.loop import Agent
from jaxrl_mpc.control.policy import Policy, as_arrays
from jaxrl_mpc.evaluation.rollout import Evaluation, Rollout, last_quarter
from jaxrl_mpc.process.analysis.scales import measure_scales
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.xla.devices import on_cpu

_TUNING_SEED = 2**31  # larger than any seed that a user can give
_DRAWS = 2**16
_SHORTFALL = 0.005  # of the steady optimum
_SHORTFALL_RANGE = (1e-3, 1e-2)  # of the profit's spread
_LEAST_CHECK, _CHECK_REACH = 120, 15.0  # samples, and time constants


def credited(run: Evaluation, prices: Float[np.ndarray, " limits"]) -> Float[np.ndarray, " steps"]:
    """Return each sample's profit minus the price of its limit violations."""
    return run.trajectory.profit - run.trajectory.limit_violations @ prices


@dataclass(frozen=True, eq=False)
class Oracle:
    """An ENMPC that knows the plant's equations and true state, and is tuned for that plant."""

    case: Case
    agent: Agent
    design: Design

    def policy(self, horizon: int) -> Policy:
        least = horizon_for(self.case, self.design.horizon, self.design.time_constant).samples
        policy = policy_from(self.agent.model, self.design, max(horizon, least))
        policy = policy.with_parameters(model=self.case.oracle.model_parameters.start)
        zeros = np.zeros(len(self.agent.model.soft_limits))
        return as_arrays(policy.with_tuning(back_off=zeros, uncertainty=np.zeros(())))

    @on_cpu
    def backed_off(self, rollout: Rollout, policy: Policy) -> Policy:
        """Adapt the policy to the case's process noise, if there is any.

        The model gets the noise's mean, and the limits get the best constant back-off. That is
        tuned on other random draws than those of any comparison.
        """
        if (noise := self.case.process_noise) is None:
            return policy
        keys = jax.random.split(jax.random.key(0), _DRAWS)
        mean = np.mean(jax.vmap(lambda key: jnp.asarray(noise(key)))(keys), axis=0)
        modifier = np.array(policy.parameters.state_modifier)
        modifier[: mean.size, 0] = mean
        policy = as_arrays(policy.with_parameters(state_modifier=modifier))
        # Use the second half of the run only, since the plant may start outside a limit.
        violations = rollout(policy, _TUNING_SEED, True).trajectory.limit_violations
        reach = violations[len(violations) // 2 :].max(axis=0)
        if reach.shape != (len(self.agent.model.soft_limits),) or not reach.any():
            return policy

        def at(share: float) -> Policy:
            return as_arrays(policy.with_tuning(back_off=share * reach))

        def loss(share: float) -> float:
            return -credited(rollout(at(share), _TUNING_SEED, True), self.design.limit_price).mean()

        best: Any = minimize_scalar(loss, bounds=(0, 1.2), options={"xatol": 0.02})
        return at(best.x)

    @on_cpu
    def shortfall(
        self, rollout: Rollout, policy: Policy, run: Evaluation
    ) -> tuple[float, float] | None:
        """Return the oracle's settled profit and the steady-state optimum, if the first is less.

        If the disturbances vary in the second half of the scenario, the check makes an extra run
        that holds their last values.
        """
        if self.case.process_noise is not None:
            return None  # No controller holds such a plant at its steady optimum.
        scenario = rollout.scenario
        if np.ptp(scenario[len(scenario) // 2 :], axis=0).any():
            steps = max(_LEAST_CHECK, round(_CHECK_REACH * self.design.time_constant))
            steps += round(2 * self.case.input_limits.travel_time)
            run = rollout(policy, 0, True, np.tile(scenario[-1], (steps, 1)))
        settled = last_quarter(credited(run, self.design.limit_price)).mean()
        best = run.trajectory.target_profit[-1]
        limits = np.multiply(_SHORTFALL_RANGE, measure_scales(self.agent.model).profit)
        # A loss that measurement noise explains does not count as a shortfall.
        noise = self.design.limit_multiplier @ self.design.limit_scatter
        noise += (
            3 * last_quarter(run.trajectory.profit).std() / np.sqrt(len(run.trajectory.profit) / 4)
        )
        allowed = np.clip(_SHORTFALL * abs(best), *limits) + noise
        return (float(settled), float(best)) if settled < best - allowed else None


@functools.lru_cache(maxsize=32)
@on_cpu
def oracle_of(case: Case) -> Oracle:
    # If the model can match the plant exactly, the oracle shares the other controllers' code.
    agent = (
        Agent(case.model) if case.model_can_be_exact else Agent(case.oracle.model, NoEstimator())
    )
    return Oracle(case, agent, design_for(agent.model, case.oracle.model_parameters.start, 0.0))
