"""The compared controllers, the oracle, the baselines and their figures."""

from jaxrl_mpc.evaluation.comparison import Comparison, compare
from jaxrl_mpc.evaluation.rollout import Evaluation, evaluate

__all__ = ["Comparison", "Evaluation", "compare", "evaluate"]
