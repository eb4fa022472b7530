"""Training on the simulated plant."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.estimators.estimator import Estimator
from jaxrl_mpc.control.exploration import Exploration
from jaxrl_mpc.control.policy import Policy, reduced
from jaxrl_mpc.learning.episode import Ending, EpisodeInputs, EpisodeSums, Outcome
from jaxrl_mpc.learning.parallel import run_parallel
from jaxrl_mpc.learning.plant import checked_values
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.learning.progress import Progress, stuck_parameters
from jaxrl_mpc.learning.reasons import explain_choices
from jaxrl_mpc.learning.records import EpisodeRecord, named_parameters
from jaxrl_mpc.learning.rules.optimizers import Optimizers
from jaxrl_mpc.learning.rules.rule import Learner, Rule
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.process.analysis.checks import check_case
from jaxrl_mpc.process.analysis.sharing import equivalent_case
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.process.integration.simulation import true_values
from jaxrl_mpc.process.model_parameters import ModelValues
from jaxrl_mpc.process.scenarios import training_scenario
from jaxrl_mpc.process.sensors import reading_lag
from jaxrl_mpc.solver import SolverOptions
from jaxrl_mpc.xla.batching import stacked
from jaxrl_mpc.xla.devices import for_batch

if TYPE_CHECKING:
    import pandas

_NOISE_STREAM, _PLANT_STREAM = 2, 6
_VALIDATION_LAGS = 20
_SLOW_RULES_EPISODES = 50  # that a rule is taken to need if it does not say
_VALIDATION = 2**31  # in place of an episode's number
_LEAST_VALIDATION, _VALIDATION_REACH = 300, 15.0  # samples, and time constants


class LearningWarning(UserWarning):
    """Learning does not seem to be working, or has not paid."""


class TrainingState(NamedTuple):
    """All that a run needs to go on: NumPy arrays with one row per controller and seed."""

    learners: Learner
    endings: Ending
    progress: Progress
    settled: Bool[np.ndarray, " learners"]


class Variant(NamedTuple):
    """What the learners of one name have in common. `plant` holds true parameters."""

    setup: TrainingSetup
    controller: str
    plant: ModelValues


def _row(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf[index]), tree)


class Trainer:
    """Trains each controller for each seed, an episode at a time.

    Random numbers follow from the seed and the episode alone, so a run that goes on from a saved
    state, or on other devices, sees the same ones. `plant` holds true parameters in place of the
    case's, and the other keywords are those of `TrainingSetup.of`.
    """

    def __init__(
        self,
        case: Case,
        settings: TrainingSettings | None,
        controllers: Sequence[str] = ("rto-rlmpc",),
        plant: Mapping[str, PyTree] | None = None,
        **parts: Any,
    ) -> None:
        check_case(case)
        _ = case.truth  # Fails now if there is no plant to train on.
        self._given_case, self.case = case, equivalent_case(case)
        self.setup = setup = TrainingSetup.of(self.case, settings, **parts)
        self.settings, self.algorithm = setup.settings, setup.algorithm
        values = checked_values(case, plant)
        self._set_variants({name: Variant(setup, name, values) for name in controllers})

    def _set_variants(self, variants: Mapping[str, Variant]) -> None:
        """Set up a learner for each variant and seed. Only their numbers differ, so they batch."""
        case, self._variants = self.case, variants
        self.members = [(name, seed) for name in variants for seed in self.settings.seed_values]
        starts = {
            name: variant.setup.start(variant.controller) for name, variant in variants.items()
        }
        self._untrained = stacked([starts[name] for name, _ in self.members])
        self._code, _ = variants[self.members[0][0]].setup.algorithm.split()
        numbers = [tuple(variants[name].setup.algorithm.split()[1]) for name, _ in self.members]
        self._numbers = stacked(
            [stacked([of_member] * self.settings.parallel_episodes) for of_member in numbers]
        )
        self.first_policy = starts[self.members[-1][0]].policy
        ending = Ending.none(case, self.algorithm.agent, self.first_policy)
        self._replays: list[tuple[Float[np.ndarray, " learners"], Ending]] = []
        self._fresh = stacked(
            [stacked([ending] * self.settings.parallel_episodes)] * len(self.members)
        )

    def choices(self) -> list[str]:
        return explain_choices(self.case, self.settings, self.first_policy)

    def start(self) -> TrainingState:
        count, policies = len(self.members), self._untrained.policy
        progress = stacked([Progress.start(self.case, _row(policies, i)) for i in range(count)])
        return TrainingState(self._untrained, self._fresh, progress, np.zeros(count, bool))

    def active(self, state: TrainingState) -> Bool[np.ndarray, " learners"]:
        going = ~state.settled & (state.progress.halted == 0)
        return going & (np.asarray(state.learners.episode) < self.settings.episodes)

    def finished(self, state: TrainingState) -> bool:
        return not self.active(state).any()

    def _run(
        self,
        learners: Learner,
        active: Any,
        episodes: Any,
        starts: Ending,
        learning: bool,
        steps: int,
        only_compile: bool = False,
        seeds: Sequence[int] | None = None,
    ) -> Outcome:
        """The disturbances and the noise follow from the `seeds`, by default the learners' own."""
        settings, continues = self.settings, self.algorithm.rule.tuned
        labels = [
            [(seed, int(episode), parallel) for parallel in range(settings.parallel_episodes)]
            for seed, episode in zip(
                seeds or [seed for _, seed in self.members],
                np.broadcast_to(episodes, len(active)),
                strict=True,
            )
        ]
        scenarios = [
            [training_scenario(self.case, settings.steps, label, continues) for label in row]
            for row in labels
        ]
        noises = [
            [np.random.SeedSequence([*label, _NOISE_STREAM]).generate_state(2) for label in row]
            for row in labels
        ]
        plants = stacked(
            [
                stacked([self._true_values(name, label) for label in row])
                for (name, _), row in zip(self.members, labels, strict=True)
            ]
        )
        starts = starts if continues else self._fresh
        episode_inputs: Any = np.array(scenarios), np.array(noises), starts, plants, self._numbers
        return run_parallel(
            *(self.case, self._code, learners, active, EpisodeInputs(*episode_inputs)),
            learning=learning,
            steps=steps,
            batching=settings.batching,
            only_compile=only_compile,
        )

    def _true_values(self, name: str, label: tuple[int, int, int]) -> ModelValues:
        """A random plant is drawn anew for each episode, and validated at its mean."""
        key = None
        if label[1] != _VALIDATION and self.case.plant and callable(self.case.plant.parameters):
            seed: Any = np.random.SeedSequence([*label, _PLANT_STREAM]).generate_state(2)
            key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return true_values(self._given_case, key) | self._variants[name].plant

    def prepare(self) -> None:
        """Begin to compile the episode on another core."""
        idle = np.zeros(len(self.members), bool)
        self._run(self._untrained, idle, 0, self._fresh, False, 0, only_compile=True)

    def _validated(
        self, learners: Learner, active: Any, progress: Progress
    ) -> Float[np.ndarray, " learners"]:
        """Each policy's reward from the plant's start. All meet the same disturbances and noise."""
        wanted = max(
            _LEAST_VALIDATION, round(_VALIDATION_REACH * design_of(self.case).time_constant)
        )
        # Late readings credit a move with what the plant showed before it, for a while.
        steps = min(wanted + _VALIDATION_LAGS * reading_lag(self.case), self.settings.steps)
        seeds = np.where(progress.validates_alone, [seed for _, seed in self.members], 0).tolist()
        given = learners, active, _VALIDATION, self._fresh, False, steps
        return _reward(self._run(*given, seeds=seeds)[1])

    def advance(self, state: TrainingState) -> tuple[TrainingState, list[EpisodeRecord]]:
        """Run one episode for every learner that has not finished, and validate its policy."""
        active, rule, before = self.active(state), self.algorithm.rule, state.progress
        if (unvalidated := active & np.isnan(before.start_reward)).any():
            reward = np.where(
                unvalidated,
                self._validated(self._untrained, unvalidated, before),
                before.start_reward,
            )
            before = before._replace(
                start_reward=reward, best_reward=np.fmax(before.best_reward, reward)
            )
        given = state.learners, active, state.learners.episode, state.endings
        learners, sums, endings = self._run(*given, True, self.settings.steps)
        measured, rewards = _reward(sums), self._validated(learners, active, before)

        records, settled = [], state.settled.copy()
        progress = [_row(before, index) for index in range(len(self.members))]
        for index in np.flatnonzero(active).tolist():
            learner, totals = _row(learners, index), _row(sums, index)
            record = self._record(index, learner, totals, measured[index], rewards[index])
            progress[index] = progress[index].after_episode(learner.policy, record, totals)
            done = rule.settled(learner)
            # `rlmpc` is trained only for comparison. The rule's stopping test may wait for a fit
            # that a model without modifiers never reaches.
            if self.members[index][0] == "rlmpc" and self.settings.keep_best:
                patience = (rule._usual_episodes or _SLOW_RULES_EPISODES) // 5
                given = _row(before, index), record.episode, patience
                done = done or progress[index].has_stopped_rising(*given)
            settled[index] = self.settings.early_stopping and done
            records.append(record)
        return TrainingState(learners, endings, stacked(progress), settled), records

    def without_learning(self, state: TrainingState) -> Float[np.ndarray, "learners episodes"]:
        """The measured reward that the untrained policies would have had in each episode.

        What it has run for an earlier state of the same training, it does not run again.
        """
        done, replays = np.asarray(state.learners.episode), self._replays
        for episode in range(len(replays), done.max()):
            starts = replays[-1][1] if replays else self._fresh
            given = self._untrained, episode < done, episode, starts, False, self.settings.steps
            _, sums, endings = self._run(*given)
            replays.append((np.where(episode < done, _reward(sums), np.nan), endings))
        return np.transpose([reward for reward, _ in replays[: done.max()]])

    def _record(
        self, index: int, learner: Learner, sums: EpisodeSums, measured: float, reward: float
    ) -> EpisodeRecord:
        (controller, seed), seen = self.members[index], int(sums.td_steps)
        simulated = int(sums.steps - sums.lost_steps)
        mean = float(sums.td_error) / seen if seen else np.nan
        square = float(sums.squared_td_error) / seen if seen else np.nan
        if not simulated:
            raise ValueError(
                f"{self.case.name}: the plant could not be simulated in episode {learner.episode}; "
                "check its equations over the ranges of the inputs and disturbances"
            )
        limits = self.case.truth.soft_limits.names
        return EpisodeRecord(
            controller=controller,
            seed=seed,
            episode=int(learner.episode),
            profit=float(sums.profit) / simulated,
            td_mean=mean,
            td_spread=float(np.sqrt(np.maximum(square - mean**2, 0))),
            solves=int(sums.counts.solves),
            failed_solves=int(sums.counts.failures),
            cold_retries=int(sums.counts.retries),
            iterations=int(sums.counts.iterations),
            skipped_updates=int(sums.steps - sums.valid_steps),
            max_input_violation=float(sums.input_violation),
            max_limit_violation=float(np.max(sums.limit_violations, initial=0.0)),
            parameters=named_parameters(self.case, learner.policy),
            measured_worth=float(measured),
            policy_worth=float(reward),
            violation=dict(zip(limits, np.asarray(sums.limit_violations).tolist(), strict=True)),
            violation_samples=dict(
                zip(limits, np.asarray(sums.violation_samples).tolist(), strict=True)
            ),
        )

    def policies(self, state: TrainingState) -> dict[str, list[Policy]]:
        """Each controller's resulting policies, in the order of the seeds.

        A given start that none has beaten keeps the estimator that it was learned with.
        """
        stack = state.progress.kept if self.settings.keep_best else state.learners.policy
        found: dict[str, list[Policy]] = {}
        for index, (name, _) in enumerate(self.members):
            policy, start = self.setup.result(reduced(_row(stack, index))), self.setup.policy
            unbeaten = self.settings.keep_best and not state.progress.kept_episode[index]
            if unbeaten and start and start.origin:
                policy = replace(policy, origin=start.origin)
            found.setdefault(name, []).append(policy)
        return found

    def verdicts(self, state: TrainingState) -> list[str]:
        """For the learners that have not beaten their start."""
        return self._by_member(
            state, lambda progress, _: [progress.verdict(bool(self.settings.keep_best))]
        )

    def warnings(self, state: TrainingState) -> list[str]:
        def found(progress: Progress, last: Learner) -> list[str]:
            keeps = self.settings.keep_best and progress.kept_episode > 0
            result = last._replace(policy=progress.kept) if keeps else last
            stuck = stuck_parameters(self.case, self.algorithm.rule, result)
            return progress.warnings(self.case, last.policy, stuck)

        return self._by_member(state, found)

    def _by_member(self, state: TrainingState, messages: Callable[..., list[Any]]) -> list[str]:
        return [
            f"{name}, seed {seed}: {message}"
            for index, (name, seed) in reversed(list(enumerate(self.members)))
            for message in messages(_row(state.progress, index), _row(state.learners, index))
            if message
        ]


