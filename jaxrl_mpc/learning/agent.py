"""A case's controller and its rule as an agent of `rl`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxrl_mpc.control.adaptation import adapted, checked
from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.estimators.estimator import Estimate
from jaxrl_mpc.control.exploration import Clock
from jaxrl_mpc.control.loop import (
    LoopState,
    NextPlan,
    SolveCounts,
    decide,
    observe,
    start_loop,
    with_forecast,
)
from jaxrl_mpc.control.observer import realigned
from jaxrl_mpc.control.origin import Origin
from jaxrl_mpc.control.policy import Policy, bare, for_users
from jaxrl_mpc.learning.algorithm import Algorithm
from jaxrl_mpc.learning.denoising import Denoised
from jaxrl_mpc.learning.plant import Observation
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.process.model import Disturbances, Inputs
from jaxrl_mpc.rl.agent import Agent, LearningSignal
from jaxrl_mpc.solver import select


class Controller(NamedTuple):
    """The agent's state within an episode.

    The last four fields describe the sample that has just been decided or observed.
    """

    loop: LoopState
    trace: PyTree[Array]
    limits: Denoised
    disturbance: Disturbances
    counts: SolveCounts
    reward: Float[Array, ""]
    """The measured profit, less the price of the measured violations."""
    input_violation: Float[Array, ""]


class CaseAgent(Agent):
    """An agent that learns from the measurements, and never sees the environment's cost.

    `code` and `numbers` are the two parts from `Algorithm.split`. If `learning` is false, the
    policy runs unchanged.
    """

    code: Algorithm = eqx.field(static=True)
    numbers: list[Array]
    learning: Bool[Array, ""] | bool = True
    learnable: PyTree[Array] = None
    origin: Origin | None = eqx.field(static=True, default=None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "batch", self.code.rule.batch)

    @property
    def algorithm(self) -> Algorithm:
        return self.code.with_numbers(self.numbers)

    def check(self, theta: Policy) -> None:
        checked(self.code.agent.model, theta)

    def init(self, theta: Policy) -> Learner:
        model = self.code.agent.model
        learner = Learner(bare(adapted(model, theta)), self.learnable, None, jnp.zeros((), int))
        learner = self.algorithm.rule.start(model, learner)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), learner)

    def parameters(self, learner: Learner) -> Policy:
        return for_users(self.code.agent.model, learner.policy, self.origin)

    def start(self, learner: Learner, observation: Observation, last: Any) -> Controller:
        ending = last and (last.loop.estimate, last.loop.last_input)
        return self.resume(learner, observation, ending)

    def resume(
        self, learner: Learner, observation: Observation, ending: tuple[Estimate, Inputs] | None
    ) -> Controller:
        """Starts an episode from the estimate and the inputs in which the last one ended."""
        algorithm, d = self.algorithm, observation.upcoming.disturbance
        model, zero = algorithm.agent.model, jnp.zeros(())
        loop = start_loop(algorithm.agent, learner.policy, jnp.asarray(model.start_inputs), d)
        if ending is not None:
            estimate, u = select(observation.continues, ending, (loop.estimate, loop.last_input))
            loop = loop._replace(estimate=estimate, last_input=u)
        loop, trace = algorithm.begin(learner, loop, d, self.learning)
        loop = algorithm.with_limit_bias(learner, loop, self.learning)
        loop = loop._replace(next_plan=NextPlan.none(loop, d))
        return Controller(loop, trace, Denoised.start(model), d, loop.counts, zero, zero)

    def act(
        self, learner: Learner, controller: Any, observation: Observation, key: Any
    ) -> tuple[Inputs, Controller]:
        algorithm, (step, d, forecast, noise) = self.algorithm, observation.upcoming
        key = jax.random.fold_in(jax.random.wrap_key_data(observation.seed, impl="threefry2x32"), 1)
        clock = Clock(learner.episode, step, key, noise, jnp.asarray(self.learning))
        loop = with_forecast(controller.loop._replace(counts=SolveCounts.zero()), forecast)
        loop = decide(algorithm.agent, learner.policy, loop, d, clock, algorithm.rule.retargets)
        return loop.action, controller._replace(loop=loop, disturbance=d)

    def observe(
        self, learner: Learner, controller: Any, cost: Array, observation: Observation, ended: Array
    ) -> tuple[Controller, LearningSignal]:
        algorithm, before, d = self.algorithm, controller.loop, controller.disturbance
        model, y = algorithm.agent.model, observation.measured
        after = observe(algorithm.agent, learner.policy, before, before.action, d, y)
        next_d = observation.upcoming.disturbance
        given = learner, controller.trace, before, d, y, after, next_d
        collect = jax.jit(algorithm.collect)
        nothing = jax.tree.map(jnp.zeros_like, collect.eval_shape(*given))
        collected, trace = self._if_learning(lambda: collect(*given), nothing)

        x, u, readings = after.estimate.state, after.last_input, after.readings(y)
        limits, rows = controller.limits.updated(model, model.soft_limits.rows(x, readings))
        reward = model.profit(readings, model.inputs_before(x, u), after.disturbances(model, d))
        reward -= jnp.sum(design_of(model).validation_price * jnp.maximum(rows, 0))
        counts = jax.tree.map(jnp.add, after.counts, collected.counts)
        plan = collected.next_plan or NextPlan.none(after, d)
        if after.limit_bias is not None:
            changed = jnp.any(after.limit_bias.total != before.limit_bias.total)
            plan = select(changed, plan.outdated(), plan)
        after = after._replace(next_plan=plan)
        input_violation = model.input_limits.violation(u, before.last_input)
        signal = collected.signal._replace(failed_solves=counts.failures)
        return Controller(
            after, trace, limits, d, counts, jnp.asarray(reward, float), input_violation
        ), signal

    def fast_step(self, learner: Learner, signals: LearningSignal) -> Learner:
        return self._if_learning(lambda: self.algorithm.update(learner, signals), learner)

    def slow_step(self, learner: Learner) -> Learner:
        return self.algorithm.end_episode(learner)

    def carry_over(self, old: Learner, new: Learner, controller: Any) -> Controller:
        loop = controller.loop
        given = old, new, loop.estimate, loop.last_input, controller.disturbance
        estimate = self._if_learning(lambda: self.realigned(*given), loop.estimate)
        loop = loop._replace(estimate=estimate, next_plan=loop.next_plan.outdated())
        return controller._replace(loop=loop)

    def realigned(
        self, old: Learner, new: Learner, estimate: Estimate, u: Inputs, d: Disturbances
    ) -> Estimate:
        """Returns the estimate, moved so that a step of θ leaves the predicted readings alone."""
        if not self.code.rule.tuned:
            return estimate
        model = self.code.agent.model
        return estimate._replace(
            state=realigned(model, old.policy, new.policy, estimate.state, u, d)
        )

    def _if_learning(self, function: Any, otherwise: Any) -> Any:
        if self.learning is True:
            return function()
        return jax.lax.cond(self.learning, function, lambda: otherwise)
