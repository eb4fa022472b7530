"""Ways to differentiate a solve. Pass one as `SolverOptions(sensitivity=...)`."""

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

__all__ = [
    "Associative",
    "Dense",
    "Jaxopt",
    "KKTSystem",
    "Lagrangian",
    "Sensitivity",
    "Smoothed",
    "Structured",
    "compare_sensitivities",
]
