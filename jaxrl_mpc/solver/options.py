"""The options of a solve."""

import dataclasses
import functools
import math
from typing import Any, Literal, cast

from jaxrl_mpc.solver.derivatives.sensitivity import Lagrangian, Sensitivity
from jaxrl_mpc.solver.precision import LEAST_TOLERANCE, full_products
from jaxrl_mpc.xla.eager import Function
from jaxrl_mpc.xla.kernels import Kernels, check_kernels, using

# A controller's solves are bounded, because a batch waits for its slowest member and a live plant
# does not wait at all.
CLOSED_LOOP_BUDGET = 1000


@dataclasses.dataclass(frozen=True)
class SolverOptions:
    """The options of a solve.

    Attributes:
        tolerance: The largest accepted error in the optimality conditions. In float32 it is at
            least 1e-4.
        max_iterations: The most iterations of each attempt. A warm start that fails is followed by
            a cold start, which is a new attempt. With 0, a solve only tests its start, which is a
            cheap way to differentiate a known solution.
        budget: The most linearizations and factorizations of a solve, over all its attempts. A
            Newton step takes one of each. A solve that reaches the budget fails. By default the
            budget is 1000 in a controller, and unlimited elsewhere.
        sensitivity: How the solution is differentiated; see `jaxrl_mpc.sensitivities`.
        check_regularity: Whether to fill in the solution's `regularity`. By default the check is on
            for `solve_nlp`, and off for optimal control, where its cost is cubic in the horizon.
        kernels: "cpu" is tuned for XLA's CPU back end, and solves the members of a batch one after
            another. "portable" is the batched program that a GPU runs. "auto" chooses by the
            device, unless the environment variable `JAXRL_MPC_KERNELS` names one of the two.
        riccati: Whether the Riccati recursion runs stage by stage, or as an "associative" scan. The
            scan does more work in fewer sequential steps, which suits a long horizon on a GPU.
        warm_loop: Whether warm starts go through a fast loop of their own. If not, the
            interior-point search handles them too. That leaves less to compile, which suits a
            program that runs only briefly.
        newton_steps: Makes each solve from a warm start a real-time iteration with this many Newton
            steps, in which a GPU never waits for the host. The solve succeeds only if its
            `residual` then meets the tolerance, but the next solve continues from it either way.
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
        """Return these options with a controller's default budget, unless they have a budget."""
        return dataclasses.replace(self, budget=self.budget or CLOSED_LOOP_BUDGET)

    @property
    def tolerance_in_force(self) -> float:
        """The `tolerance`, raised to the smallest one that the floating-point precision allows."""
        return max(self.tolerance, LEAST_TOLERANCE())


def with_kernels(solve: Function) -> Function:
    """Trace a solve, and the problem's functions, with the kernels that its options name."""

    @functools.wraps(solve)
    def run(*arguments: Any, **keywords: Any) -> Any:
        options = next(argument for argument in arguments if isinstance(argument, SolverOptions))
        with using(options.kernels), full_products():
            return solve(*arguments, **keywords)

    return cast(Function, run)
