"""Fitting a case's model and noise levels to logs."""

from jaxrl_mpc.logs.calibration.procedure import calibrate
from jaxrl_mpc.logs.calibration.result import Calibration

__all__ = ["Calibration", "calibrate"]
