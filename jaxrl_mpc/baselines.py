"""Classical RTO methods for plant–model mismatch, to `compare` with a learned policy."""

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
