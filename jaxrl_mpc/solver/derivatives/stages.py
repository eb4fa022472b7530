"""The KKT system of an optimal-control problem, stage by stage."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrl_mpc.solver.backends.shooting import ShootingProgram
from jaxrl_mpc.solver.backends.sparse import take
from jaxrl_mpc.solver.derivatives.matrix import KKTMatrix, Point
from jaxrl_mpc.solver.program import INACTIVE

Sweep = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


class Stages(eqx.Module):
    """The KKT system as an equivalent linear-quadratic problem, in the solver's scaled units.

        minimize    Σ ½ s_kᵀ Q_k s_k + u_kᵀ S_k s_k + ½ u_kᵀ R_k u_k + r_k·u_k + q_k·s_{k+1}
                    + ½ s_Nᵀ terminal s_N
        subject to  s_{k+1} = A_k s_k + B_k u_k + c_k,  s_0 = 0,
                    C_k s_k + D_k u_k + E_k s_{k+1} given, in the active rows

    The right-hand side of the KKT system gives r, q and c. The state s_k is x_k, followed by the
    entries of u_{k−1} that a cost or a constraint couples to stage k. The stage is the first axis
    of every array except `terminal`.

    Attributes:
        A: ∂s_{k+1}/∂s_k.
        B: ∂s_{k+1}/∂u_k.
        Q: The Lagrangian's Hessian in s_k.
        S: The mixed Hessian in u_k and s_k.
        R: The Hessian in u_k.
        terminal: The Hessian in s_N.
        C: The constraints' Jacobian with respect to s_k. Its rows are the lower bounds, the upper
            bounds and then the other constraints. Any bounds on states come before those on inputs.
        D: The constraints' Jacobian with respect to u_k.
        E: The constraints' Jacobian with respect to s_{k+1}.
        active: Which of those rows are active.
        matrix: The KKT matrix in the solver's own form.
    """

    A: Float[Array, "horizon s s"]
    B: Float[Array, "horizon s inputs"]
    Q: Float[Array, "horizon s s"]
    S: Float[Array, "horizon inputs s"]
    R: Float[Array, "horizon inputs inputs"]
    terminal: Float[Array, "s s"]
    C: Float[Array, "horizon rows s"]
    D: Float[Array, "horizon rows inputs"]
    E: Float[Array, "horizon rows s"]
    active: Bool[Array, "horizon rows"]
    matrix: KKTMatrix

    def penalized(self) -> "Stages":
        """Return the problem with its active rows as heavy penalties in Q, S, R and `terminal`."""
        blocks = _hessians(self.matrix, self.matrix.dual_shift)
        return dataclasses.replace(self, **blocks, active=jnp.zeros_like(self.active))

    def solve(self, target: Point, sweep: Sweep) -> Point:
        """Solve the KKT system with your own solver of the `penalized` problem.

        Args:
            target: The right-hand side, as `Sensitivity.solve` gets it.
            sweep: `sweep(r, q, c)` returns u_0 … u_{N−1}, s_1 … s_N, and the gradients of the
                cost-to-go at those states. It is called repeatedly, until iterative refinement has
                removed the error of the penalties.
        """
        matrix, program = self.matrix, _shooting(self.matrix)
        stiffness = 1 / matrix.dual_shift
        return matrix.solve(
            target, lambda *right: program.solve_by(sweep, matrix.blocks, stiffness, *right)
        )


def _shooting(matrix: KKTMatrix) -> ShootingProgram:
    if not isinstance(matrix.program, ShootingProgram):
        raise ValueError("a problem of solve_nlp has no stages: look at system.has_stages first")
    return matrix.program


def _hessians(matrix: KKTMatrix, dual_shift: Array) -> dict[str, Array]:
    program, blocks = _shooting(matrix), matrix.blocks
    shift, inputs = jnp.zeros_like(program.box()[0]), program.inputs
    structure, stages, terminal = program.model(blocks, shift, dual_shift, jnp.ones(()))
    hessian = jnp.moveaxis(take(stages.hessian.T, structure.hessian), -1, 0)
    by_input, by_state = hessian[:, :inputs], hessian[:, inputs:, inputs:]
    return {
        "Q": by_state,
        "S": by_input[..., inputs:],
        "R": by_input[..., :inputs],
        "terminal": terminal,
    }


def stages_of(matrix: KKTMatrix) -> Stages:
    program, transition = _shooting(matrix), matrix.blocks.transition
    inputs, (of_stage, following) = program.inputs, program.rows_by_stage(matrix.blocks)
    return Stages(
        A=transition[..., inputs:],
        B=transition[..., :inputs],
        **_hessians(matrix, jnp.full_like(matrix.dual_shift, INACTIVE)),
        C=of_stage[..., inputs:],
        D=of_stage[..., :inputs],
        E=following[..., inputs:],
        active=jnp.concatenate(program.split(matrix.held)[1:]).T,
        matrix=matrix,
    )
