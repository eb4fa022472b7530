"""Tracks whether learning is working, and which policy is the best so far."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrl_mpc.control.design import design_of
from jaxrl_mpc.control.policy import Policy
from jaxrl_mpc.learning.episode import EpisodeSums
from jaxrl_mpc.learning.records import EpisodeRecord
from jaxrl_mpc.learning.rules.rule import Learner, Rule
from jaxrl_mpc.process.analysis.scales import limit_noise, measure_scales
from jaxrl_mpc.process.case import Case

WINDOW = 5  # episodes
_NOISY_SPREAD = 3.0  # times what sensor noise explains
_FAILURE_RATE, _SKIPPED_RATE = 1e-3, 0.1  # larger shares of solves or samples get a warning
_HALTING_RATE = 0.9  # training stops after an episode with a larger share of skipped samples
_TIE = 0.002  # rewards tie if they differ by less than this share of the best policy's gain
_CHANCE = 0.5  # a shortfall within so many standard errors is put down to the disturbances
_CLEAR_VIOLATION = 5.0  # standard deviations of the signal's noise
_MISFIT = 0.1  # a larger uncertainty after a long training gets a warning
_ON_BOUND = 1e-6  # as a share of the distance between the bounds

Count = Int[np.ndarray, ""]
Number = Float[np.ndarray, ""]


class Progress(NamedTuple):
    """One learner's progress, as NumPy arrays.

    The rewards come from the validations, and are NaN before the first one.
    """

    td_spreads: Float[np.ndarray, " window"]
    violations: Float[np.ndarray, "2 limits"]
    """Each limit's largest violation in the first episode, and in all later ones."""
    violation_samples: Int[np.ndarray, " limits"]
    began_outside: Bool[np.ndarray, " limits"]
    solves: Count
    failures: Count
    steps: Count
    skipped_steps: Count
    lost_steps: Count
    halted: Count
    """The episode after which training stopped because most samples were skipped, or 0."""
    start_reward: Number
    last_reward: Number
    best_reward: Number
    """The highest reward of any policy. The policy that is kept may only tie with it."""
    kept: Policy
    kept_episode: Count
    validates_alone: Bool[np.ndarray, ""]
    """Whether validations use the learner's seed, as they did in checkpoints before version 4."""

    @staticmethod
    def start(case: Case, policy: Policy) -> "Progress":
        zero, unknown, limits = np.zeros((), int), np.array(np.nan), len(case.truth.soft_limits)
        by_limit = np.zeros((2, limits)), np.zeros(limits, int), np.zeros(limits, bool)
        counts, rewards = [zero] * 6, [unknown] * 3
        fields: Any = np.full(WINDOW, np.nan), *by_limit, *counts, *rewards, policy, zero, zero > 0
        return Progress(*fields)

    def after_episode(
        self, policy: Policy, record: EpisodeRecord, sums: EpisodeSums, ties_with_start: bool
    ) -> "Progress":
        column = np.array([record.episode == 1, record.episode > 1])[:, None]
        useless = record.skipped_updates > _HALTING_RATE * int(sums.steps)
        progress = self._replace(
            td_spreads=np.append(self.td_spreads[1:], record.td_spread),
            violation_samples=self.violation_samples + np.asarray(sums.violation_samples),
            began_outside=self.began_outside | (column[0] & (np.asarray(sums.began_outside) > 0)),
            violations=np.maximum(
                self.violations, column * np.asarray(sums.limit_violations)[None]
            ),
            solves=self.solves + record.solves,
            failures=self.failures + record.failed_solves,
            steps=self.steps + int(sums.steps),
            skipped_steps=self.skipped_steps + record.skipped_updates,
            lost_steps=self.lost_steps + int(sums.lost_steps),
            halted=np.array(record.episode * useless),
        )
        # A later policy has seen more data, so it wins a tie.
        reward = record.policy_worth
        best = float(np.fmax(self.best_reward, reward))
        gain = best - self.start_reward if np.isfinite(self.start_reward) else 0.0
        ties = reward >= best - _TIE * gain - 1e-12 * abs(best) or best == -np.inf
        if ties or (ties_with_start and best == self.start_reward):
            progress = progress._replace(kept=policy, kept_episode=np.array(record.episode))
        return jax.tree.map(
            np.asarray, progress._replace(last_reward=np.array(reward), best_reward=np.array(best))
        )

    def has_stopped_rising(self, before: "Progress", episode: int, patience: int) -> bool:
        """Returns whether the best episode is long past, or the last two have only tied with it."""
        best, start = float(self.best_reward), float(self.start_reward)
        gain = best - start if np.isfinite(start) else 0.0
        flat = best - float(np.minimum(self.last_reward, before.last_reward)) <= _TIE * gain
        return bool(flat or episode - self.kept_episode >= max(patience, self.kept_episode // 2))

    def verdict(self, keeps_best: bool) -> str | None:
        """Returns a message if learning has not beaten the starting policy, and else None."""
        if keeps_best and self.kept_episode == 0:
            return (
                "no learned policy beat the one that training started from, so that one is the "
                "result. Either it is optimal already, or learning does not suit this plant: see "
                "the other warnings, or train with more steps"
            )
        is_behind = self.last_reward < self.start_reward - 1e-12 * abs(self.start_reward)
        if keeps_best and is_behind and self.best_reward == self.start_reward:
            return (
                "no learned policy beat the one that training started from. The result ties with "
                "it, being ahead under some disturbances and behind under others: compare the two "
                "on a scenario of your own"
            )
        if not keeps_best and is_behind:
            return (
                f"the learned policy earns {self.start_reward - self.last_reward:.3g} per sample "
                "less than the one that training started from: set keep_best, or use the "
                "default preset"
            )
        return None

    def warnings(self, case: Case, policy: Policy, stuck: list[str]) -> list[str]:
        """Returns the warnings about this training. Each names a remedy."""
        messages = [*self._failures(), *self._violations(case)]
        spread, noise = np.median(self.td_spreads), _td_noise(case, policy)
        if spread > _NOISY_SPREAD * noise:
            messages.append(
                f"the TD error's spread is {spread:.3g} where sensor noise explains {noise:.3g}, "
                "so Q does not fit the plant: check the outputs' noise, and free more parameters"
            )
        if stuck:
            messages.append(
                f"{', '.join(stuck)} stuck on a bound: widen the bounds, or check that the model "
                "can describe the plant"
            )
        tuning, long = policy.tuning, self.steps >= 3 * design_of(case).steps
        if long and tuning is not None and _MISFIT < tuning.uncertainty < 1:
            messages.append(
                "the learned model still mispredicts the outputs, so the controller keeps a margin "
                "from its limits: add the effect that the model lacks, or raise the states' noise"
            )
        return messages

    def _failures(self) -> list[str]:
        stopped = f"training stopped after episode {self.halted}, as " if self.halted else ""
        messages = []
        if self.lost_steps:
            messages.append(
                f"the plant could not be simulated at {self.lost_steps} steps: check its equations "
                "over the ranges of the inputs and disturbances, or narrow those"
            )
        if self.failures > _FAILURE_RATE * self.solves:
            messages.append(
                f"{self.failures} of {self.solves} solves failed and taught nothing: run "
                "check-gradients, smooth any kinks in the equations, and raise substeps"
            )
        elif self.skipped_steps - self.lost_steps > _SKIPPED_RATE * self.steps:
            messages.append(
                f"{self.skipped_steps} of {self.steps} updates were skipped because a value or a "
                "gradient was not finite: run check-gradients, and check a rule of your own"
            )
        return [stopped + message for message in messages[:1]] + messages[1:]

    def _violations(self, case: Case) -> list[str]:
        limits, noise = case.truth.soft_limits, limit_noise(case.oracle)
        messages = []
        for row in np.flatnonzero(self.violations.max(axis=0) > _CLEAR_VIOLATION * noise):
            (first, later), signal = self.violations[:, row], limits.signals[row]
            sizes = [f"{size:.3g} {signal.unit}".strip() for size in (first, later)]
            samples = self.violation_samples[row]
            duration = f" for {samples} samples," if samples else ""
            remedy = f"calibrate the model first, or set back_off for {signal.name}"
            if self.began_outside[row] and later <= _CLEAR_VIOLATION * noise[row]:
                remedy = "start the plant inside the limit"
            messages.append(
                f"training broke the {limits.names[row]} limit{duration} by up to {sizes[0]} in "
                f"the first episode and {sizes[1]} later. If that is too much, {remedy}"
            )
        return messages


def ties_by_chance(
    rewards: Float[np.ndarray, " parts"], other: Float[np.ndarray, " parts"]
) -> bool:
    """Returns whether other disturbances could well reverse the order of two validations.

    A policy that is behind in every part falls short by at least one standard error.
    """
    if not np.isfinite([rewards, other]).all():
        return False
    lead = rewards - other
    return bool(abs(lead.mean()) < _CHANCE * lead.std(ddof=1) / np.sqrt(lead.size))


def stuck_parameters(case: Case, rule: Rule, learner: Learner) -> list[str]:
    """Returns the names of the model's parameters that are not frozen and lie on a bound."""
    (lower, upper), names = rule._model_bounds(case), []
    for name, value in learner.policy.parameters.model.items():
        if learner.learnable["model"] and learner.learnable.get(f"model.{name}", True):
            width = upper[name] - lower[name]
            near = _ON_BOUND * np.where(np.isfinite(width), width, np.abs(value))
            on_bound = (value <= lower[name] + near) | (value >= upper[name] - near)
            indices = np.flatnonzero(on_bound & (width > 0))
            names += [f"{name}[{index}]" if np.ndim(value) else name for index in indices]
    return names


def _td_noise(case: Case, policy: Any) -> float:
    """Returns the standard deviation that sensor noise gives the measured cost.

    It is at least 1 % of the profit's spread.
    """
    design = design_of(case)
    of_limits = policy.limit_penalty * limit_noise(case) * (design.limit_multiplier > 0)
    spread = np.linalg.norm([design.profit_noise, *of_limits])
    return max(float(spread), 0.01 * measure_scales(case).profit)
