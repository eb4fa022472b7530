"""A fixed policy as an agent on the closed loop of `rl`, and the trajectory that it records."""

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
    """The signals of a run. Row k holds the inputs during sample k, and the outputs at its end.

    Attributes:
        disturbances: The scenario's disturbances.
        inputs: The commanded inputs.
        outputs: The plant's outputs, without noise.
        measured: The outputs with noise and dead time. A lab value is NaN unless it is new.
        target_inputs: The RTO's inputs.
        target_outputs: The outputs that the RTO predicts for its inputs.
        profit: The plant's true profit.
        input_violation: The largest violation of the input limits, move limits and shared limits.
        limit_violation: The largest violation of the soft limits.
        limit_violations: The violation of each of the plant's soft limits.
        target_profit: The profit that the RTO predicts.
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
    """The controller's current state, its state just after the last decision, and that sample."""

    loop: LoopState
    decided: LoopState
    sample: Upcoming


class PolicyRunner(Agent):
    """An agent that runs a fixed policy. Its learner is the policy itself."""

    code: control.Agent = eqx.field(static=True)

    def start(self, learner: Any, observation: Observation, last: Any) -> Controller:
        """Continue from `last`, which here is a `LoopState`."""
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
        signal = LearningSignal(None, ended, cost, jnp.zeros((), int))
        return controller._replace(loop=after), signal

    def parameters(self, learner: Any) -> Policy:
        return learner

    def clock(self, now: Upcoming) -> Clock | None:
        """Return the clock for the exploration, or None if the controller does not explore."""
        return None


class TrueStateRunner(PolicyRunner):
    """A runner that replaces its estimate with the true state if `knows_state` is true."""

    knows_state: Bool[Array, ""]

    def act(
        self, learner: Any, controller: Any, observation: Observation, key: Any
    ) -> tuple[Inputs, Controller]:
        loop, true = controller.loop, observation.true_state
        if true is not None and true.size == loop.estimate.state.size:
            state = jnp.where(self.knows_state, true, loop.estimate.state)
            loop = loop._replace(estimate=loop.estimate._replace(state=state))
        return super().act(learner, controller._replace(loop=loop), observation, key)


class _WithTrueState(CaseEnvironment):
    """A plant whose observations include its true state."""

    def observation(self, state: Any) -> Observation:
        true = true_estimate(self.case, state.sample.state, state.observation.upcoming.disturbance)
        return state.observation._replace(true_state=true)


def run_segment(
    case: Case,
    agent: PolicyRunner,
    learner: Any,
    start: tuple[States, LoopState],
    rows: Upcoming,
    noise: Float[Array, "steps draws"],
    steps: Int[Array, ""] | int,
) -> tuple[Any, tuple[States, LoopState], tuple[Trajectory, SolveCounts]]:
    """Run the first `steps` of `rows`, from the plant's and the controller's state in `start`.

    Returns the learner, the two final states, and each sample's signals and cumulative counts.
    """

    def record(learner: Any, run: Any, *_: Any) -> tuple[Trajectory, SolveCounts]:
        (loop, decided, now), sample, model = run.controller, run.state.sample, agent.code.model
        d = mean_ahead(model, decided.disturbances(case, now.disturbance), decided.forecast)
        predictor, target = Predictor(model, agent.parameters(learner), d), loop.target
        row: dict[str, Any] = {
            "disturbances": now.disturbance,
            "inputs": loop.last_input,
            "outputs": sample.outputs,
            "measured": sample.measured,
            "target_inputs": target.inputs,
            "target_outputs": predictor.readings(target.state, target.inputs),
            "profit": sample.profit,
            "input_violation": case.input_limits.violation(loop.last_input, decided.last_input),
            "limit_violation": jnp.max(sample.limit_violations, initial=0.0),
            "limit_violations": sample.limit_violations,
            "target_profit": target.profit,
        }
        return Trajectory(**row), loop.counts

    env = (_WithTrueState if isinstance(agent, TrueStateRunner) else CaseEnvironment)(case)
    state, draws = env.start_at(start[0], rows, noise)
    given = Run(state, agent.start(learner, state.observation, start[1])), (None, draws)
    run, draws = jax.tree.map(lambda x: jnp.asarray(x)[None], given)
    learner, *results = run_samples(agent, env, learner, run, draws, record, steps, alone)
    run, records = jax.tree.map(lambda x: x[0], results)
    return learner, (run.state.sample.state, run.controller.loop), records
