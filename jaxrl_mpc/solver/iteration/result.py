"""Where a solve begins, when it stops, and where it ended."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrl_mpc.solver.iteration.active_set import ActiveSet
from jaxrl_mpc.solver.program import Flag, PerRow, Scalar, Units, Variables
from jaxrl_mpc.solver.status import Status
from jaxrl_mpc.xla.kernels import Kernels

Count = Int[Array, ""]


class Start(NamedTuple):
    """A point in the user's units, and the `units` that suited the solve which found it."""

    w: Variables
    y: PerRow
    units: Units | None
    valid: Flag


class Kept(NamedTuple):
    """The warm loop's last factorization. `blocks` are None unless they were asked for.

    It is `fresh` if it is that of the solve's last step, with this `active` set.
    """

    factors: Any
    blocks: Any
    active: ActiveSet
    fresh: Flag


class Termination(NamedTuple):
    """With `barrier` above zero, the search ends on the central path at that μ."""

    tolerance: float
    max_iterations: int
    budget: int | None = None
    barrier: float = 0.0
    objective_unit: float | Scalar = 1.0
    kernels: Kernels = "auto"  # for the derivatives, which are traced later
    newton_steps: int | None = None

    @property
    def final_mu(self) -> float | Scalar:
        return self.barrier / self.objective_unit

    def allowance(self, work: Count) -> Count:
        """What is left of the budget after so much `work`."""
        return (self.budget or jnp.iinfo(work.dtype).max) - work


class Result(NamedTuple):
    """Where a solve ended, with the objective and the rows there, all in `units`."""

    w: Variables
    y: PerRow
    objective: Scalar
    rows: PerRow
    active: ActiveSet
    units: Units | None
    status: Count
    iterations: Count
    work: Count  # linearizations and factorizations
    retried: Flag
    residual: Scalar  # of the optimality conditions

    @staticmethod
    def at(w: Variables, y: PerRow, units: Units | None) -> "Result":
        """Before anything is known of the point."""
        none, zero, active = jnp.zeros((), int), jnp.zeros(()), jnp.zeros(y.shape, jnp.int32)
        status = none + int(Status.MAX_ITERATIONS)
        point = w, y, zero, jnp.zeros_like(y), active, units
        return Result(*point, status, none, none, none > 0, zero + jnp.inf)

    @property
    def success(self) -> Flag:
        return self.status == int(Status.CONVERGED)
