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
from jaxrl_mpc.learning.episode import PARTS, Ending, EpisodeInputs, EpisodeSums, Outcome
from jaxrl_mpc.learning.parallel import run_parallel
from jaxrl_mpc.learning.plant import checked_values
from jaxrl_mpc.learning.presets import TrainingSetup
from jaxrl_mpc.learning.progress import Progress, stuck_parameters, ties_by_chance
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
_USUAL_EPISODES = 50  # how many a rule is taken to need if it has no `_usual_episodes`
_VALIDATION = 2**31  # the episode number from which a validation's random numbers follow
# A validation lasts at least so many samples and so many time constants, plus a number of the
# readings' lags.
_LEAST_VALIDATION, _VALIDATION_TIME_CONSTANTS, _VALIDATION_LAGS = 300, 15.0, 20


class LearningWarning(UserWarning):
    """Warns that learning does not seem to work, or has not improved the policy."""


class TrainingState(NamedTuple):
    """All that is needed to continue a run, as NumPy arrays with a row per controller and seed."""

    learners: Learner
    endings: Ending
    progress: Progress
    settled: Bool[np.ndarray, " learners"]


class Variant(NamedTuple):
    """What the learners of all seeds of one controller share. `plant` holds true parameters."""

    setup: TrainingSetup
    controller: str
    plant: ModelValues


def _row(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf[index]), tree)


class Trainer:
    """Trains each controller for each seed, one episode at a time.

    The random numbers follow from the seed and the episode alone, so a run gets the same ones if it
    is resumed from a saved state or moved to other devices. `plant` holds true parameters in place
    of the case's. The other keywords are those of `TrainingSetup.of`.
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
        """Sets up a learner for each variant and seed. They differ only in data, so they batch."""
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
        self._start_rewards = np.full((len(self.members), PARTS), np.nan)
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
        unfinished = ~state.settled & (state.progress.halted == 0)
        return unfinished & (np.asarray(state.learners.episode) < self.settings.episodes)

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
        """Runs an episode or a validation of each active learner.

        The disturbances and the noise follow from the `seeds`, which by default are the learners'.
        """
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
        """Returns the plant's parameters: a new draw in each episode, and the mean to validate."""
        key = None
        if label[1] != _VALIDATION and self.case.plant and callable(self.case.plant.parameters):
            seed: Any = np.random.SeedSequence([*label, _PLANT_STREAM]).generate_state(2)
            key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return true_values(self._given_case, key) | self._variants[name].plant

    def prepare(self) -> None:
        """Begins to compile the episode on another core."""
        idle = np.zeros(len(self.members), bool)
        self._run(self._untrained, idle, 0, self._fresh, False, 0, only_compile=True)

    def _validated(
        self, learners: Learner, active: Any, progress: Progress
    ) -> Float[np.ndarray, "learners parts"]:
        """Returns each policy's rewards in a run from the plant's start, without exploration.

        All policies meet the same disturbances and the same noise.
        """
        wanted = max(
            _LEAST_VALIDATION,
            round(_VALIDATION_TIME_CONSTANTS * design_of(self.case).time_constant),
        )
        # After a move, delayed readings still show the old outputs, which biases a short run.
        steps = min(wanted + _VALIDATION_LAGS * reading_lag(self.case), self.settings.steps)
        seeds = np.where(progress.validates_alone, [seed for _, seed in self.members], 0).tolist()
        given = learners, active, _VALIDATION, self._fresh, False, steps
        return _rewards(self._run(*given, seeds=seeds)[1])

    def advance(self, state: TrainingState) -> tuple[TrainingState, list[EpisodeRecord]]:
        """Runs one episode for every learner that has not finished, and validates its policy."""
        active, rule, before = self.active(state), self.algorithm.rule, state.progress
        unbeaten = active & ~(before.best_reward > before.start_reward)
        if (unvalidated := unbeaten & np.isnan(self._start_rewards[:, 0])).any():
            rewards = self._validated(self._untrained, unvalidated, before)
            self._start_rewards[unvalidated] = rewards[unvalidated]
        start = np.where(
            np.isnan(before.start_reward), self._start_rewards.mean(1), before.start_reward
        )
        before = before._replace(start_reward=start, best_reward=np.fmax(before.best_reward, start))
        given = state.learners, active, state.learners.episode, state.endings
        learners, sums, endings = self._run(*given, True, self.settings.steps)
        measured, rewards = _rewards(sums).mean(1), self._validated(learners, active, before)

        records, settled = [], state.settled.copy()
        progress = [_row(before, index) for index in range(len(self.members))]
        for index in np.flatnonzero(active).tolist():
            learner, totals = _row(learners, index), _row(sums, index)
            record = self._record(index, learner, totals, measured[index], rewards[index].mean())
            ties = ties_by_chance(rewards[index], self._start_rewards[index])
            progress[index] = progress[index].after_episode(learner.policy, record, totals, ties)
            done = rule.settled(learner)
            # `rlmpc` is trained only for comparison. The rule's stopping test may wait for a fit
            # that a model without modifiers never reaches.
            if self.members[index][0] == "rlmpc" and self.settings.keep_best:
                patience = (rule._usual_episodes or _USUAL_EPISODES) // 5
                given = _row(before, index), record.episode, patience
                done = done or progress[index].has_stopped_rising(*given)
            settled[index] = self.settings.early_stopping and done
            records.append(record)
        return TrainingState(learners, endings, stacked(progress), settled), records

    def without_learning(self, state: TrainingState) -> Float[np.ndarray, "learners episodes"]:
        """Returns the measured reward that the untrained policies would have had in each episode.

        Episodes that an earlier call has replayed are not run again.
        """
        done, replays = np.asarray(state.learners.episode), self._replays
        for episode in range(len(replays), done.max()):
            starts = replays[-1][1] if replays else self._fresh
            given = self._untrained, episode < done, episode, starts, False, self.settings.steps
            _, sums, endings = self._run(*given)
            replays.append((np.where(episode < done, _rewards(sums).mean(1), np.nan), endings))
        return np.transpose([reward for reward, _ in replays[: done.max()]])

    def _record(
        self, index: int, learner: Learner, sums: EpisodeSums, measured: float, reward: float
    ) -> EpisodeRecord:
        (controller, seed), td_steps = self.members[index], int(sums.td_steps)
        simulated = int(sums.steps - sums.lost_steps)
        mean = float(sums.td_error) / td_steps if td_steps else np.nan
        square = float(sums.squared_td_error) / td_steps if td_steps else np.nan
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
        """Returns each controller's resulting policies, in the order of the seeds.

        If no learned policy has beaten a given starting policy, the result keeps the origin of that
        policy, and with it the estimator that it was learned with.
        """
        stack = state.progress.kept if self.settings.keep_best else state.learners.policy
        results: dict[str, list[Policy]] = {}
        for index, (name, _) in enumerate(self.members):
            policy, start = self.setup.result(reduced(_row(stack, index))), self.setup.policy
            unbeaten = self.settings.keep_best and not state.progress.kept_episode[index]
            if unbeaten and start and start.origin:
                policy = replace(policy, origin=start.origin)
            results.setdefault(name, []).append(policy)
        return results

    def verdicts(self, state: TrainingState) -> list[str]:
        """Returns a message for each learner that has not beaten its starting policy."""
        return self._by_member(
            state, lambda progress, _: [progress.verdict(bool(self.settings.keep_best))]
        )

    def warnings(self, state: TrainingState) -> list[str]:
        def messages(progress: Progress, last: Learner) -> list[str]:
            keeps = self.settings.keep_best and progress.kept_episode > 0
            result = last._replace(policy=progress.kept) if keeps else last
            stuck = stuck_parameters(self.case, self.algorithm.rule, result)
            return progress.warnings(self.case, last.policy, stuck)

        return self._by_member(state, messages)

    def _by_member(self, state: TrainingState, messages: Callable[..., list[Any]]) -> list[str]:
        return [
            f"{name}, seed {seed}: {message}"
            for index, (name, seed) in reversed(list(enumerate(self.members)))
            for message in messages(_row(state.progress, index), _row(state.learners, index))
            if message
        ]


