"""Evaluation and comparison of controllers, with the oracle and the classical baselines."""

from jaxrl_mpc.evaluation.comparison import Comparison, compare
from jaxrl_mpc.evaluation.rollout import Evaluation, evaluate

__all__ = ["Comparison", "Evaluation", "compare", "evaluate"]
