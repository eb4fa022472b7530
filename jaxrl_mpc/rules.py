"""Update rules. Pass one as `train(..., rule=)`, or subclass `Rule` for your own."""

from jaxrl_mpc.learning.rules.least_squares import LeastSquares
from jaxrl_mpc.learning.rules.policy_gradient import PolicyGradient
from jaxrl_mpc.learning.rules.probing import ProbingPlan
from jaxrl_mpc.learning.rules.published import Published
from jaxrl_mpc.learning.rules.q_learning import QLearning
from jaxrl_mpc.learning.rules.residuals import PredictionError
from jaxrl_mpc.learning.rules.rule import Experience, Learner, Rule
from jaxrl_mpc.learning.transition import Bellman, Situation, Transition

__all__ = [
    "Bellman",
    "Experience",
    "Learner",
    "LeastSquares",
    "PolicyGradient",
    "PredictionError",
    "ProbingPlan",
    "Published",
    "QLearning",
    "Rule",
    "Situation",
    "Transition",
]
