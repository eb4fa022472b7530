"""A differentiable interior-point solver for nonlinear programs and optimal control."""

from jaxrl_mpc.solver.derivatives.gradient_check import GradientReport, check_gradients
from jaxrl_mpc.solver.nlp import Solution, solve_nlp
from jaxrl_mpc.solver.ocp import solve_ocp
from jaxrl_mpc.solver.options import SolverOptions
from jaxrl_mpc.solver.status import Status
from jaxrl_mpc.solver.transcription import ControlProblem, ControlSolution, solve_control
from jaxrl_mpc.xla.batching import select

__all__ = [
    "ControlProblem",
    "ControlSolution",
    "GradientReport",
    "Solution",
    "SolverOptions",
    "Status",
    "check_gradients",
    "select",
    "solve_control",
    "solve_nlp",
    "solve_ocp",
]
