"""Plant logs: reading and writing them, replaying them and fitting a model to them."""

from jaxrl_mpc.logs.log import Log, LogError
from jaxrl_mpc.logs.reader import read_log
from jaxrl_mpc.logs.settings import LogSettings, Tag
from jaxrl_mpc.logs.writer import write_log

__all__ = ["Log", "LogError", "LogSettings", "Tag", "read_log", "write_log"]
