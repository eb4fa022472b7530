"""A controller in closed loop on the simulated plant, without exploration."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrl_mpc.control.adaptation import checked
from jaxrl_mpc.control.estimators.choice import estimator_for
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.loop import Agent, LoopState, SolveCounts, start_loop
from jaxrl_mpc.control.policy import Policy, bare
from jaxrl_mpc.control.rto import occasional
from jaxrl_mpc.evaluation.running import Trajectory, TrueStateRunner, run_segment
from jaxrl_mpc.learning.plant import Upcoming
from jaxrl_mpc.process.analysis.digest import case_digest
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import forecasts_along
from jaxrl_mpc.process.integration.simulation import (
    noise_size,
    settle_plant,
)
from jaxrl_mpc.process.model import States
from jaxrl_mpc.process.scenarios import evaluation_scenario
from jaxrl_mpc.solver import SolverOptions
from jaxrl_mpc.xla.batching import stacked
from jaxrl_mpc.xla.devices import on_cpu
from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.programs import CompiledProgram

Scenario = Float[ArrayLike, "steps disturbances"]

_NOISE_STREAM = 3  # Training uses other streams of random numbers.
_SEGMENT = 40  # the samples in one compiled call
# Up to this many steps times states², optimizing the compiled code costs more time than it saves.
_LITTLE_WORK = 15_000


@dataclass(frozen=True)
class Evaluation:
    """The result of one run. Violations are in the unit of each signal.

    Attributes:
        profit: The plant's true profit per sample, over the whole scenario.
        settled_profit: The same over the last quarter of the scenario.
        max_input_violation: The largest violation of the input, move and shared limits.
        max_limit_violation: The largest violation of the soft limits.
        settled_limit_violation: The same over the last quarter of the scenario.
        solves: The number of solves by the RTO, the ENMPC and an estimator that optimizes.
        failed_solves: How many of the solves failed.
        cold_retries: How many warm starts failed and were repeated from a cold start.
        trajectory: Every signal at every sample.
    """

    profit: float
    settled_profit: float
    max_input_violation: float
    max_limit_violation: float
    settled_limit_violation: float
    solves: int
    failed_solves: int
    cold_retries: int
    trajectory: Trajectory


@functools.lru_cache(maxsize=32)
def _programs(
    case: Case, agent: Agent, short: bool, batched: bool = False
) -> tuple[CompiledProgram, CompiledProgram]:
    """Return the programs that start the closed loop and that run one segment of it.

    They pass the state as a flat list of arrays. If `batched`, the policy, the state and the noise
    have a first axis over the members of the batch.
    """
    if short:
        agent = replace(agent, options=occasional(agent.options))

    @jax.jit
    def start(policy: Policy, d: Array) -> tuple[States, LoopState]:
        u = jnp.asarray(case.start_inputs)
        return settle_plant(case, u, d), start_loop(agent, policy, u, d)

    def run(
        policy: Policy, flat: list[Array], scenario: Array, noise: Array, knows: Array, ahead: Any
    ) -> Any:
        carry = jax.tree.structure(start.eval_shape(policy, scenario[0])).unflatten(flat)
        rows = Upcoming(jnp.arange(_SEGMENT), scenario, ahead, noise[:, :0])
        runner = TrueStateRunner(agent, knows, batch=_SEGMENT)
        return jax.tree.leaves(run_segment(case, runner, policy, carry, rows, noise, _SEGMENT)[1:])

    def identity(name: str) -> Any:
        code = vars(agent) | {"model": agent.model is case.model}
        return lambda: (name, batched, case_digest(case), code)

    starts = jax.vmap(start, (0, None)) if batched else start
    runs = jax.vmap(run, (0, 0, None, 0, None, None)) if batched else run
    return (
        CompiledProgram(
            lambda *given: jax.tree.leaves(starts(*given)),
            identity("start"),
            name="a start",
            little_work=True,
        ),
        CompiledProgram(runs, identity("stretch"), name="a closed loop", little_work=short),
    )


@dataclass(frozen=True)
class Rollout:
    """Runs an agent on a scenario, in fixed-length segments that share their compiled code."""

    case: Case
    agent: Agent
    scenario: Float[np.ndarray, "steps disturbances"]

    @property
    def _compiled(self) -> tuple[CompiledProgram, CompiledProgram]:
        work = len(self.scenario) * max(len(self.case.states), 6) ** 2
        return _programs(self.case, self.agent, work <= _LITTLE_WORK)

    def prepare(self, policy: Policy) -> None:
        """Begin to compile on another core."""
        (start, run), d = self._compiled, np.zeros((_SEGMENT, len(self.case.disturbances)))
        noise = evaluation_noise(self.case, _SEGMENT, 0)
        ahead = forecasts_along(self.agent.model, d, policy.horizon)
        run.prepare(policy, start.prepare(policy, d[0]), d, noise, False, ahead)

    def __call__(
        self, policy: Policy, seed: int, knows_state: bool = False, scenario: Any = None
    ) -> Evaluation:
        scenario = self.scenario if scenario is None else scenario
        noise = evaluation_noise(self.case, len(scenario), seed)
        return self._summary(self._columns(self._compiled, policy, scenario, noise, knows_state))

    def each(
        self, policies: Sequence[Policy], seeds: Sequence[int], knows_state: bool = False
    ) -> list[Evaluation]:
        """Run policies of the same structure, as one batch if the kernels are portable."""
        if len(policies) == 1 or not portable():
            return [self(*pair, knows_state) for pair in zip(policies, seeds, strict=True)]
        stack = stacked(policies)
        noise = np.stack([evaluation_noise(self.case, len(self.scenario), seed) for seed in seeds])
        programs = _programs(self.case, self.agent, False, True)
        columns = self._columns(programs, stack, self.scenario, noise, knows_state)
        return [self._summary(list(member)) for member in zip(*columns, strict=True)]

    def _columns(
        self, programs: tuple, policy: Policy, scenario: Any, noise: np.ndarray, knows_state: bool
    ) -> list[np.ndarray]:
        """Return the signals, then the cumulative counts. Their time axis is that of `noise`."""
        (start, run), steps, time, segments = programs, len(scenario), noise.ndim - 2, []
        carry = start(policy, scenario[0])
        forecasts = forecasts_along(self.agent.model, scenario, policy.horizon)
        for first in range(0, steps, _SEGMENT):
            rows = np.minimum(first + np.arange(_SEGMENT), steps - 1)
            ahead = None if forecasts is None else forecasts[rows]
            results = run(policy, carry, scenario[rows], noise[..., rows, :], knows_state, ahead)
            carry = results[: len(carry)]
            segments.append(results[len(carry) :])
        columns = (np.concatenate(parts, time) for parts in zip(*segments, strict=True))
        return [column.take(range(steps), time) for column in columns]

    def _summary(self, columns: list[np.ndarray]) -> Evaluation:
        signals = len(Trajectory._fields)
        counts: list[Any] = [running[-1] for running in columns[signals:]]
        return summarize(self.case, Trajectory(*columns[:signals]), SolveCounts(*counts))


def evaluation_noise(case: Case, steps: int, seed: int) -> Float[np.ndarray, "steps draws"]:
    generator = np.random.default_rng([seed, 0, 0, _NOISE_STREAM])
    return generator.standard_normal((steps, noise_size(case)))


def last_quarter(values: np.ndarray) -> np.ndarray:
    return values[3 * len(values) // 4 :]


def summarize(case: Case, trajectory: Trajectory, counts: SolveCounts) -> Evaluation:
    trajectory = jax.device_get(trajectory)
    finite = np.isfinite(trajectory.profit)
    if not finite.all():
        raise ValueError(
            f"{case.name}: the plant could not be simulated at step {np.argmin(finite)} "
            "of the scenario"
        )
    return Evaluation(
        profit=float(trajectory.profit.mean()),
        settled_profit=float(last_quarter(trajectory.profit).mean()),
        max_input_violation=float(trajectory.input_violation.max()),
        max_limit_violation=float(trajectory.limit_violation.max()),
        settled_limit_violation=float(last_quarter(trajectory.limit_violation).max()),
        solves=int(counts.solves),
        failed_solves=int(counts.failures),
        cold_retries=int(counts.retries),
        trajectory=trajectory,
    )


@on_cpu
def evaluate(
    case: Case,
    policy: Policy,
    scenario: Scenario | None = None,
    *,
    seed: int = 0,
    estimator: Estimator | None = None,
    solver_options: SolverOptions | None = None,
) -> Evaluation:
    """Run a policy on the simulated plant, starting at rest under the inputs' start values.

    Args:
        case: The process, with its plant.
        policy: The policy to run. It neither explores nor learns.
        scenario: The disturbances, one row per sample; by default the case's.
        seed: The seed of the noise.
        estimator: An estimator to use instead of the one that the policy was learned with.
        solver_options: The options for every solve.
    """
    policy = checked(case, policy)
    agent = Agent(case.model, estimator_for(policy, estimator), options=solver_options)
    return Rollout(case, agent, evaluation_scenario(case, scenario))(bare(policy), seed)