def _reward(sums: EpisodeSums) -> Float[np.ndarray, " learners"]:
    """Per sample. A run that wrecks the simulation is worse than any other."""
    reward = np.asarray(sums.reward) / np.maximum(sums.steps, 1)
    return np.where(np.isfinite(reward), reward, -np.inf)


@dataclass(frozen=True)
class Training:
    """What `train` returns.

    Attributes:
        policies: One for each seed, in their order.
        history: The figures of every episode.
        settings: As they applied, with what was taken from the model.
        choices: What was taken from the model and why, a line each.
    """

    policies: list[Policy]
    history: list[EpisodeRecord]
    settings: TrainingSettings = field(default_factory=TrainingSettings)
    choices: list[str] = field(default_factory=list)

    @property
    def policy(self) -> Policy:
        """The first seed's policy."""
        return self.policies[0]

    def to_frame(self) -> "pandas.DataFrame":
        """The history, with the columns of a run's `episodes.csv`."""
        import pandas  # A training itself does without it.

        return pandas.DataFrame([record.row() for record in self.history])


def train(
    case: Case,
    settings: TrainingSettings | None = None,
    *,
    rule: Rule | None = None,
    estimator: Estimator | None = None,
    exploration: Exploration | None = None,
    solver_options: SolverOptions | None = None,
    controller: str = "rto-rlmpc",
    optimizers: Optimizers | None = None,
    policy: Policy | None = None,
    plant: Mapping[str, PyTree] | None = None,
    on_episode: Callable[[EpisodeRecord], None] | None = None,
) -> Training:
    """Train on the case's simulated plant.

    After each episode the policy is validated without exploration, by measurements alone.
    The result is the best policy seen, which may be the one that training started from.

    Args:
        case: The process, with its plant.
        settings: How to train.
        rule: The update rule, in place of the one that the settings name.
        estimator: In place of the EKF, or of the one that `policy` was learned with.
        exploration: In place of the rule's own scheme.
        solver_options: For every solve of RTO and ENMPC, and through its sensitivity for all
            their derivatives.
        controller: "rto-rlmpc", or "rlmpc" for one with no target and no modifiers.
        optimizers: By group or parameter, an Optax optimizer or schedule for a built-in rule.
        policy: Where to start; by default `tuned_policy(case)`.
        plant: True parameters by name, in place of those of the case's plant.
        on_episode: Gets each episode's record as soon as it is known.

    Warns:
        LearningWarning: If learning does not seem to work, has not paid, or has broken a limit.
    """
    parts = {"policy": policy, "rule": rule, "estimator": estimator, "exploration": exploration}
    parts |= {"solver_options": solver_options, "optimizers": optimizers}
    with for_batch(settings.seeds * settings.parallel_episodes if settings else 1):
        return run_to_end(Trainer(case, settings, [controller], plant, **parts), on_episode)


def run_to_end(
    trainer: Trainer, on_episode: Callable[[EpisodeRecord], None] | None = None
) -> Training:
    """For a trainer of one controller. Warnings point at its caller's caller."""
    state, history = trainer.start(), []
    while not trainer.finished(state):
        state, records = trainer.advance(state)
        history += records
        if on_episode is not None:
            for record in records:
                on_episode(record)
    for message in trainer.verdicts(state) + trainer.warnings(state):
        warnings.warn(message, LearningWarning, stacklevel=3)
    (policies,) = trainer.policies(state).values()
    return Training(policies, history, trainer.settings, trainer.choices())
