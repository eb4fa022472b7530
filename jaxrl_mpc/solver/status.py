"""How a solve ended."""

import enum
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from jaxrl_mpc.solver.derivatives.regularity import Regularity


class Status(enum.IntEnum):
    """A solution's `.status` is an integer array that compares equal to one of these.

    Attributes:
        CONVERGED: The optimality conditions hold to the tolerance.
        INFEASIBLE: No nearby point violates the constraints less.
        UNBOUNDED: The objective keeps falling as the variables grow.
        MAX_ITERATIONS: The iterations ran out, or the budget did.
        NON_FINITE: A function or a derivative is NaN or infinite.
        STALLED: No step makes progress.
        UNSTABLE_STEP: The integration step is too long for the model's fastest mode.
    """

    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_ITERATIONS = 3
    NON_FINITE = 4
    STALLED = 5
    UNSTABLE_STEP = 6

    @property
    def message(self) -> str:
        """A description of what happened, and of what to try."""
        return _MESSAGES[self]


RUNNING = -1  # the status of a solve that has not ended yet
_MOST_NAMED = 8  # violated constraints in a message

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
        "Out of iterations. Raise max_iterations or the budget, start closer, or scale the "
        "variables alike."
    ),
    Status.NON_FINITE: (
        "A function or one of its derivatives is NaN or infinite at the start, or on every step "
        "away from the last point. Check the parameters, and add bounds that keep the variables "
        "where the functions are defined. An implicit step whose equations have no root needs "
        "more substeps."
    ),
    Status.STALLED: (
        "Stalled: no step makes progress, but the optimality conditions do not hold. Check that "
        "the functions are twice differentiable, or loosen the tolerance. In float32, rounding "
        "may be the cause: switch on float64."
    ),
    Status.UNSTABLE_STEP: (
        "Unstable step: the model has a mode that is too fast for the integration step, so the "
        "plan does not describe it. Raise substeps, or give an implicit solver such as "
        "diffrax.ImplicitEuler()."
    ),
}


def describe(status: Any, violations: dict[str, Any], regularity: "Regularity | None") -> str:
    """Write a solve's message. `violations` holds pytrees of arrays under the user's names."""
    if np.ndim(status):
        raise ValueError(
            "a message describes one solve: pick it with jax.tree.map(lambda a: a[i], batch)"
        )
    outcome = Status(int(status))
    if outcome is Status.CONVERGED:
        return " ".join([outcome.message, *([] if regularity is None else regularity.warnings())])
    broken = [
        (
            np.asarray(leaf)[index],
            name + jax.tree_util.keystr(path) + (str(list(index)) if index else ""),
        )
        for name, tree in violations.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(leaf.shape)
        if np.asarray(leaf)[index] > 0
    ]
    broken.sort(key=lambda pair: -pair[0])
    named = [f"{name} by {amount:.3g}" for amount, name in broken[:_MOST_NAMED]]
    if len(broken) > _MOST_NAMED:
        named.append(f"and {len(broken) - _MOST_NAMED} more")
    return outcome.message + (f" Violated: {', '.join(named)}." if named else "")
