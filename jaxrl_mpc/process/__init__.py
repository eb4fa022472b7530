"""The description of a process that a user writes, and its simulation."""

from jaxrl_mpc.process.case import Case, Plant
from jaxrl_mpc.process.signals import Disturbance, Input, Output, Parameter, SharedLimit, State

__all__ = ["Case", "Disturbance", "Input", "Output", "Parameter", "Plant", "SharedLimit", "State"]
