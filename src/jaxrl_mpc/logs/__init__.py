"""Plant logs: reading and writing them, replaying them and fitting a model to them."""

from jaxrl_mpc.logs.calibration import Calibration, calibrate
from jaxrl_mpc.logs.log import Log, LogError
from jaxrl_mpc.logs.reader import read_log
from jaxrl_mpc.logs.replay import log_scenario, simulate_log
from jaxrl_mpc.logs.settings import LogSettings, Tag
from jaxrl_mpc.logs.writer import write_log

__all__ = [
    "Calibration",
    "Log",
    "LogError",
    "LogSettings",
    "Tag",
    "calibrate",
    "log_scenario",
    "read_log",
    "simulate_log",
    "write_log",
]
