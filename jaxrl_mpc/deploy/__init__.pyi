from .controller import Controller, Decision, Status
from .screening import Fault
from .settings import FaultSettings

__all__ = ["Controller", "Decision", "Fault", "FaultSettings", "Status"]
