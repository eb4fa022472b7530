"""The methods that differentiate a solve. Pass one as `SolverOptions(sensitivity=...)`."""

from jaxrl_mpc.solver.derivatives.approximations import GaussNewton, IterativeAdjoint, LastStep
from jaxrl_mpc.solver.derivatives.comparison import compare_sensitivities
from jaxrl_mpc.solver.derivatives.kkt import KKTSystem
from jaxrl_mpc.solver.derivatives.sensitivity import (
    Associative,
    Dense,
    Jaxopt,
    Lagrangian,
    Sensitivity,
    Smoothed,
    Structured,
)
from jaxrl_mpc.solver.derivatives.stages import Stages

__all__ = [
    "Associative",
    "Dense",
    "GaussNewton",
    "IterativeAdjoint",
    "Jaxopt",
    "KKTSystem",
    "Lagrangian",
    "LastStep",
    "Sensitivity",
    "Smoothed",
    "Stages",
    "Structured",
    "compare_sensitivities",
]
