"""Training, validation and comparison on Gymnasium environments, from measurements alone."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import gymnasium
import jax
import numpy as np
from jaxtyping import Float

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.policy import Policy, bare, completed
from jaxrl_mpc.evaluation.comparison import Comparison, nominal_policy
from jaxrl_mpc.evaluation.rollout import Evaluation, summarize
from jaxrl_mpc.evaluation.running import Trajectory
from jaxrl_mpc.evaluation.verdict import AGAINST_SHUTDOWNS
from jaxrl_mpc.gym.closed_loop import ClosedLoop, Episode
from jaxrl_mpc.gym.plant import EnvPlant
from jaxrl_mpc.learning.episode import PARTS, Ending, EpisodeSums, Outcome
from jaxrl_mpc.learning.online import OnlineLearner
from jaxrl_mpc.learning.rules.rule import Learner
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.training import Trainer, TrainingState
from jaxrl_mpc.process.analysis.scales import exceeds_noise
from jaxrl_mpc.process.case import Case
from jaxrl_mpc.xla.batching import stacked

_TRAINING_STREAM, _COMPARISON_STREAM = 2, 3


@contextlib.contextmanager
def fresh_plant(case: Case, make_env: Callable[[], gymnasium.Env]) -> Iterator[EnvPlant]:
    """Open a new environment as a plant, and close it afterwards."""
    env = make_env()
    if not isinstance(env, gymnasium.Env):
        raise ValueError(f"the plant must be one Gymnasium environment, not {env!r}")
    with contextlib.closing(env):
        yield EnvPlant(case, env, None, None)


class EnvTrainer(Trainer):
    """A trainer whose episodes run on an environment.

    `open_plant` provides the plant for one episode. Each episode resets it with a seed of its own,
    so a run can resume at any episode. If `continuous`, there is instead a single learner, whose
    plant keeps running from one episode to the next. A validation would reset that plant, so there
    is none.

    The plant of `case` must be its model, since only its limits and sizes are used. The other
    keywords are those of `TrainingSetup.of`.
    """

    def __init__(
        self,
        case: Case,
        settings: TrainingSettings,
        controllers: Sequence[str],
        open_plant: Callable[[], AbstractContextManager[EnvPlant]],
        continuous: bool = False,
        **parts: Any,
    ) -> None:
        if settings.parallel_episodes > 1:
            raise ValueError("an environment runs one episode at a time: set parallel_episodes = 1")
        super().__init__(case, settings, controllers, **parts)
        self._open_plant, self._open = open_plant, contextlib.ExitStack()
        self._continuous = continuous
        self._running: tuple[OnlineLearner, ClosedLoop] | None = None
        with self._plant() as plant:
            plant.reset(0)  # This raises at once if the observations do not fit the case.

    def close(self) -> None:
        """Close the environment of an episode that was interrupted."""
        self._open.close()

    @contextlib.contextmanager
    def _plant(self) -> Iterator[EnvPlant]:
        with self._open:
            yield self._open.enter_context(self._open_plant())

    def _episode(self, driver: Policy | OnlineLearner, steps: int, *label: int) -> Episode:
        agent, seed = self.algorithm.agent, int(np.random.SeedSequence(label).generate_state(1)[0])
        with self._plant() as plant:
            return ClosedLoop(plant, agent, driver, seed // 2).run_episode(steps)

    def _learning_episode(
        self, learner: Learner, steps: int, label: tuple[int, int, int]
    ) -> tuple[Learner, Episode]:
        if self._running is None:
            settings = self.settings.model_copy(update={"seed": label[0]})
            online = OnlineLearner(replace(self.setup, settings=settings), learner)
            if not self._continuous:
                episode = self._episode(online, steps, *label)
                return online.learner, episode
            plant = self._open.enter_context(self._open_plant())
            self._running = online, ClosedLoop(plant, self.algorithm.agent, online, label[0])
        online, loop = self._running
        episode = loop.run_episode(steps)
        return online.learner, episode

    def _validated(
        self, learners: Learner, active: Any, progress: Any
    ) -> Float[np.ndarray, "learners parts"]:
        if self._continuous:
            return np.full((len(active), PARTS), np.nan)
        return super()._validated(learners, active, progress)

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
        results, episodes = [], np.broadcast_to(episodes, len(active))
        for index, seed in enumerate(seeds or [seed for _, seed in self.members]):
            learner = jax.tree.map(lambda leaf, row=index: leaf[row], learners)
            sums, label = EpisodeSums.zero(self.case), (seed, episodes[index], _TRAINING_STREAM)
            if active[index] and learning:
                learner, episode = self._learning_episode(learner, steps, label)
                sums = self._sums(episode)
            elif active[index]:
                sums = self._sums(self._episode(jax.device_put(learner.policy), steps, *label))
            results.append((learner, sums))
        return *stacked(results), starts

    def _sums(self, episode: Episode) -> EpisodeSums:
        """Sum up an episode. A shutdown counts as one lost step, and gives a reward of −∞."""
        rows, errors = episode.trajectory, episode.td_errors[np.isfinite(episode.td_errors)]
        steps, lost = len(rows.profit), int(episode.shutdown)
        if steps == lost:
            raise ValueError(
                "the plant shut down in an episode's first sample: check the inputs' start, and "
                "how they map onto the environment's actions"
            )
        profit = rows.profit[: steps - lost].sum()
        rewards = rows.profit - rows.limit_violations @ design_of(self.case).validation_price
        parts = np.array([part.sum() for part in np.array_split(rewards, PARTS)])
        broken = exceeds_noise(self.case.oracle, rows.limit_violations)
        sums: Any = {
            "steps": steps,
            "valid_steps": episode.valid_steps,
            "lost_steps": lost,
            "profit": profit,
            "reward": np.where(lost, -np.inf, parts),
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
        counts, episodes = state.progress.lost_steps, state.learners.episode
        shutdowns = [
            f"{name}, seed {seed}: the plant shut down in {counts[index]} of {episodes[index]} "
            f"episodes: {AGAINST_SHUTDOWNS}"
            for index, (name, seed) in enumerate(self.members)
            if counts[index]
        ]
        others = state._replace(progress=state.progress._replace(lost_steps=0 * counts))
        return shutdowns + super().warnings(others)

    def compare(self, policies: Mapping[str, Sequence[Policy]], steps: int) -> Comparison:
        """Compare each seed's policies with `nominal`, all under the same environment seed."""
        seeds = tuple(self.settings.seed_values)
        nominal = [nominal_policy(self.case, self.first_policy)] * len(seeds)
        evaluations = {
            name: [self._evaluate(*pair, steps) for pair in zip(given, seeds, strict=True)]
            for name, given in {"nominal": nominal, **policies}.items()
        }
        return Comparison(seeds, evaluations, design_of(self.case).limit_price, case=self.case)

    def _evaluate(self, policy: Policy, seed: int, steps: int) -> Evaluation:
        """Run a fixed policy. From a shutdown on its signals are NaN, and so is its profit."""
        policy = bare(policy)
        if self.first_policy.tuning is not None:
            policy = completed(self.case.model, policy)  # This reuses the validations' code.
        episode = self._episode(jax.device_put(policy), steps, seed, 0, _COMPARISON_STREAM)
        if not episode.shutdown:
            return summarize(self.case, episode.trajectory, episode.counts)

        def padded(name: str, rows: np.ndarray) -> np.ndarray:
            rest = np.full((steps - len(rows) + 1, *rows.shape[1:]), np.nan)
            return np.concatenate([rows[:-1], np.nan_to_num(rest) if "violation" in name else rest])

        rows = Trajectory(*itertools.starmap(padded, episode.trajectory._asdict().items()))
        run = summarize(self.case, rows._replace(profit=np.zeros(steps)), episode.counts)
        return replace(run, profit=np.nan, settled_profit=np.nan, trajectory=rows)
