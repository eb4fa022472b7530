"""What a user can set about a solve."""

import dataclasses
import functools
import math
from typing import Any, Literal, cast

from jaxrl_mpc.solver.derivatives.sensitivity import Lagrangian, Sensitivity
from jaxrl_mpc.solver.precision import LEAST_TOLERANCE, full_products
from jaxrl_mpc.xla.eager import Function
from jaxrl_mpc.xla.kernels import Kernels, check_kernels, using

# In a batch every member waits for the slowest solve, and a live plant does not wait at all.
CLOSED_LOOP_BUDGET = 1000


@dataclasses.dataclass(frozen=True)
class SolverOptions:
    """What a user can set about a solve.

    Attributes:
        tolerance: To which the optimality conditions have to hold; in float32, at least 1e-4.
        max_iterations: For each attempt: a warm start that fails gets a cold one. With 0, a solve
            only tests its start, so a known solution is differentiated at little cost.
        budget: The most that a solve may cost in all its attempts, counted in linearizations and
            factorizations, of which a Newton step takes one each. Beyond it the solve fails.
            In a controller it is 1000 by default, and elsewhere there is none.
        sensitivity: How the solution is differentiated; see `jaxrl_mpc.sensitivities`.
        check_regularity: Whether to fill in the solution's `regularity`. By default it is on for
            `solve_nlp`, and off over a horizon, where its cost would not be linear.
        kernels: "cpu" is shaped for XLA's CPU back end, where it solves a batch's members in turn.
            "portable" is the batched program that a GPU runs. "auto" goes by the device, unless
            the variable `JAXRL_MPC_KERNELS` names one.
        riccati: Over a horizon, whether to factor stage by stage, or by an "associative" scan.
            That takes more work in fewer sequential steps, which suits a long horizon on a GPU.
        warm_loop: Whether warm starts have a fast loop of their own. Without it the search takes
            them too, which is less to compile for a program that runs only briefly.
        newton_steps: For a real-time iteration: each solve from a warm start takes so many steps,
            and nothing in it waits for the host. It succeeds only if its `residual` then meets the
            tolerance, and the next solve goes on from it either way.
    """

    tolerance: float = 1e-8
    max_iterations: int = 500
    sensitivity: Sensitivity = dataclasses.field(default_factory=Lagrangian)
    check_regularity: bool | None = None
    kernels: Kernels = "auto"
    riccati: Literal["sequential", "associative"] = "sequential"
    budget: int | None = None
    warm_loop: bool = True
    newton_steps: int | None = None

    def __post_init__(self) -> None:
        check_kernels(self.kernels)
        if self.riccati not in ("sequential", "associative"):
            raise ValueError(f"riccati must be sequential or associative, not {self.riccati!r}")
        if not 0 < self.tolerance < math.inf:
            raise ValueError(f"tolerance must be a positive number, not {self.tolerance}")
        if self.max_iterations < 0:
            raise ValueError(f"max_iterations cannot be negative, but is {self.max_iterations}")
        if self.budget is not None and self.budget < 1:
            raise ValueError(f"budget must be None or at least 1, not {self.budget}")
        if self.newton_steps is not None and self.newton_steps < 1:
            raise ValueError(f"newton_steps must be None or at least 1, not {self.newton_steps}")
        if not isinstance(self.sensitivity, Sensitivity):
            raise ValueError(
                f"sensitivity must be a method such as Dense(), not {self.sensitivity!r}"
            )

    def in_closed_loop(self) -> "SolverOptions":
        """These options, with the budget that a controller's solves have by default."""
        return dataclasses.replace(self, budget=self.budget or CLOSED_LOOP_BUDGET)

    @property
    def tolerance_in_force(self) -> float:
        """`tolerance`, or the least that the precision allows."""
        return max(self.tolerance, LEAST_TOLERANCE())


def with_kernels(solve: Function) -> Function:
    """Trace a solve, and the problem's functions, with the kernels that its options name."""

    @functools.wraps(solve)
    def run(*arguments: Any, **keywords: Any) -> Any:
        options = next(argument for argument in arguments if isinstance(argument, SolverOptions))
        with using(options.kernels), full_products():
            return solve(*arguments, **keywords)

    return cast(Function, run)
