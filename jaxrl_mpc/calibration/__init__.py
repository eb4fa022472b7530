"""Fitting a case's model and noise levels to logs."""

from jaxrl_mpc.calibration.procedure import calibrate
from jaxrl_mpc.calibration.result import Calibration

__all__ = ["Calibration", "calibrate"]
