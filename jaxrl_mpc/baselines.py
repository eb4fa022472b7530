"""The classical answers to a wrong model, to put beside a learned policy with `compare`."""

from jaxrl_mpc.evaluation.baselines.baseline import Baseline, TrainedBaseline
from jaxrl_mpc.evaluation.baselines.combined import Combined
from jaxrl_mpc.evaluation.baselines.modifier_adaptation import ModifierAdaptation
from jaxrl_mpc.evaluation.baselines.parameter_estimation import ParameterEstimation
from jaxrl_mpc.evaluation.baselines.quadratic_adaptation import QuadraticAdaptation

__all__ = [
    "Baseline",
    "Combined",
    "ModifierAdaptation",
    "ParameterEstimation",
    "QuadraticAdaptation",
    "TrainedBaseline",
]
