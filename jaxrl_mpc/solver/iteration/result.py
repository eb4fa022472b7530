"""The start of a solve, its termination criteria, and its result."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxrl_mpc.solver.iteration.active_set import ActiveSet
from jaxrl_mpc.solver.program import Flag, PerRow, Scalar, Units, Variables
from jaxrl_mpc.solver.status import Status
from jaxrl_mpc.xla.kernels import Kernels

Count = Int[Array, ""]


class Start(NamedTuple):
    """A starting point in the user's units, with the `units` of the solve that found it."""

    w: Variables
    y: PerRow
    units: Units | None
    valid: Flag


class LastFactorization(NamedTuple):
    """The warm loop's last factorization, which the derivatives and the next solve may reuse."""

    factors: Any
    blocks: Any  # the matrix itself, or None unless the sensitivity method needs it
    active: ActiveSet  # the active set with which it was factored
    fresh: Flag  # whether it belongs to the solve's last step, and has no inertia correction


class Termination(NamedTuple):
    """When a solve stops. With `barrier` above zero, it stops on the central path at that μ."""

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

    def work_left(self, work: Count) -> Count:
        """Return what is left of the budget after this much `work`."""
        return (self.budget or jnp.iinfo(work.dtype).max) - work


class Result(NamedTuple):
    """The last point of a solve, with the objective and the rows there, all in `units`."""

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
        """Return the result for a point that has not been evaluated yet."""
        zero_count, zero, active = jnp.zeros((), int), jnp.zeros(()), jnp.zeros(y.shape, jnp.int32)
        status = zero_count + int(Status.MAX_ITERATIONS)
        point = w, y, zero, jnp.zeros_like(y), active, units
        return Result(*point, status, zero_count, zero_count, zero_count > 0, zero + jnp.inf)

    @property
    def success(self) -> Flag:
        return self.status == int(Status.CONVERGED)
