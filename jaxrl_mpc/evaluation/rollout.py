"""A controller in closed loop on the simulated plant, without exploration."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrl_mpc.control.adaptation import checked
from jaxrl_mpc.control.estimators.choice import estimator_for
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.loop import Agent, LoopState, SolveCounts, foreseeing, start_loop, step
from jaxrl_mpc.control.policy import Policy, bare
from jaxrl_mpc.control.prediction import Predictor
from jaxrl_mpc.control.rto import occasional
from jaxrl_mpc.process.analysis.digest import case_digest
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import forecasts_along, mean_ahead
from jaxrl_mpc.process.integration.simulation import (
    PlantSample,
    noise_size,
    sample_plant,
    settle_plant,
    true_estimate,
)
from jaxrl_mpc.process.model import Disturbances, Inputs, Outputs, States
from jaxrl_mpc.process.scenarios import evaluation_scenario
from jaxrl_mpc.solver import SolverOptions
from jaxrl_mpc.xla.programs import CompiledProgram

Scenario = Float[ArrayLike, "steps disturbances"]

_NOISE_STREAM = 3  # Training draws from others.
_STRETCH = 40  # steps
_LITTLE_WORK = 15_000  # steps times states², which run in less time than optimizing would take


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


def simulate_step(
    case: Case,
    agent: Agent,
    policy: Policy,
    carry: tuple[States, LoopState],
    d: Disturbances,
    noise: Array,
    clock: Any = None,
) -> tuple[tuple[States, LoopState], Trajectory]:
    """The closed-loop step on the simulated plant, and its row of the trajectory."""

    def plant(u: Inputs) -> tuple[Outputs, PlantSample]:
        sample = sample_plant(case, carry[0], u, d, noise)
        return sample.measured, sample

    decided, loop, sample = step(agent, policy, carry[1], d, plant, clock)
    u, target, broken = loop.last_input, loop.target, sample.limit_violations
    violation = case.input_limits.violation(u, carry[1].last_input)
    aimed_at = mean_ahead(agent.model, decided.disturbances(case, d), carry[1].forecast)
    aim = Predictor(agent.model, policy, aimed_at).readings(target.state, target.inputs)
    row: Any = (
        *(d, u, sample.outputs, sample.measured, target.inputs, aim, sample.profit),
        *(violation, jnp.max(broken, initial=0.0), broken, target.profit),
    )
    return (sample.state, loop), Trajectory(*row)


@dataclass(frozen=True)
class Evaluation:
    """One run. Profits are the plant's true ones, per sample, and violations in each signal's unit.

    Attributes:
        profit: Over the whole scenario.
        settled_profit: Over its last quarter.
        max_input_violation: Of the input limits, move limits and shared limits.
        max_limit_violation: Of the soft limits.
        settled_limit_violation: The same over the last quarter.
        solves: Of RTO and ENMPC, and of an estimator that optimizes.
        failed_solves: Among them.
        cold_retries: Warm starts that failed and were tried again cold.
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
def _programs(case: Case, agent: Agent, short: bool) -> tuple[CompiledProgram, CompiledProgram]:
    """One program starts the loop, and one runs a stretch. The loop passes between them flat."""
    if short:
        agent = replace(agent, options=occasional(agent.options))

    def informed(
        carry: tuple[States, LoopState], d: Array, knows: Array
    ) -> tuple[States, LoopState]:
        plant, loop = carry
        true_state = true_estimate(case, plant, d)
        if true_state.size != loop.estimate.state.size:
            return carry
        state = jnp.where(knows, true_state, loop.estimate.state)
        return plant, loop._replace(estimate=loop.estimate._replace(state=state))

    @jax.jit
    def start(policy: Policy, d: Array) -> tuple[States, LoopState]:
        u = jnp.asarray(case.start_inputs)
        return settle_plant(case, u, d), start_loop(agent, policy, u, d)

    def run(
        policy: Policy, flat: list[Array], scenario: Array, noise: Array, knows: Array, ahead: Any
    ) -> Any:
        def one(carry: Any, given: tuple[Array, Array, Any]) -> tuple[Any, Any]:
            (plant, loop), (d, draws, forecast) = informed(carry, given[0], knows), given
            carry = plant, foreseeing(loop, forecast)
            carry, row = simulate_step(case, agent, policy, carry, d, draws)
            return carry, (row, carry[1].counts)

        carry = jax.tree.structure(start.eval_shape(policy, scenario[0])).unflatten(flat)
        return jax.tree.leaves(jax.lax.scan(one, carry, (scenario, noise, ahead)))

    def identity(name: str) -> Any:
        return lambda: (name, case_digest(case), vars(agent) | {"model": agent.model is case.model})

    return (
        CompiledProgram(
            lambda *given: jax.tree.leaves(start(*given)),
            identity("start"),
            name="a start",
            little_work=True,
        ),
        CompiledProgram(run, identity("stretch"), name="a closed loop", little_work=short),
    )


@dataclass(frozen=True)
class Rollout:
    """An agent on a scenario, in stretches of one length, so that scenarios share compiled code."""

    case: Case
    agent: Agent
    scenario: Float[np.ndarray, "steps disturbances"]

    @property
    def _compiled(self) -> tuple[CompiledProgram, CompiledProgram]:
        work = len(self.scenario) * max(len(self.case.states), 6) ** 2
        return _programs(self.case, self.agent, work <= _LITTLE_WORK)

    def prepare(self, policy: Policy) -> None:
        """Begin to compile on another core."""
        (start, run), d = self._compiled, np.zeros((_STRETCH, len(self.case.disturbances)))
        noise = evaluation_noise(self.case, _STRETCH, 0)
        ahead = forecasts_along(self.agent.model, d, policy.horizon)
        run.prepare(policy, start.prepare(policy, d[0]), d, noise, False, ahead)

    def __call__(
        self, policy: Policy, seed: int, knows_state: bool = False, scenario: Any = None
    ) -> Evaluation:
        scenario = self.scenario if scenario is None else scenario
        (start, run), steps, stretches = self._compiled, len(scenario), []
        carry, noise = start(policy, scenario[0]), evaluation_noise(self.case, steps, seed)
        forecasts = forecasts_along(self.agent.model, scenario, policy.horizon)
        for first in range(0, steps, _STRETCH):
            rows = np.minimum(first + np.arange(_STRETCH), steps - 1)
            ahead = None if forecasts is None else forecasts[rows]
            results = run(policy, carry, scenario[rows], noise[rows], knows_state, ahead)
            carry = results[: len(carry)]
            stretches.append(results[len(carry) :])
        columns = [np.concatenate(parts)[:steps] for parts in zip(*stretches, strict=True)]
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


def evaluate(
    case: Case,
    policy: Policy,
    scenario: Scenario | None = None,
    *,
    seed: int = 0,
    estimator: Estimator | None = None,
    solver_options: SolverOptions | None = None,
) -> Evaluation:
    """Run a policy on the simulated plant, from its rest under the inputs' start.

    Args:
        case: The process, with its plant.
        policy: It neither explores nor learns.
        scenario: The disturbances, one row per sample; by default the case's.
        seed: Of the noise.
        estimator: In place of the one that the policy was learned with.
        solver_options: For every solve.
    """
    policy = checked(case, policy)
    agent = Agent(case.model, estimator_for(policy, estimator), options=solver_options)
    return Rollout(case, agent, evaluation_scenario(case, scenario))(bare(policy), seed)
