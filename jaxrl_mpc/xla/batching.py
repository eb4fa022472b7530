"""Branches and loops in the form that suits the kernels in use, also under `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool

from jaxrl_mpc.xla.kernels import portable

Result = TypeVar("Result")
Flag = Bool[Array, ""]

_UNROLLED = 16  # iterations of a `scan` that the portable kernels write out


def batched(solve: Callable[..., Result]) -> Callable[..., Result]:
    """Make `vmap` run the members of a batch in turn, unless the kernels are portable.

    Each member then stops as soon as it has converged, and its loops stay small enough for XLA to
    compile as one function. `solve` must not close over a tracer.
    """
    return solve if portable() else sequential_vmap(jax.jit(solve))


@custom_vmap
def _any_member(flag: Flag) -> Flag:
    """The flag itself, or under `vmap` whether it holds for any member of the batch."""
    return flag


@_any_member.def_vmap
def _over_batch(size: int, batched: list[bool], flags: Array) -> tuple[Flag, bool]:
    return _any_member(jnp.any(flags)), False


def select(condition: Flag, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def stacked(trees: Sequence[Any]) -> Any:
    """Stack pytrees of one structure along a new first axis, as NumPy arrays on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def branch(
    condition: Flag, chosen: Callable[..., Result], otherwise: Callable[..., Result], *operands: Any
) -> Result:
    """`jax.lax.cond`, except that a batch runs `chosen` only if one of its members needs it."""
    if not portable():
        return jax.lax.cond(condition, chosen, otherwise, *operands)
    usual = otherwise(*operands)

    def mixed() -> Result:
        return select(condition, chosen(*operands), usual)

    return jax.lax.cond(_any_member(condition), mixed, lambda: usual)


def either(
    condition: Flag, chosen: Callable[[], Result], otherwise: Callable[[], Result]
) -> Result:
    """`branch` for a cheap `chosen`. A GPU computes both sides, so its host need not wait."""
    if not portable():
        return jax.lax.cond(condition, chosen, otherwise)
    return select(condition, chosen(), otherwise())


def scan(
    body: Callable[[Any, Any], Any],
    start: Any,
    rows: Any,
    length: int | None = None,
    reverse: bool = False,
) -> Any:
    """`jax.lax.scan` for a small body. It is unrolled for a GPU, to save the loop's launches."""
    return jax.lax.scan(body, start, rows, length, reverse, _UNROLLED if portable() else 1)


def repeat_exactly(
    trips: int, goes_on: Callable[[Any], Array], body: Callable[[Any], Any], start: Any
) -> Any:
    """A while loop of at most `trips` iterations, for which a GPU's host never has to wait.

    Every iteration runs, and its result is discarded once `goes_on` is false.
    """
    return jax.lax.fori_loop(
        0, trips, lambda _, carry: select(goes_on(carry), body(carry), carry), start
    )


def repeat(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], start: Any) -> Any:
    """`jax.lax.while_loop` for a large body, in a form that JAX 0.10 compiles sooner on a CPU.

    If a loop's condition reads a single value, XLA takes that value for a counter. To find the
    number of iterations, each compiler pass then copies everything that the value depends on. A
    second value in the condition prevents this.
    """
    if portable():
        return jax.lax.while_loop(goes_on, body, start)
    return jax.lax.while_loop(
        lambda carry: goes_on(carry[0]) & (carry[1] >= 0),
        lambda carry: (body(carry[0]), carry[1] + 1),
        (start, jnp.zeros((), int)),
    )[0]
