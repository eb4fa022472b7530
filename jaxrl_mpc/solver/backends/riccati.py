"""A Riccati recursion: the KKT system of an optimal-control problem, linear in the horizon.

Stage k owns v_k = (x_{k+1}, u_k). That pair is also the recursion's state, which lets a cost couple
successive inputs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.solver.backends.factorizations import inverse_cholesky
from jaxrl_mpc.xla.linear_algebra import hot_transposed_dot, transposed_dot
from jaxrl_mpc.xla.reductions import LIBRARY_REDUCTION, shared

Blocks = Int[np.ndarray, " n"]
"""The block of each state and input. A variable moves only the states of its own."""

_LEAST_BLOCKS = 6


class Stages(NamedTuple):
    """The quadratic model, with n = states + inputs."""

    dynamics: Float[Array, "horizon states n"]  # ∂x_{k+1}/∂(x_k, u_k)
    dynamics_hessian: Float[Array, "horizon n n"]  # in (x_k, u_k)
    hessian: Float[Array, "horizon n n"]  # in v_k
    coupling: Float[Array, "horizon inputs inputs"]  # ∂²/∂u_k∂u_{k−1}


class Factors(NamedTuple):
    cost_to_go: Float[Array, "horizon n n"]  # Hessian in v_k
    root: Float[Array, "horizon inputs inputs"]  # L⁻¹ of the Hessian in u_k
    gain: Float[Array, "horizon inputs n"]  # L⁻¹ times the mixed Hessian in u_k and v_{k−1}


def transition(dynamics: Float[Array, "states n"]) -> Float[Array, "n n"]:
    """∂v_k/∂(x_k, u_k)."""
    states, size = dynamics.shape
    return jnp.concatenate([dynamics, jnp.eye(size)[states:]])


def _carried_back(
    cost_to_go: Float[Array, "n n"], dynamics: Float[Array, "states n"], blocks: Blocks
) -> Float[Array, "n n"]:
    """The Hessian in v_k as one in (x_k, u_k). With many small blocks that costs n², not n³."""
    states, size = dynamics.shape
    moves = blocks[:, None] == blocks[None, :states]
    width = moves.sum(axis=1).max()
    if size**3 < LIBRARY_REDUCTION or width * _LEAST_BLOCKS > states:
        whole = transition(dynamics)
        return hot_transposed_dot(whole, hot_transposed_dot(cost_to_go, whole))
    # The states that each variable moves, filled up with others, on which its effect is zero.
    moved, variables = np.argsort(~moves, axis=1, kind="stable")[:, :width], np.arange(size)

    def through_transition(matrix: Array) -> Array:
        of_inputs = jnp.where((variables >= states)[:, None], matrix, 0.0)
        return sum((dynamics[own, variables][:, None] * matrix[own] for own in moved.T), of_inputs)

    return through_transition(shared(through_transition(cost_to_go).T))


def factor_stage(
    blocks: Blocks, later: Float[Array, "n n"], stage: Stages
) -> tuple[Float[Array, "n n"], tuple[Factors, Bool[Array, ""]]]:
    """From the later stages' Hessian in v_k to that in v_{k−1}, with this stage's too."""
    states, size = stage.dynamics.shape
    cost_to_go = later + stage.hessian
    joint = _carried_back(cost_to_go, stage.dynamics, blocks) + stage.dynamics_hessian
    root, convex = inverse_cholesky(joint[states:, states:])
    mixed = jnp.concatenate([joint[states:, :states], stage.coupling], axis=1)
    gain, of_states = transposed_dot(root.T, mixed), joint[:states, :states]
    earlier = jnp.pad((of_states + of_states.T) / 2, (0, size - states))
    return earlier - transposed_dot(gain, gain), (Factors(cost_to_go, root, gain), convex)


def factor(stages: Stages, blocks: Blocks) -> tuple[Factors, Bool[Array, ""]]:
    """The factors, and whether the model is convex on the dynamics' null space."""
    backward, last = functools.partial(factor_stage, blocks), jnp.zeros(stages.hessian.shape[1:])
    _, (factors, convex) = jax.lax.scan(backward, last, stages, reverse=True)
    return factors, jnp.all(convex)


def solve(
    dynamics: Float[Array, "horizon states n"],
    factors: Factors,
    gradient: Float[Array, "horizon n"],
    defects: Float[Array, "horizon states"],
    scan: Callable[..., Any] = jax.lax.scan,
) -> tuple[Float[Array, "horizon n"], Float[Array, "horizon states"]]:
    """The step in each v_k, and in the multipliers of the dynamics."""
    _, states, size = dynamics.shape

    def backward(later: Array, stage: tuple) -> tuple[Array, tuple[Array, Array]]:
        dynamics, factors, gradient, defect = stage
        cost_gradient = later + gradient
        shifted = cost_gradient + factors.cost_to_go[:, :states] @ defect
        joint = shifted[:states] @ dynamics
        feedforward = factors.root @ (joint[states:] + shifted[states:])
        earlier = jnp.pad(joint[:states], (0, size - states)) - feedforward @ factors.gain
        return earlier, (cost_gradient, feedforward)

    def forward(last: Array, stage: tuple) -> tuple[Array, tuple[Array, Array]]:
        dynamics, factors, cost_gradient, feedforward, defect = stage
        du = -(factors.gain @ last + feedforward) @ factors.root
        dv = jnp.concatenate([dynamics @ jnp.concatenate([last[:states], du]) + defect, du])
        return dv, (dv, factors.cost_to_go[:states] @ dv + cost_gradient[:states])

    zeros = jnp.zeros(size)
    _, sweep = scan(backward, zeros, (dynamics, factors, gradient, defects), reverse=True)
    return scan(forward, zeros, (dynamics, factors, *sweep, defects))[1]
