"""A whole run on environments: episodes, validations and the comparison, by measurements alone."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import jax
import numpy as np
from jaxtyping import Float

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.loop import SolveCounts
from jaxrl_mpc.control.policy import Policy, bare, completed
from jaxrl_mpc.evaluation.comparison import Comparison, nominal_policy
from jaxrl_mpc.evaluation.rollout import Evaluation, summarize
from jaxrl_mpc.evaluation.running import Trajectory
from jaxrl_mpc.evaluation.verdict import AGAINST_SHUTDOWNS
from jaxrl_mpc.gym.closed_loop import Meter, Sample, closed_loop
from jaxrl_mpc.gym.plant import EnvPlant
from jaxrl_mpc.learning.episode import Ending, EpisodeSums, Outcome
from jaxrl_mpc.learning.online import OnlineLearner
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.training import Trainer, TrainingState
from jaxrl_mpc.process.analysis.scales import exceeds_noise
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.xla.batching import stacked

_TRAINING_STREAM, _COMPARISON_STREAM = 2, 3


class _Episode(NamedTuple):
    """After a `shutdown`, the last row is that of the sample which caused it."""

    trajectory: Trajectory
    td_errors: Float[np.ndarray, " steps"]
    counts: SolveCounts
    valid_steps: int
    shutdown: bool


@contextlib.contextmanager
def fresh_plant(case: Case, make_env: Callable[[], gymnasium.Env]) -> Iterator[EnvPlant]:
    """A new environment, which is closed afterwards."""
    env = make_env()
    if not isinstance(env, gymnasium.Env):
        raise ValueError(f"the plant must be one Gymnasium environment, not {env!r}")
    with contextlib.closing(env):
        yield EnvPlant(case, env, None, None)


class EnvTrainer(Trainer):
    """Each episode has a seed of its own, so a run can resume at any.

    The plant of `case` must be its model: it only lends its limits and sizes to the bookkeeping.
    `open_plant` lends the plant for one episode. The keywords are those of `TrainingSetup.of`.
    """

    def __init__(
        self,
        case: Case,
        settings: TrainingSettings,
        controllers: Sequence[str],
        open_plant: Callable[[], AbstractContextManager[EnvPlant]],
        **parts: Any,
    ) -> None:
        if settings.parallel_episodes > 1:
            raise ValueError("an environment runs one episode at a time: set parallel_episodes = 1")
        super().__init__(case, settings, controllers, **parts)
        self._open_plant, self._open = open_plant, contextlib.ExitStack()
        with self._plant() as plant:
            plant.reset(0)  # A wrong layout shows now.

    def close(self) -> None:
        """Close the environment of an episode that was interrupted."""
        self._open.close()

    @contextlib.contextmanager
    def _plant(self) -> Iterator[EnvPlant]:
        with self._open:
            yield self._open.enter_context(self._open_plant())

    def _episode(self, driver: Policy | OnlineLearner, steps: int, *label: int) -> _Episode:
        agent, seed = self.algorithm.agent, int(np.random.SeedSequence(label).generate_state(1)[0])
        with self._plant() as plant:
            samples = closed_loop(plant, agent, driver, seed // 2)
            return _take_episode(samples, Meter(agent.model), driver, steps)

    def _learning_episode(
        self, learner: Learner, steps: int, label: tuple[int, int, int]
    ) -> tuple[Learner, _Episode]:
        settings = self.settings.model_copy(update={"seed": label[0]})
        online = OnlineLearner(replace(self.setup, settings=settings), learner)
        episode = self._episode(online, steps, *label)
        return online.learner, episode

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
        found, episodes = [], np.broadcast_to(episodes, len(active))
        for index, seed in enumerate(seeds or [seed for _, seed in self.members]):
            learner = jax.tree.map(lambda leaf, row=index: leaf[row], learners)
            sums, label = EpisodeSums.zero(self.case), (seed, episodes[index], _TRAINING_STREAM)
            if active[index] and learning:
                learner, episode = self._learning_episode(learner, steps, label)
                sums = self._sums(episode)
            elif active[index]:
                sums = self._sums(self._episode(jax.device_put(learner.policy), steps, *label))
            found.append((learner, sums))
        return *stacked(found), starts

    def _sums(self, episode: _Episode) -> EpisodeSums:
        """A shutdown counts as one lost step, and makes the episode worse than any other."""
        rows, errors = episode.trajectory, episode.td_errors[np.isfinite(episode.td_errors)]
        steps, lost = len(rows.profit), int(episode.shutdown)
        if steps == lost:
            raise ValueError(
                "the plant shut down in an episode's first sample: check the inputs' start, and "
                "how they map onto the environment's actions"
            )
        profit = rows.profit[: steps - lost].sum()
        charge = np.sum(rows.limit_violations @ design_of(self.case).validation_price)
        broken = exceeds_noise(self.case.oracle, rows.limit_violations)
        sums: Any = {
            "steps": steps,
            "valid_steps": episode.valid_steps,
            "lost_steps": lost,
            "profit": profit,
            "reward": -np.inf if lost else profit - charge,
            "td_steps": errors.size,
            "td_error": errors.sum(),
            "squared_td_error": errors @ errors,
            "counts": episode.counts,
            "input_violation": rows.input_violation.max(),
            "limit_violations": rows.limit_violations.max(axis=0),
            "violation_samples": broken.sum(axis=0),
            "began_outside": broken[0].astype(int),
        }
        return EpisodeSums.zero(self.case)._replace(**sums)

    def warnings(self, state: TrainingState) -> list[str]:
        stops, episodes = state.progress.lost_steps, state.learners.episode
        shutdowns = [
            f"{name}, seed {seed}: the plant shut down in {stops[index]} of {episodes[index]} "
            f"episodes: {AGAINST_SHUTDOWNS}"
            for index, (name, seed) in enumerate(self.members)
            if stops[index]
        ]
        others = state._replace(progress=state.progress._replace(lost_steps=0 * stops))
        return shutdowns + super().warnings(others)

    def compare(self, policies: Mapping[str, Sequence[Policy]], steps: int) -> Comparison:
        """One policy for each seed, beside `nominal`. All get the same seed of the environment."""
        seeds = tuple(self.settings.seed_values)
        nominal = [nominal_policy(self.case, self.first_policy)] * len(seeds)
        evaluations = {
            name: [self._evaluate(*pair, steps) for pair in zip(given, seeds, strict=True)]
            for name, given in {"nominal": nominal, **policies}.items()
        }
        return Comparison(seeds, evaluations, design_of(self.case).limit_price, case=self.case)

    def _evaluate(self, policy: Policy, seed: int, steps: int) -> Evaluation:
        """From a shutdown on, the signals are NaN, and so the run has no profit."""
        policy = bare(policy)
        if self.first_policy.tuning is not None:
            policy = completed(self.case.model, policy)  # It shares the validations' compiled code.
        episode = self._episode(jax.device_put(policy), steps, seed, 0, _COMPARISON_STREAM)
        if not episode.shutdown:
            return summarize(self.case, episode.trajectory, episode.counts)

        def padded(name: str, rows: np.ndarray) -> np.ndarray:
            rest = np.full((steps - len(rows) + 1, *rows.shape[1:]), np.nan)
            return np.concatenate([rows[:-1], np.nan_to_num(rest) if "violation" in name else rest])

        rows = Trajectory(*itertools.starmap(padded, episode.trajectory._asdict().items()))
        run = summarize(self.case, rows._replace(profit=np.zeros(steps)), episode.counts)
        return replace(run, profit=np.nan, settled_profit=np.nan, trajectory=rows)


class ContinuingTrainer(EnvTrainer):
    """Trains one learner on a plant that runs on from one episode to the next.

    A validation would reset the plant, so there is none.
    """

    _running: tuple[Iterator[Sample], Meter, OnlineLearner] | None = None

    def _validated(
        self, learners: Learner, active: Any, progress: Any
    ) -> Float[np.ndarray, " learners"]:
        return np.full(len(active), np.nan)

    def _learning_episode(
        self, learner: Learner, steps: int, label: tuple[int, int, int]
    ) -> tuple[Learner, _Episode]:
        if self._running is None:
            agent, online = self.algorithm.agent, OnlineLearner(self.setup, learner)
            plant = self._open.enter_context(self._open_plant())
            samples = closed_loop(plant, agent, online, self.settings.seed)
            self._running = samples, Meter(agent.model), online
        episode = _take_episode(*self._running, steps)
        return self._running[-1].learner, episode


def _take_episode(
    samples: Iterator[Sample], meter: Meter, driver: Policy | OnlineLearner, steps: int
) -> _Episode:
    rows, errors, counts, shutdown = [], [], np.zeros(len(SolveCounts._fields), int), False
    learner = driver if isinstance(driver, OnlineLearner) else None
    valid_steps, earlier_counts = (
        (learner.valid_steps, learner.counts.copy()) if learner else (0, 0)
    )
    for sample in itertools.islice(samples, steps):
        rows.append(meter(sample))
        counts += jax.device_get(sample.counts)
        if shutdown := sample.shutdown:
            break  # What a plant shows as it trips is nothing that the model describes.
        if learner:
            errors.append(learner.record(*sample.transition))
    if learner:
        valid_steps, counts = (
            learner.valid_steps - valid_steps,
            counts + learner.counts - earlier_counts,
        )
        if shutdown:
            learner.end_episode()
    return _Episode(stacked(rows), np.array(errors), SolveCounts(*counts), valid_steps, shutdown)
