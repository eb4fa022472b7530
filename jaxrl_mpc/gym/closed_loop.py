"""A case's controller in closed loop with an environment, recorded from measurements alone."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrl_mpc.control.loop import Agent, LoopState, SolveCounts, with_forecast
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.evaluation.running import Trajectory
from jaxrl_mpc.gym.plant import EnvPlant
from jaxrl_mpc.learning.denoising import Denoised
from jaxrl_mpc.learning.online import OnlineLearner, compiled_loop
from jaxrl_mpc.process.forecasts import as_forecast, mean_ahead
from jaxrl_mpc.process.model import Model
from jaxrl_mpc.xla.batching import stacked


class Episode(NamedTuple):
    """The record of one episode. After a `shutdown`, its last row is the sample that caused it."""

    trajectory: Trajectory
    td_errors: Float[np.ndarray, " steps"]
    counts: SolveCounts
    valid_steps: int
    shutdown: bool


class ClosedLoop:
    """A plant under a fixed policy, or under a learner, which also explores and learns.

    Each episode continues where the last one ended. The plant is reset only at the start, with
    `seed`, and after its environment has terminated or been truncated.
    """

    def __init__(
        self, plant: EnvPlant, agent: Agent, driver: Policy | OnlineLearner, seed: int | None
    ) -> None:
        self._learner = driver if isinstance(driver, OnlineLearner) else None
        self._samples = _samples(plant, agent, driver, seed)

    def run_episode(self, steps: int) -> Episode:
        """Run `steps` samples, or fewer if the plant shuts down."""
        learner, valid_steps = self._learner, 0
        if learner:
            learner.valid_steps, learner.counts = 0, np.zeros_like(learner.counts)
        samples = []
        for sample in itertools.islice(self._samples, steps):
            samples.append(sample)
            if sample.shutdown:
                break
        rows, td_errors, counts, _ = stacked(samples)
        counts, shutdown = np.sum(counts, axis=1), samples[-1].shutdown
        if learner:
            valid_steps, counts = learner.valid_steps, counts + learner.counts
            if shutdown:
                learner.end_episode()
        return Episode(rows, td_errors, SolveCounts(*counts), valid_steps, shutdown)


class _Sample(NamedTuple):
    row: Trajectory
    td_error: float
    counts: SolveCounts
    shutdown: bool


def _samples(
    plant: EnvPlant, agent: Agent, driver: Policy | OnlineLearner, seed: int | None
) -> Iterator[_Sample]:
    """Run the closed loop without end, and yield the record of each sample."""
    steps, model, zero = compiled_loop(agent), agent.model, SolveCounts.zero()
    learner = driver if isinstance(driver, OnlineLearner) else None
    filters = Denoised.start(model), jnp.full(len(model.outputs), jnp.nan)

    def policy() -> Policy:
        return driver if isinstance(driver, Policy) else driver.policy

    while True:
        (_, d, forecast), ended, seed = plant.reset(seed), False, None
        loop = steps.start(policy(), model.start_inputs, d)
        if learner:
            learner.interrupt()
            loop = learner.with_limit_bias(loop)
        while not ended:
            loop = with_forecast(loop, as_forecast(model, forecast, policy().horizon))
            loop = loop._replace(counts=zero)
            before = learner.decide(loop, d, True) if learner else steps.decide(driver, loop, d)
            action = jax.device_get(before.action)
            u, (y, next_d, forecast), shutdown, truncated = plant.step(action)
            loop = steps.observe(policy(), before, u, d, y)
            filters, row = _row_function(model)(filters, policy(), before, d, y, loop)
            # The model does not describe a plant that is tripping, so that sample is not learned.
            td_error = np.nan
            if learner and not shutdown:
                td_error = learner.record(before, d, y, loop, next_d)
            yield _Sample(jax.device_get(row), td_error, jax.device_get(loop.counts), shutdown)
            d, ended = next_d, shutdown or truncated


@functools.lru_cache(maxsize=16)
def _row_function(model: Model) -> Callable[..., Any]:
    """Compile the function that records a sample, with measurements in place of the true values."""

    def trajectory_row(
        filters: Any, policy: Policy, before: LoopState, d: Array, y: Array, after: LoopState
    ) -> Any:
        limits, last = filters
        x, u, target = after.estimate.state, after.last_input, after.target
        d, readings = after.disturbances(model, d), after.readings(y)
        predictor = Predictor(model, policy, mean_ahead(model, d, before.forecast))
        # A missing reading keeps its last value. Until the first one, the prediction is used.
        last = jnp.where(jnp.isnan(last), predictor.readings(x[: len(model.states)], u), last)
        readings = jnp.where(jnp.isfinite(readings), readings, last)
        limits, rows = limits.updated(model, model.soft_limits.rows(x, readings))
        violations = jnp.maximum(rows, 0.0)
        row: Any = (
            *(d, u, readings, y, target.inputs, predictor.readings(target.state, target.inputs)),
            model.profit(readings, model.inputs_before(x, u), d),
            model.input_limits.violation(u, before.last_input),
            *(jnp.max(violations, initial=0.0), violations, target.profit),
        )
        return (limits, readings), Trajectory(*row)

    return jax.jit(trajectory_row)
