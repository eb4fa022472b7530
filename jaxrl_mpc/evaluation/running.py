"""A controller that does not train, on the closed loop of `rl`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.control import loop as control
from jaxrl_mpc.control.exploration import Clock
from jaxrl_mpc.control.loop import LoopState, SolveCounts
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.learning.plant import CaseEnvironment, Observation, Upcoming
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import mean_ahead
from jaxrl_mpc.process.integration.simulation import true_estimate
from jaxrl_mpc.process.model import Inputs, States
from jaxrl_mpc.rl.agent import Agent, LearningSignal
from jaxrl_mpc.rl.loop import Run, alone, run_samples


class Trajectory(NamedTuple):
    """Row k holds what applied during sample k, and the outputs and profit at its end.

    Attributes:
        disturbances: As in the scenario.
        inputs: As commanded.
        outputs: The plant's, without noise.
        measured: With noise and dead time. A lab value is NaN unless it has just come in.
        target_inputs: The RTO's.
        target_outputs: What the RTO expects under them.
        profit: The plant's true profit.
        input_violation: The largest of the input limits, move limits and shared limits.
        limit_violation: The largest of the soft limits.
        limit_violations: That of each soft limit of the plant.
        target_profit: What the RTO expects.
    """

    disturbances: Float[np.ndarray, "steps disturbances"]
    inputs: Float[np.ndarray, "steps inputs"]
    outputs: Float[np.ndarray, "steps outputs"]
    measured: Float[np.ndarray, "steps outputs"]
    target_inputs: Float[np.ndarray, "steps inputs"]
    target_outputs: Float[np.ndarray, "steps outputs"]
    profit: Float[np.ndarray, " steps"]
    input_violation: Float[np.ndarray, " steps"]
    limit_violation: Float[np.ndarray, " steps"]
    limit_violations: Float[np.ndarray, "steps limits"]
    target_profit: Float[np.ndarray, " steps"]


class Controller(NamedTuple):
    """After a sample, and as it was once it had decided on that sample."""

    loop: LoopState
    decided: LoopState
    sample: Upcoming


class Runner(Agent):
    """Its learner is the policy, which stays as it is."""

    code: control.Agent = eqx.field(static=True)

    def start(self, learner: Any, observation: Observation, last: Any) -> Controller:
        """It goes on from the `last` state of the loop."""
        return Controller(last, last, observation.upcoming)

    def act(
        self, learner: Any, controller: Any, observation: Observation, key: Any
    ) -> tuple[Inputs, Controller]:
        now, policy = observation.upcoming, self.parameters(learner)
        loop = control.with_forecast(controller.loop, now.forecast)
        decided = control.decide(self.code, policy, loop, now.disturbance, self.clock(now))
        return decided.action, Controller(loop, decided, now)

    def observe(
        self, learner: Any, controller: Any, cost: Array, observation: Observation, ended: Array
    ) -> tuple[Controller, LearningSignal]:
        decided, d = controller.decided, controller.sample.disturbance
        given = decided, decided.action, d, observation.measured
        after = control.observe(self.code, self.parameters(learner), *given)
        nothing = LearningSignal(None, ended, cost, jnp.zeros((), int))
        return controller._replace(loop=after), nothing

    def parameters(self, learner: Any) -> Policy:
        return learner

    def clock(self, now: Upcoming) -> Clock | None:
        """With one, the controller explores."""
        return None


class Informed(Runner):
    """If it `knows`, as the oracle does, it takes the plant's true state for its estimate."""

    knows: Bool[Array, ""]

    def act(
        self, learner: Any, controller: Any, observation: Observation, key: Any
    ) -> tuple[Inputs, Controller]:
        loop, true = controller.loop, observation.true_state
        if true is not None and true.size == loop.estimate.state.size:
            state = jnp.where(self.knows, true, loop.estimate.state)
            loop = loop._replace(estimate=loop.estimate._replace(state=state))
        return super().act(learner, controller._replace(loop=loop), observation, key)


class _Revealing(CaseEnvironment):
    def observation(self, state: Any) -> Observation:
        true = true_estimate(self.case, state.sample.state, state.observation.upcoming.disturbance)
        return state.observation._replace(true_state=true)


def run_stretch(
    case: Case,
    agent: Runner,
    learner: Any,
    start: tuple[States, LoopState],
    rows: Upcoming,
    noise: Float[Array, "steps draws"],
    steps: Int[Array, ""] | int,
) -> tuple[Any, tuple[States, LoopState], tuple[Trajectory, SolveCounts]]:
    """So many `steps` of these `rows`, from a state of the plant and of the controller."""

    def record(learner: Any, run: Any, *_: Any) -> tuple[Trajectory, SolveCounts]:
        (loop, decided, now), sample, model = run.controller, run.state.sample, agent.code.model
        u, target, broken, d = (
            loop.last_input,
            loop.target,
            sample.limit_violations,
            now.disturbance,
        )
        aimed_at = mean_ahead(model, decided.disturbances(case, d), decided.forecast)
        aim = Predictor(model, agent.parameters(learner), aimed_at).readings(
            target.state, target.inputs
        )
        violation = case.input_limits.violation(u, decided.last_input)
        row: Any = (
            *(d, u, sample.outputs, sample.measured, target.inputs, aim, sample.profit),
            *(violation, jnp.max(broken, initial=0.0), broken, target.profit),
        )
        return Trajectory(*row), loop.counts

    env = (_Revealing if isinstance(agent, Informed) else CaseEnvironment)(case)
    state, draws = env.start_at(start[0], rows, noise)
    given = Run(state, agent.start(learner, state.observation, start[1])), (None, draws)
    run, draws = jax.tree.map(lambda x: jnp.asarray(x)[None], given)
    learner, *found = run_samples(agent, env, learner, run, draws, record, steps, alone)
    run, records = jax.tree.map(lambda x: x[0], found)
    return learner, (run.state.sample.state, run.controller.loop), records
