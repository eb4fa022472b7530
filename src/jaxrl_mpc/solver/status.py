"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """A solution's `.status` is an integer array that compares equal to one of these."""

    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_ITERATIONS = 3
    NON_FINITE = 4
    STALLED = 5

    @property
    def message(self) -> str:
        """What happened and what to try."""
        return _MESSAGES[self]


RUNNING = -1

_MESSAGES = {
    Status.CONVERGED: "Converged: the optimality conditions hold to the tolerance.",
    Status.INFEASIBLE: (
        "Infeasible: no nearby point violates the constraints less. Relax the violated "
        "constraints or, if they are nonconvex, start elsewhere."
    ),
    Status.UNBOUNDED: (
        "Unbounded: the objective keeps falling as the variables grow. Check its sign, or add "
        "bounds."
    ),
    Status.MAX_ITERATIONS: (
        "Out of iterations. Raise max_iterations, start closer, or scale the variables alike."
    ),
    Status.NON_FINITE: (
        "A function or one of its derivatives is NaN or infinite at the start, or on every step "
        "away from the last point. Check the parameters, and add bounds that keep the variables "
        "where the functions are defined."
    ),
    Status.STALLED: (
        "Stalled: no step makes progress, but the optimality conditions do not hold. Check that "
        "the functions are twice differentiable, or loosen the tolerance."
    ),
}
