"""Plant logs: reading, writing and replaying them."""

from jaxrl_mpc.logs.log import Log, LogError
from jaxrl_mpc.logs.reader import read_log
from jaxrl_mpc.logs.replay import log_scenario, simulate_log
from jaxrl_mpc.logs.settings import LogSettings, Tag
from jaxrl_mpc.logs.writer import write_log

__all__ = [
    "Log",
    "LogError",
    "LogSettings",
    "Tag",
    "log_scenario",
    "read_log",
    "simulate_log",
    "write_log",
]
