"""Whether learning has paid for itself, judged from measurements alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxrl_mpc.learning.training import Trainer, TrainingState

_ROUNDING = 1e-9  # A gain below this fraction of the reward counts as zero.
_STILL_RISING = (
    0.02  # Learning still rises if its last episode adds this fraction of the total gain.
)


@dataclass(frozen=True)
class LearningCurve:
    """One controller's gains over its untrained policy. They are NaN after a seed has stopped.

    Attributes:
        steps: The number of samples in an episode.
        reward: The gain per sample in validation, at the start and after each episode.
        cumulative_gain: The gain summed up to the end of each episode, including exploration.
        gain: The gain per sample of the resulting policy.
    """

    steps: int
    reward: Float[np.ndarray, "seeds episodes+1"]
    cumulative_gain: Float[np.ndarray, "seeds episodes+1"]
    gain: Float[np.ndarray, " seeds"]

    def payback(self) -> list[float]:
        """Return for each seed the sample from which the cumulative gain stays positive."""
        samples = []
        for curve, gain in zip(self.cumulative_gain, self.gain, strict=True):
            curve = curve[np.isfinite(curve)]
            last = np.flatnonzero(curve <= 0)[-1]
            rate = gain * self.steps if last == len(curve) - 1 else curve[last + 1] - curve[last]
            # Interpolate within the episode. If it starts from a gain of zero, take its end.
            later = (-curve[last] / rate or 1.0) if rate > 0 and gain > 0 else np.inf
            samples.append(float(self.steps * (last + later)))
        return samples

    def still_rises(self) -> bool:
        """Return whether the first seed's last episode clearly improved on all earlier ones."""
        *earlier, last = self.reward[0][~np.isnan(self.reward[0])].tolist()
        return bool(earlier) and last - max(earlier) > _STILL_RISING * abs(last)

    def summary(self) -> dict[str, float]:
        """Return the medians over the seeds."""
        ends = [curve[np.isfinite(curve)][-1] for curve in self.cumulative_gain]
        figures = {
            "gain_per_sample": self.gain,
            "cumulative_gain": ends,
            "payback_samples": self.payback(),
        }
        return {name: float(np.median(values)) for name, values in figures.items()}


def learning_curves(
    trainer: Trainer, state: TrainingState, history: pd.DataFrame
) -> dict[str, LearningCurve]:
    """Return each controller's curve. This reruns every episode untrained, on the same noise."""
    untrained = trainer.without_learning(state)
    progress, steps = state.progress, trainer.settings.steps
    table = history.set_index(["controller", "seed", "episode"])

    def column(name: str) -> np.ndarray:
        wide = table.reindex(columns=[name])[name].unstack().reindex(trainer.members)
        return wide.to_numpy(float)

    with np.errstate(invalid="ignore"):
        reward = np.pad(column("policy_worth") - progress.start_reward[:, None], ((0, 0), (1, 0)))
        gains = np.pad(steps * (column("measured_worth") - untrained), ((0, 0), (1, 0)))
        rounding = _ROUNDING * np.nan_to_num(np.abs(progress.start_reward[:, None]), posinf=0.0)
        reward[np.abs(reward) <= rounding], gains[np.abs(gains) <= steps * rounding] = 0.0, 0.0
    cumulative = np.where(np.isfinite(gains), np.nancumsum(gains, axis=1), np.nan)
    result = progress.kept_episode if trainer.settings.keep_best else state.learners.episode
    gain = reward[np.arange(len(reward)), result]
    names = np.array([name for name, _ in trainer.members])
    return {
        name: LearningCurve(steps, *(part[names == name] for part in (reward, cumulative, gain)))
        for name in dict(trainer.members)
    }
