"""Branches and loops under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool

from jaxrl_mpc.xla.kernels import portable

Result = TypeVar("Result")
Flag = Bool[Array, ""]


def batched(solve: Callable[..., Result]) -> Callable[..., Result]:
    """For a function that closes over no tracer. The CPU's kernels take its members in turn.

    Each then stops when it is done, and its loops are small enough for XLA to make one function of.
    """
    return solve if portable() else sequential_vmap(jax.jit(solve))


@custom_vmap
def _any_member(flag: Flag) -> Flag:
    return flag


@_any_member.def_vmap
def _over_batch(size: int, batched: list[bool], flags: Array) -> tuple[Flag, bool]:
    return _any_member(jnp.any(flags)), False


def branch(
    condition: Flag, chosen: Callable[..., Result], otherwise: Callable[..., Result], *operands: Any
) -> Result:
    """`jax.lax.cond`, except that a batch pays for `chosen` only if one of its members takes it."""
    if not portable():
        return jax.lax.cond(condition, chosen, otherwise, *operands)
    usual = otherwise(*operands)

    def mixed() -> Result:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen(*operands), usual)

    return jax.lax.cond(_any_member(condition), mixed, lambda: usual)


def repeat(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], start: Any) -> Any:
    """`jax.lax.while_loop`, for a large body.

    Where a condition reads one value, XLA takes that for a counter, and copies all that it depends
    on in each of its passes to find the number of trips. So this condition reads a second one.
    """
    if portable():
        return jax.lax.while_loop(goes_on, body, start)
    return jax.lax.while_loop(
        lambda carry: goes_on(carry[0]) & (carry[1] >= 0),
        lambda carry: (body(carry[0]), carry[1] + 1),
        (start, jnp.zeros((), int)),
    )[0]
