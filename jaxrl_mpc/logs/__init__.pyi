from .log import Log, LogError
from .reader import read_log
from .replay import log_scenario, simulate_log
from .settings import LogSettings, Tag
from .writer import write_log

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
