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

_UNROLLED = 16  # trips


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


def select(condition: Flag, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def branch(
    condition: Flag, chosen: Callable[..., Result], otherwise: Callable[..., Result], *operands: Any
) -> Result:
    """`jax.lax.cond`, except that a batch pays for `chosen` only if one of its members takes it."""
    if not portable():
        return jax.lax.cond(condition, chosen, otherwise, *operands)
    usual = otherwise(*operands)

    def mixed() -> Result:
        return select(condition, chosen(*operands), usual)

    return jax.lax.cond(_any_member(condition), mixed, lambda: usual)


def either(
    condition: Flag, chosen: Callable[[], Result], otherwise: Callable[[], Result]
) -> Result:
    """`branch`, where `chosen` costs a batch less than the host's wait for the condition."""
    if not portable():
        return jax.lax.cond(condition, chosen, otherwise)
    return select(condition, chosen(), otherwise())


def seldom(condition: Flag, change: Callable[[Flag, Result], Result], usual: Result) -> Result:
    """`change(condition, usual)` where the condition holds, and elsewhere `usual`."""
    if portable():
        return branch(condition, lambda: change(condition, usual), lambda: usual)
    # Unlike a branch, a loop that is not entered copies nothing.
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.asarray(False), change(*carry)),
        (condition, usual),
    )[1]


def scan(
    body: Callable[[Any, Any], Any],
    start: Any,
    rows: Any,
    length: int | None = None,
    reverse: bool = False,
) -> Any:
    """`jax.lax.scan`, for a small body. Each trip would cost a GPU launches for its bookkeeping."""
    return jax.lax.scan(body, start, rows, length, reverse, _UNROLLED if portable() else 1)


def repeat_exactly(
    trips: int, goes_on: Callable[[Any], Array], body: Callable[[Any], Any], start: Any
) -> Any:
    """`repeat` for at most so many `trips`. All of them run, so the host never waits."""
    return jax.lax.fori_loop(
        0, trips, lambda _, carry: select(goes_on(carry), body(carry), carry), start
    )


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
