"""The live controller, and its connection to a plant."""

from jaxrl_mpc.deploy.controller import Controller, Decision, Status
from jaxrl_mpc.deploy.screening import Fault
from jaxrl_mpc.deploy.settings import FaultSettings

__all__ = ["Controller", "Decision", "Fault", "FaultSettings", "Status"]
