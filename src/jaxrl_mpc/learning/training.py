"""Training on the simulated plant."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.episode import EpisodeSums
from jaxrl_mpc.learning.learner import LearnerState
from jaxrl_mpc.learning.parallel import run_parallel
from jaxrl_mpc.learning.presets import Optimizers, make_learner, start_learner
from jaxrl_mpc.learning.progress import Progress, probe_program
from jaxrl_mpc.learning.records import EpisodeRecord, named_parameters
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.checks import check_case
from jaxrl_mpc.process.scenarios import random_scenario

_SCENARIO_STREAM, _NOISE_STREAM = 1, 2


class LearningWarning(UserWarning):
    """Learning does not seem to be working."""


class TrainingState(NamedTuple):
    """All that a run needs to go on: NumPy arrays with one row per controller and seed."""

    learners: LearnerState
    progress: Progress
    settled: Bool[np.ndarray, " learners"]


def training_scenario(case: Case, steps: int, label: tuple[int, int, int]) -> np.ndarray:
    """The disturbances for a seed, episode and parallel index, and one row beyond the last step."""
    return random_scenario(case, steps + 1, [*label, _SCENARIO_STREAM])


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _row(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf[index]), tree)


class Trainer:
    """Trains each controller for each seed, an episode at a time.

    Random numbers follow from the seed and the episode alone, so a run that goes on from a saved
    state, or on other devices, sees the same ones.
    """

    def __init__(
        self,
        case: Case,
        settings: TrainingSettings,
        controllers: Sequence[str] = ("rto-rlmpc",),
        *,
        optimizers: Optimizers | None = None,
        policy: Policy | None = None,
    ) -> None:
        check_case(case)
        _ = case.truth  # Fails now if there is no plant to train on.
        self.case, self.settings, self._policy = case, settings, policy
        self.members = [(name, seed) for name in controllers for seed in settings.seed_values]
        self._learner = make_learner(case, settings, optimizers)

    def start(self) -> TrainingState:
        starts = {
            name: start_learner(self._learner, self.settings, name, self._policy)
            for name in dict(self.members)
        }
        return TrainingState(
            _stacked([starts[name] for name, _ in self.members]),
            _stacked([Progress.start(self.case)] * len(self.members)),
            np.zeros(len(self.members), bool),
        )

    def _active(self, state: TrainingState) -> Bool[np.ndarray, " learners"]:
        return ~state.settled & (np.asarray(state.learners.episode) < self.settings.episodes)

    def finished(self, state: TrainingState) -> bool:
        return not self._active(state).any()

    def advance(self, state: TrainingState) -> tuple[TrainingState, list[EpisodeRecord]]:
        """Run one episode for every learner that has not finished."""
        settings, active = self.settings, self._active(state)
        labels = [
            [(seed, int(episode), parallel) for parallel in range(settings.parallel_episodes)]
            for (_, seed), episode in zip(
                self.members, np.asarray(state.learners.episode), strict=True
            )
        ]
        scenarios = [
            [training_scenario(self.case, settings.steps, label) for label in row] for row in labels
        ]
        seeds = [
            [np.random.SeedSequence([*label, _NOISE_STREAM]).generate_state(2) for label in row]
            for row in labels
        ]
        given = (active, np.array(scenarios), np.array(seeds), settings.batching)
        probe_program(self.case).prepare(_row(state.learners.policy, 0))
        learners, sums = run_parallel(self._learner, state.learners, *given)

        records, settled = [], state.settled.copy()
        progress = [_row(state.progress, index) for index in range(len(self.members))]
        for index in np.flatnonzero(active).tolist():
            learner, totals = _row(learners, index), _row(sums, index)
            record = self._record(self.members[index], learner, totals)
            progress[index] = progress[index].after_episode(
                self._learner, learner.policy, record, int(totals.lost_steps)
            )
            if settings.early_stopping:
                settled[index] = progress[index].settled(self._learner, int(totals.steps))
            records.append(record)
        return TrainingState(learners, _stacked(progress), settled), records

    def _record(
        self, member: tuple[str, int], learner: LearnerState, sums: EpisodeSums
    ) -> EpisodeRecord:
        valid, simulated = int(sums.valid_steps), int(sums.steps - sums.lost_steps)
        mean = float(sums.td_error) / valid if valid else np.nan
        square = float(sums.squared_td_error) / valid if valid else np.nan
        if not simulated:
            raise ValueError(
                f"{self.case.name}: the plant could not be simulated in episode {learner.episode}; "
                "check its equations over the ranges of the inputs and disturbances"
            )
        return EpisodeRecord(
            controller=member[0],
            seed=member[1],
            episode=int(learner.episode),
            profit=float(sums.profit) / simulated,
            td_mean=mean,
            td_spread=float(np.sqrt(np.maximum(square - mean**2, 0))),
            solves=int(sums.counts.solves),
            failed_solves=int(sums.counts.failures),
            cold_retries=int(sums.counts.retries),
            iterations=int(sums.counts.iterations),
            skipped_updates=int(sums.steps) - valid,
            max_input_violation=float(sums.input_violation),
            max_limit_violation=float(sums.limit_violation),
            parameters=named_parameters(self.case, learner.policy),
        )

    def policies(self, state: TrainingState) -> dict[str, list[Policy]]:
        """Each controller's policies, in the order of the seeds."""
        found: dict[str, list[Policy]] = {}
        for index, (name, _) in enumerate(self.members):
            found.setdefault(name, []).append(_row(state.learners.policy, index))
        return found

    def warnings(self, state: TrainingState) -> list[str]:
        return [
            f"{name}, seed {seed}: {message}"
            for index, (name, seed) in enumerate(self.members)
            for message in _row(state.progress, index).warnings(self.case)
        ]


@dataclass(frozen=True)
class Training:
    """The learned policies in the order of the seeds, and every episode's figures."""

    policies: list[Policy]
    history: list[EpisodeRecord]

    @property
    def policy(self) -> Policy:
        """The first seed's policy."""
        return self.policies[0]


def train(
    case: Case,
    settings: TrainingSettings | None = None,
    *,
    controller: str = "rto-rlmpc",
    optimizers: Optimizers | None = None,
    policy: Policy | None = None,
    on_episode: Callable[[EpisodeRecord], None] | None = None,
) -> Training:
    """Train on the case's simulated plant, from `policy` if one is given.

    `optimizers` maps a parameter group to an Optax optimizer or schedule. A `LearningWarning`
    says when learning does not seem to work.
    """
    settings = settings or TrainingSettings()
    trainer = Trainer(case, settings, [controller], optimizers=optimizers, policy=policy)
    state, history = trainer.start(), []
    while not trainer.finished(state):
        state, records = trainer.advance(state)
        history += records
        if on_episode is not None:
            for record in records:
                on_episode(record)
    for message in trainer.warnings(state):
        warnings.warn(message, LearningWarning, stacklevel=2)
    return Training(trainer.policies(state)[controller], history)
