"""The Riccati recursion, which solves an optimal-control KKT system in time linear in N.

The recursion's state s_k is x_k, followed by the entries of u_{k−1} that a cost or a constraint
couples to stage k. A stage's variables are q_k = (u_k, s_k). With the transition F_k =
∂s_{k+1}/∂q_k, the stage's Hessian H_k and the cost-to-go Hessian P_{k+1}, one backward step is

    [R S; Sᵀ Q] = H_k + F_kᵀ P_{k+1} F_k,    R = L Lᵀ,    P_k = Q − (L⁻¹ S)ᵀ (L⁻¹ S)
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrl_mpc.solver.backends.factorizations import eliminate
from jaxrl_mpc.solver.backends.sparse import take
from jaxrl_mpc.xla.batching import scan
from jaxrl_mpc.xla.linear_algebra import outer_products, row_combination
from jaxrl_mpc.xla.reductions import shared

_LEAST_BLOCKS = 6


class Structure(NamedTuple):
    """The sparsity that all stages share, which is known while tracing."""

    moves: Bool[np.ndarray, "s q"]  # where the transition can be nonzero
    hessian: Int[np.ndarray, "q q"]  # the index of each stored entry, or −1 for a zero


class Stages(NamedTuple):
    """The matrices of the linear-quadratic problem."""

    transition: Float[Array, "horizon s q"]  # ∂s_{k+1}/∂q_k
    hessian: Float[Array, "horizon entries"]  # in q_k


class Factors(NamedTuple):
    cost_to_go: Float[Array, "horizon s s"]  # P_{k+1}
    root: Float[Array, "horizon inputs inputs"]  # L⁻¹
    gain: Float[Array, "horizon inputs s"]  # L⁻¹ S


def _carried_back(
    cost_to_go: Float[Array, "s s"], transition: Float[Array, "s q"], moves: Bool[np.ndarray, "s q"]
) -> Float[Array, "q q"]:
    """Return Fᵀ P F. If the dynamics consist of many small blocks, this costs n² and not n³."""
    (states, size), width = moves.shape, moves.sum(axis=0).max()
    if max(width, 3) * _LEAST_BLOCKS > states:
        return outer_products(transition, shared(outer_products(cost_to_go, transition)))
    # For each variable, list the states that it affects. The lists are padded to one length with
    # states on which its effect is zero.
    moved = np.argsort(~moves, axis=0, kind="stable")[: max(width, 1)]
    effects = shared(take(transition.ravel(), moved * size + np.arange(size)))

    def through_transition(matrix: Array) -> Array:
        terms = (
            effect[:, None] * take(matrix, rows)
            for effect, rows in zip(effects, moved, strict=True)
        )
        return functools.reduce(jnp.add, terms)

    return through_transition(shared(shared(through_transition(cost_to_go)).T))


def factor_stage(
    structure: Structure, cost_to_go: Float[Array, "s s"], stage: Stages
) -> tuple[Float[Array, "s s"], Factors]:
    """Take one backward step, from P_{k+1} to P_k."""
    states, size = stage.transition.shape
    inputs, stage_hessian = size - states, shared(take(stage.hessian, structure.hessian))
    joint = shared(stage_hessian + _carried_back(cost_to_go, stage.transition, structure.moves))
    root, gain = eliminate(joint[:inputs])
    rest = joint[inputs:, inputs:]
    # Symmetrize, because under unstable dynamics an asymmetry from rounding grows at each stage.
    return (rest + rest.T) / 2 - outer_products(gain, gain), Factors(cost_to_go, root, gain)


def factor(structure: Structure, stages: Stages, terminal: Float[Array, "s s"]) -> Factors:
    backward = functools.partial(factor_stage, structure)
    return scan(backward, terminal, stages, reverse=True)[1]


def refactor(
    structure: Structure,
    stages: Stages,
    terminal: Float[Array, "s s"],
    known: Factors,
    changed: Bool[Array, " horizon"],
) -> Factors:
    """Factor up to the last stage that has `changed`. Later stages keep the `known` factors."""
    horizon = len(changed)
    count = jnp.max(jnp.where(changed, 1 + np.arange(horizon), 0))

    def backward(done: Array, carry: tuple[Array, Factors]) -> tuple[Array, Factors]:
        k = count - 1 - done
        cost_to_go, stage_factors = factor_stage(
            structure, carry[0], jax.tree.map(lambda x: _row(x, k), stages)
        )
        put = functools.partial(
            jax.lax.dynamic_update_index_in_dim, index=k, axis=0, allow_negative_indices=False
        )
        return cost_to_go, jax.tree.map(put, carry[1], stage_factors)

    last = jnp.where(count == horizon, terminal, _row(known.cost_to_go, jnp.maximum(count - 1, 0)))
    return jax.lax.fori_loop(0, count, backward, (last, known))[1]


def _row(values: Array, k: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, k, keepdims=False, allow_negative_indices=False)


def is_convex(factors: Factors) -> Bool[Array, ""]:
    """Return whether the Hessian is positive definite on the null space of the dynamics."""
    return jnp.all(jnp.isfinite(factors.root[:, -1, -1]))


def solve(
    transition: Float[Array, "horizon s q"],
    factors: Factors,
    by_input: Float[Array, "horizon inputs"],
    by_next: Float[Array, "horizon s"],
    defects: Float[Array, "horizon s"],
    scan: Callable[..., Any] = scan,
) -> tuple[Float[Array, "horizon inputs"], Float[Array, "horizon s"], Float[Array, "horizon s"]]:
    """Solve by a backward and a forward sweep, given the gradients in u_k and s_{k+1}.

    Returns the steps in u_k, in s_{k+1} and in the costates.
    """
    inputs = by_input.shape[1]

    def backward(later: Array, stage: tuple) -> tuple[Array, tuple[Array, Array]]:
        transition, (cost_to_go, root, gain), by_input, by_next, defect = stage
        slope = shared(later + by_next)
        joint = shared(
            row_combination(shared(slope + row_combination(defect, cost_to_go)), transition)
        )
        feedforward = shared(row_combination(joint[:inputs] + by_input, root.T))
        return joint[inputs:] - row_combination(feedforward, gain), (slope, feedforward)

    def forward(state: Array, stage: tuple) -> tuple[Array, tuple[Array, Array, Array]]:
        transition, (cost_to_go, root, gain), slope, feedforward, defect = stage
        du = shared(-row_combination(shared(feedforward + row_combination(state, gain.T)), root))
        reached = shared(defect + row_combination(shared(jnp.append(du, state)), transition.T))
        return reached, (du, reached, slope + row_combination(reached, cost_to_go))

    zeros = jnp.zeros(defects.shape[1])
    sweep = scan(backward, zeros, (transition, factors, by_input, by_next, defects), reverse=True)[
        1
    ]
    return scan(forward, zeros, (transition, factors, *sweep, defects))[1]
