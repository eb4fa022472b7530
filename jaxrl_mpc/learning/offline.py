"""Learning from recorded transitions, with any rule and without a simulator."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.loop import LoopState, decide, observe, start_loop, with_forecast
from jaxrl_mpc.control.policy import Policy, uncertainty_of
from jaxrl_mpc.learning.algorithm import Algorithm
from jaxrl_mpc.learning.online import compiled_algorithm
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.learning.rules.optimizers import Optimizers
from jaxrl_mpc.learning.rules.rule import Learner, Rule
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.forecasts import forecasts_along
from jaxrl_mpc.process.sensors import first_reports
from jaxrl_mpc.process.unmeasured import with_starts
from jaxrl_mpc.rl.agent import LearningSignal
from jaxrl_mpc.solver import SolverOptions, select
from jaxrl_mpc.xla.devices import on_cpu
from jaxrl_mpc.xla.eager import quick_jit

PASSES = 12


class Recording(Protocol):
    """A log with one row per sample. NaN marks a missing value.

    A row's outputs were measured just before its inputs were applied.
    """

    @property
    def time(self) -> Float[np.ndarray, " rows"]: ...
    @property
    def inputs(self) -> Float[np.ndarray, "rows inputs"]: ...
    @property
    def disturbances(self) -> Float[np.ndarray, "rows disturbances"]: ...
    @property
    def outputs(self) -> Float[np.ndarray, "rows outputs"]: ...


class _Rows(NamedTuple):
    action: Float[np.ndarray, "steps inputs"]
    disturbance: Float[np.ndarray, "steps disturbances"]
    measured: Float[np.ndarray, "steps outputs"]
    next_disturbance: Float[np.ndarray, "steps disturbances"]
    is_data: Bool[np.ndarray, " steps"]
    forecast: Float[np.ndarray, "steps horizon-1 forecasts"] | None = None


@dataclass(frozen=True)
class Learned:
    """The result of `learn` and `train_on_env`.

    Attributes:
        policy: The learned policy. From logs, it is the policy after the last pass. Under the
            default rule, it then keeps a margin from its limits that grows with the model's misfit.
        td_spreads: The TD error's standard deviation in each pass or episode.
    """

    policy: Policy
    td_spreads: list[float]


def _stretches(case: Case, log: Recording) -> Iterator[_Rows]:
    """Yields the runs of consecutive rows whose inputs and disturbances are all known."""
    if not np.allclose(np.diff(log.time), case.sample_time, rtol=1e-3):
        raise ValueError(f"the log's rows are not {case.sample_time:g} s apart: resample it first")
    d, outputs = with_starts(case, log.disturbances), first_reports(case, log.outputs)
    known = np.flatnonzero(np.isfinite(np.hstack([log.inputs, d])).all(axis=1))
    for rows in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        if len(rows) > 1:
            now, following = rows[:-1], rows[1:]
            yield _Rows(
                log.inputs[now], d[now], outputs[following], d[following], np.ones(len(now), bool)
            )


@functools.lru_cache(maxsize=16)
def _compiled(algorithm: Algorithm) -> tuple[Callable[..., Any], Callable[..., Any]]:
    agent = algorithm.agent

    def begin(learner: Learner, u: Array, d: Array) -> tuple[LoopState, Any]:
        return algorithm.begin(learner, start_loop(agent, learner.policy, u, d), d)

    def replay(
        learner: Learner, carry: tuple[LoopState, Any], rows: _Rows
    ) -> tuple[Any, LearningSignal]:
        def step(carry: tuple[LoopState, Any], row: Any) -> tuple[Any, LearningSignal]:
            (loop, trace), d, policy = carry, row.disturbance, learner.policy
            loop = with_forecast(loop, row.forecast)
            before = decide(agent, policy, loop, d, retarget=algorithm.rule.retargets)
            after = observe(agent, policy, before, row.action, d, row.measured)
            given = before, d, row.measured, after, row.next_disturbance
            (signal, _, _), trace = algorithm.collect(learner, trace, *given)
            return select(row.is_data, (after, trace), carry), signal._replace(
                valid=signal.valid & row.is_data
            )

        return jax.lax.scan(step, carry, rows)

    return quick_jit(begin), quick_jit(replay)


def _pass(
    algorithm: Algorithm, learner: Learner, stretches: Sequence[_Rows], update: bool
) -> tuple[Learner, Float[np.ndarray, " transitions"], float]:
    """Replays all logs once. Returns the learner, the TD errors and the model's RMS misfit."""
    (begin, replay), rule, usable = _compiled(algorithm), algorithm.rule, False
    batch, td_errors, misfits = rule.batch, [], []
    for rows in stretches:
        # The disturbances that the log holds later serve as the forecast.
        logged = np.vstack([rows.disturbance, rows.next_disturbance[-1]])
        forecasts = forecasts_along(algorithm.agent.model, logged, learner.policy.horizon)
        rows = rows._replace(forecast=None if forecasts is None else forecasts[:-1])
        carry = begin(learner, rows.action[0], rows.disturbance[0])
        for first in range(0, len(rows.is_data), batch):
            index = first + np.arange(batch)
            chunk = jax.tree.map(lambda x, i=index: x[np.minimum(i, len(x) - 1)], rows)
            carry, signals = replay(
                learner, carry, chunk._replace(is_data=index < len(rows.is_data))
            )
            if update:
                learner = compiled_algorithm(algorithm).update(learner, signals)
            misfits.append(rule._misfit(algorithm.agent.model, learner))
            valid, errors = np.asarray(signals.valid), np.asarray(signals.td_error)
            usable |= valid.any()
            td_errors.append(errors[valid & np.isfinite(errors)])
    if not usable:
        raise ValueError(
            "the logs hold no usable transition: two rows in a row need every input and "
            "disturbance, and the outputs that profit and limits depend on"
        )
    return learner, np.concatenate(td_errors), float(np.sqrt(np.mean(np.square(misfits))))


