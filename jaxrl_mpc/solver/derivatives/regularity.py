"""Whether a solution has the properties that make its derivative exist."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.solver.iteration.active_set import ON_LIMIT
from jaxrl_mpc.solver.iteration.result import Result
from jaxrl_mpc.solver.precision import ByPrecision
from jaxrl_mpc.solver.program import Program, RowMask, ordinary_size

_RANK_TOLERANCE = ByPrecision(1e-7, 1e-3)


class Regularity(eqx.Module):
    """The three conditions under which a solution is differentiable. A failed solve meets none.

    Attributes:
        licq: Whether the gradients of the active constraints are linearly independent.
        second_order: Whether the second-order sufficient condition holds.
        strict_complementarity: Whether every active inequality has a nonzero multiplier.
    """

    licq: Bool[Array, ""]
    second_order: Bool[Array, ""]
    strict_complementarity: Bool[Array, ""]

    @property
    def holds(self) -> Bool[Array, ""]:
        return self.licq & self.second_order & self.strict_complementarity

    def warnings(self) -> list[str]:
        """Describe each condition that fails. Call this on a single solve, outside `jit`."""
        texts = [
            (
                self.licq,
                "LICQ fails: the active constraints are dependent. Remove the redundant ones.",
            ),
            (
                self.second_order,
                "Second-order sufficiency fails: the solution is not a strict minimum. Add a small "
                "quadratic term, or start elsewhere.",
            ),
            (
                self.strict_complementarity,
                "Strict complementarity fails: an active constraint has a zero multiplier, so the "
                "solution has a kink here. The Smoothed sensitivity averages over the kink.",
            ),
        ]
        return [text for holds, text in texts if not holds]


def _row_space(jacobian: Float[Array, "rows n"], chosen: RowMask) -> tuple[Array, Array]:
    """Return the rank of the chosen rows, and the projector onto their span."""
    norms = jnp.linalg.norm(jacobian, axis=1, keepdims=True)
    unit = jnp.where(chosen[:, None] & (norms > 0), jacobian / norms, 0.0)
    _, singular, basis = jnp.linalg.svd(unit, full_matrices=False)
    spans = singular > _RANK_TOLERANCE()
    return jnp.sum(spans), basis.T @ (spans[:, None] * basis)


def assess(program: Program, result: Result, tolerance: float) -> Regularity:
    """Test the three conditions, with dense matrices and so in time cubic in the problem's size.

    A residual of `tolerance` leaves a degenerate quantity at about the square root of the
    tolerance, so anything below that root counts as zero.
    """
    program = program.in_units(result.units)
    rows, w, y, small = program.rows(), result.w, result.y, tolerance**0.5
    local, identity = program.linearize(w, y, jnp.ones(())), jnp.eye(w.size)
    hessian, jacobian = jax.vmap(lambda dw: program.multiply(local.blocks, dw, 0 * y), 0, 1)(
        identity
    )
    size = ordinary_size(w)
    scale = jax.lax.rsqrt(jnp.maximum(jnp.abs(jnp.diag(hessian)), 1 / size**2))
    hessian, jacobian = scale[:, None] * hessian * scale[None], jacobian * scale[None]
    hessian, jacobian = (jnp.where(result.success, part, 0.0) for part in (hessian, jacobian))

    norms = jnp.linalg.norm(jacobian, axis=1)
    strength = jnp.minimum(y, rows.penalty - y) * norms
    on_limit = rows.present & (jnp.abs(local.rows) <= small * norms + tolerance)
    weak = on_limit & ~rows.equality & (strength <= small)
    active = (result.active == ON_LIMIT) | weak

    _, pinned = _row_space(jacobian, active & ~weak)
    # A weakly active row in the span of the strongly active rows is redundant, and causes no kink.
    kinks = weak & (
        jnp.linalg.norm(jacobian - jacobian @ pinned, axis=1) > _RANK_TOLERANCE() * norms
    )
    free, margin = identity - pinned, jnp.diag(tolerance + small * (scale / size) ** 2)
    lowest = jnp.linalg.eigvalsh(free @ (hessian - margin) @ free + pinned)[0]
    return Regularity(
        licq=result.success & (_row_space(jacobian, active)[0] == jnp.sum(active)),
        second_order=result.success & (lowest > 0),
        strict_complementarity=result.success & ~jnp.any(kinks),
    )
