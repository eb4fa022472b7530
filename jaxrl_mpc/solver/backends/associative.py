"""The Riccati recursion as associative scans, whose depth is the logarithm of the horizon.

The method follows Särkkä and García-Fernández (2023). The scans compute only what each stage
receives from its neighbour, such as the cost-to-go. The ordinary Riccati step then runs on all
stages at once, so the factors and the test of convexity are those of the sequential recursion.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrl_mpc.solver.backends import riccati
from jaxrl_mpc.solver.backends.riccati import Factors, Stages, Structure
from jaxrl_mpc.solver.backends.sparse import take
from jaxrl_mpc.solver.backends.stages import earlier, later

# To eliminate its input, a stage needs curvature in that input, which may come only from later
# stages. So each stage adds this multiple of |s_{k+1}|² to its Hessian, and the next stage
# subtracts it. Any number gives the same step. This one is about the curvature of a scaled problem,
# and is unlikely to cancel a weight that a user writes.
_BORROWED = 2**-0.5


class _Span(NamedTuple):
    """Consecutive stages with their inputs eliminated: the least cost between two states."""

    transition: Float[Array, "n n"]
    reach: Float[Array, "n n"]  # how the last state responds to its costate
    cost: Float[Array, "n n"]  # the Hessian in the first state, if the last state is free


def _one_stage(structure: Structure, stage: Stages) -> _Span:
    transition, (states, size) = stage.transition, stage.transition.shape
    inputs = size - states
    joint = take(stage.hessian, structure.hessian) + _BORROWED * transition.T @ transition
    by_input, by_state, mixed = (
        transition[:, :inputs],
        transition[:, inputs:],
        joint[:inputs, inputs:],
    )
    both = jnp.concatenate([mixed, by_input.T], axis=1)
    gain, push = jnp.split(jnp.linalg.solve(joint[:inputs, :inputs], both), 2, axis=1)
    cost = joint[inputs:, inputs:] - mixed.T @ gain - _BORROWED * jnp.eye(states)
    return _Span(by_state - by_input @ gain, by_input @ push, cost)


def _joined(second: _Span, first: _Span) -> _Span:
    coupled = jnp.eye(len(first.cost)) + first.reach @ second.cost
    both = jnp.concatenate([first.transition, first.reach], axis=1)
    transition, reach = jnp.split(jnp.linalg.solve(coupled, both), 2, axis=1)
    reach = second.transition @ reach @ second.transition.T + second.reach
    cost = first.transition.T @ second.cost @ transition + first.cost
    return _Span(second.transition @ transition, (reach + reach.T) / 2, (cost + cost.T) / 2)


def factor(structure: Structure, stages: Stages, terminal: Float[Array, "s s"]) -> Factors:
    """Compute the same factors as `riccati.factor`."""
    identity = jnp.eye(len(terminal))[None]
    end = _Span(0 * identity, 0 * identity, terminal[None] - _BORROWED * identity)
    spans = jax.vmap(functools.partial(_one_stage, structure))(stages)
    spans = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b]), spans, end)
    costs = jax.lax.associative_scan(jax.vmap(_joined), spans, reverse=True).cost
    step = jax.vmap(functools.partial(riccati.factor_stage, structure))
    return step(costs + _BORROWED * identity, stages)[1]


def affine_scan(step: Callable[..., Any], zeros: Array, stages: Any, reverse: bool = False) -> Any:
    """Compute `jax.lax.scan` from `zeros` in parallel, for a step that is affine in its carry."""

    def as_map(stage: Any) -> tuple[Array, Array]:
        return jax.jacfwd(lambda carried: 2 * (step(carried, stage)[0],), has_aux=True)(zeros)

    def composed(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return then[0] @ first[0], then[0] @ first[1] + then[1]

    _, carried = jax.lax.associative_scan(jax.vmap(composed), jax.vmap(as_map)(stages), reverse)
    results = jax.vmap(step)((later if reverse else earlier)(carried, axis=0), stages)[1]
    return carried[0 if reverse else -1], results


solve = functools.partial(riccati.solve, scan=affine_scan)