def _rewards(sums: EpisodeSums) -> Float[np.ndarray, "learners parts"]:
    """Returns the reward per sample in each part of a run, or −∞ if the simulation diverged."""
    rewards = PARTS * np.asarray(sums.reward) / np.maximum(sums.steps, 1)[:, None]
    return np.where(np.isfinite(rewards), rewards, -np.inf)


@dataclass(frozen=True)
class Training:
    """The result of `train`.

    Attributes:
        policies: The learned policy of each seed, in the order of the seeds.
        history: The figures of every episode.
        settings: The settings that applied, including those derived from the model.
        choices: A line for each setting that was derived from the model, with the reason.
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
        """Returns the history as a pandas data frame, with the columns of `episodes.csv`."""
        import pandas  # It is imported here because training itself does not need it.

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
    """Trains a controller on the case's simulated plant.

    After each episode the policy is validated without exploration, by measurements alone. The
    result is the best policy seen, which may be the one that training started from.

    Args:
        case: The process, with its plant.
        settings: The training's settings.
        rule: The update rule, in place of the one that the settings name.
        estimator: The state estimator. The default is the one that `policy` was learned with, or
            else the EKF.
        exploration: The exploration scheme, in place of the rule's default.
        solver_options: The options for every solve of the RTO and the ENMPC. Their `sensitivity`
            computes all derivatives of those solves.
        controller: "rto-rlmpc", or "rlmpc" for a controller with no target and no modifiers.
        optimizers: An Optax optimizer or schedule by group or parameter, for a built-in rule.
        policy: The policy to start from. The default is `tuned_policy(case)`.
        plant: True parameters by name, in place of those of the case's plant.
        on_episode: A function that is called with each episode's record as soon as it is known.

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
    """Runs a trainer of one controller until it has finished.

    Its warnings point at the code that called this function's caller.
    """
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
