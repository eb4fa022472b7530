"""Update rules, and training with them on a simulated plant, a live one or logs."""

from jaxrl_mpc.learning.offline import learn, td_errors
from jaxrl_mpc.learning.records import EpisodeRecord
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.training import LearningWarning, Training, train

__all__ = [
    "EpisodeRecord",
    "LearningWarning",
    "Training",
    "TrainingSettings",
    "learn",
    "td_errors",
    "train",
]