def _for_replay(setup: TrainingSetup) -> TrainingSetup:
    rule, frozen = setup.algorithm.rule._for_replay()
    settings = setup.settings.model_copy(update={"frozen": (*setup.settings.frozen, *frozen)})
    return replace(setup, algorithm=replace(setup.algorithm, rule=rule), settings=settings)


@on_cpu
def learn(
    case: Case,
    logs: Sequence[Recording],
    settings: TrainingSettings | None = None,
    *,
    rule: Rule | None = None,
    estimator: Estimator | None = None,
    solver_options: SolverOptions | None = None,
    optimizers: Optimizers | None = None,
    policy: Policy | None = None,
    on_episode: Callable[[float], None] | None = None,
) -> Learned:
    """Learns a policy from logs alone, with no simulator.

    Args:
        case: The process. It needs no plant.
        logs: Logs at the case's sample time. A row that lacks an input or a disturbance splits a
            log in two.
        settings: The settings. `episodes` is the number of passes over all logs, by default 12.
        rule: As for `train`.
        estimator: As for `train`.
        solver_options: As for `train`.
        optimizers: As for `train`.
        policy: The policy to start from. The default is `tuned_policy(case)`.
        on_episode: A function that is called after each pass with the TD error's standard
            deviation.
    """
    settings = settings or TrainingSettings()
    passes = settings.episodes if "episodes" in settings.model_fields_set else PASSES
    stretches = [rows for log in logs for rows in _stretches(case, log)]
    setup = TrainingSetup.of(
        case,
        settings,
        rule=rule,
        estimator=estimator,
        solver_options=solver_options,
        optimizers=optimizers,
        policy=policy,
    )
    setup = _for_replay(setup)
    algorithm, learner, spreads, misfit = setup.algorithm, setup.start(), [], 0.0
    for _ in range(passes):
        learner, errors, misfit = _pass(algorithm, learner, stretches, update=True)
        learner = compiled_algorithm(algorithm).end_episode(learner)
        spreads.append(float(errors.std()) if errors.size else np.nan)
        if on_episode is not None:
            on_episode(spreads[-1])
    policy = learner.policy
    if misfit > uncertainty_of(policy):
        policy = policy.with_tuning(uncertainty=np.array(min(misfit, 1.0)))
    return Learned(setup.result(jax.device_get(policy)), spreads)


def td_errors(
    case: Case, log: Recording, policy: Policy | None = None
) -> Float[np.ndarray, " transitions"]:
    """Returns the default rule's TD errors along a log for a fixed policy, in the profit's unit.

    Args:
        case: The process. It needs no plant.
        log: A log at the case's sample time. Transitions that lack a value are left out.
        policy: The policy to score. The default is the untrained one.
    """
    stretches = list(_stretches(case, log))
    setup = _for_replay(TrainingSetup.of(case, policy=policy))
    return _pass(setup.algorithm, setup.start(), stretches, update=False)[1]
