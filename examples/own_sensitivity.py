"""A custom sensitivity method that uses the stages, and gives a policy gradient its ∂u/∂θ."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxrl_mpc import SolverOptions, TrainingSettings, compare, load_case, train
from jaxrl_mpc.rules import PolicyGradient
from jaxrl_mpc.sensitivities import Lagrangian

jax.config.update("jax_enable_x64", True)


@dataclasses.dataclass(frozen=True)
class Riccati(Lagrangian):
    """The textbook recursion: the cost-to-go is ½ sᵀP s + p·s, and the input is K s + k."""

    def solve(self, system, point, target):
        if not system.has_stages:  # a problem of solve_nlp, such as the RTO's
            return system.solve(point, target)
        lq = system.stages(point).penalized()

        def factor(P, stage):
            A, B, Q, S, R = stage
            inverse, G = inverted(R + B.T @ P @ B), S + B.T @ P @ A
            K = -inverse @ G
            before = Q + A.T @ P @ A + G.T @ K
            return (before + before.T) / 2, (A, B, P, K, inverse)

        factors = jax.lax.scan(factor, lq.terminal, (lq.A, lq.B, lq.Q, lq.S, lq.R), reverse=True)[1]

        def backward(p, stage):
            (A, B, P, K, inverse), r, q, c = stage
            gradient = P @ c + p + q
            g = r + B.T @ gradient
            return A.T @ gradient + K.T @ g, (-inverse @ g, p + q)

        def forward(s, stage):
            (A, B, P, K, _), k, p, c = stage
            u = K @ s + k
            s = A @ s + B @ u + c
            return s, (u, s, P @ s + p)

        def sweep(r, q, c):
            k, p = jax.lax.scan(backward, 0 * c[0], (factors, r, q, c), reverse=True)[1]
            return jax.lax.scan(forward, 0 * c[0], (factors, k, p, c))[1]

        return lq.solve(target, sweep)


def inverted(matrix):
    """Inverts by Gauss–Jordan elimination. At this size a LAPACK call costs more than a stage."""
    for i, is_pivot in enumerate(np.eye(len(matrix), dtype=bool)):
        row = jnp.where(is_pivot, 1.0, matrix[i]) / matrix[i, i]
        others = jnp.where(is_pivot, 0.0, matrix) - jnp.outer(matrix[:, i], row)
        matrix = jnp.where(is_pivot[:, None], row, others)
    return matrix


def gap_closed_with(sensitivity):
    case = load_case(f"{Path(__file__).with_name('reactor.py')}:case")
    training = train(
        case,
        TrainingSettings(episodes=30, steps=240),
        rule=PolicyGradient(),
        solver_options=SolverOptions(sensitivity=sensitivity),
    )
    return compare(case, {"own": training.policy}).gap_closed("own")[0]


if __name__ == "__main__":
    print(f"gap closed: {gap_closed_with(Riccati()):.2f}")
