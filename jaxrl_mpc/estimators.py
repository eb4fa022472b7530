"""State estimators. Pass one as `estimator=`, or subclass `Estimator` for your own."""

from jaxrl_mpc.control.estimators.ekf import EKF
from jaxrl_mpc.control.estimators.estimator import Estimate, Estimator
from jaxrl_mpc.control.estimators.moving_horizon import MovingHorizon
from jaxrl_mpc.control.prediction import Predictor

__all__ = ["EKF", "Estimate", "Estimator", "MovingHorizon", "Predictor"]
