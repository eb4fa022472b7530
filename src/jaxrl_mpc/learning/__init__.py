"""Q-learning on two timescales, and the evaluation of what it learns."""

from jaxrl_mpc.learning.evaluation import Comparison, Evaluation, compare, evaluate
from jaxrl_mpc.learning.offline import learn, td_errors
from jaxrl_mpc.learning.records import EpisodeRecord
from jaxrl_mpc.learning.settings import TrainingSettings
from jaxrl_mpc.learning.training import LearningWarning, Training, train

__all__ = [
    "Comparison",
    "EpisodeRecord",
    "Evaluation",
    "LearningWarning",
    "Training",
    "TrainingSettings",
    "compare",
    "evaluate",
    "learn",
    "td_errors",
    "train",
]
