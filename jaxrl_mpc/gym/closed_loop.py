"""A controller in closed loop with an environment, and what a real plant would show of it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrl_mpc.control.limit_bias import LimitBias
from jaxrl_mpc.control.loop import Agent, LoopState, SolveCounts, with_forecast
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.evaluation.running import Trajectory
from jaxrl_mpc.gym.plant import EnvPlant
from jaxrl_mpc.learning.denoising import Denoised
from jaxrl_mpc.learning.online import OnlineLearner, compiled_loop
from jaxrl_mpc.process.forecasts import as_forecast, mean_ahead
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.xla.packing import pack


class Sample(NamedTuple):
    """`transition` is what `OnlineLearner.record` takes, and `counts` are this sample's alone."""

    policy: Policy
    transition: tuple[LoopState, Any, Any, LoopState, Any]
    counts: SolveCounts
    shutdown: bool


def closed_loop(
    plant: EnvPlant, agent: Agent, driver: Policy | OnlineLearner, seed: int | None
) -> Iterator[Sample]:
    """Without end: a plant that has ended is reset. A learner explores, and a policy does not."""
    steps, model, zero = compiled_loop(agent), agent.model, SolveCounts.zero()
    learner = driver if isinstance(driver, OnlineLearner) else None

    def policy() -> Policy:
        return driver if isinstance(driver, Policy) else driver.policy

    while True:
        (_, d, ahead), ended, seed = plant.reset(seed), False, None
        loop = steps.start(policy(), model.start_inputs, d)
        bias, y = LimitBias.none(model, policy()), np.full(len(model.outputs), np.nan)
        if learner:
            learner.interrupt()
            learner.limit_bias = bias.total
        while not ended:
            loop = with_forecast(loop, as_forecast(model, ahead, policy().horizon))
            loop = loop._replace(counts=zero)
            before = learner.decide(loop, d, True) if learner else steps.decide(driver, loop, d)
            if learner and learner.corrects_limits:
                bias = steps.adapt(
                    False, pack(policy()), pack(before), pack((bias, y, True, d))
                ).tree
                learner.limit_bias = bias.total
            u, (y, next_d, ahead), shutdown, truncated = plant.step(jax.device_get(before.action))
            loop = steps.observe(policy(), before, u, d, y)
            yield Sample(policy(), (before, d, y, loop, next_d), loop.counts, shutdown)
            d, ended = next_d, shutdown or truncated


class Meter:
    """Turns samples into rows of a `Trajectory`, with measurements in place of the truth."""

    def __init__(self, model: Model) -> None:
        self._measure = _measuring(model)
        self._memory = Denoised.start(model), jnp.full(len(model.outputs), jnp.nan)

    def __call__(self, sample: Sample) -> Trajectory:
        self._memory, row = self._measure(self._memory, sample.policy, *sample.transition[:4])
        return jax.device_get(row)


@functools.lru_cache(maxsize=16)
def _measuring(model: Model) -> Callable[..., Any]:
    def measure(
        memory: Any, policy: Policy, before: LoopState, d: Array, y: Array, after: LoopState
    ) -> Any:
        (limits, last), x, u, target = memory, after.estimate.state, after.last_input, after.target
        d, readings = after.disturbances(model, d), after.readings(y)
        aim = Predictor(model, policy, mean_ahead(model, d, before.forecast))
        aimed = aim.readings(target.state, target.inputs)
        # A missing reading keeps its last value. Before the first, the prediction stands in.
        last = jnp.where(jnp.isnan(last), aim.readings(x[: len(model.states)], u), last)
        readings = jnp.where(jnp.isfinite(readings), readings, last)
        limits, rows = limits.updated(model, model.soft_limits.rows(x, readings))
        broken = jnp.maximum(rows, 0.0)
        row: Any = (
            *(d, u, readings, y, target.inputs, aimed),
            model.profit(readings, model.inputs_before(x, u), d),
            model.input_limits.violation(u, before.last_input),
            *(jnp.max(broken, initial=0.0), broken, target.profit),
        )
        return (limits, readings), Trajectory(*row)

    return jax.jit(measure)
