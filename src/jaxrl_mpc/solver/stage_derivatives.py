"""First and second derivatives of one function at every stage at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


class SecondOrder(NamedTuple):
    """The gradient and Hessian are those of the weighted sum of the function's results."""

    value: Float[Array, "stages *results"]
    jacobian: Float[Array, "stages *results n"]
    gradient: Float[Array, "stages n"]
    hessian: Float[Array, "stages n n"]


def second_order(
    function: Callable[..., Array],
    arguments: tuple[Float[Array, "stages _"], ...],
    constants: tuple[Array, ...],
    weights: Float[Array, "stages *results"],
    blocks: Int[np.ndarray, " n"] | None = None,
    result_blocks: Int[np.ndarray, " results"] | None = None,
) -> SecondOrder:
    """Differentiate with respect to the concatenated `arguments`.

    Variables in different `blocks` do not interact, so one direction serves one variable of each.
    """
    sizes = [argument.shape[1] for argument in arguments]
    blocks = np.zeros(sum(sizes), int) if blocks is None else blocks
    together = blocks[:, None] == blocks[None]
    colours = np.tril(together, -1).sum(axis=1)
    seeds = np.split(
        1.0 * (np.arange(colours.max() + 1)[:, None] == colours), np.cumsum(sizes)[:-1], 1
    )

    # With the stages on the last axis, the model's arithmetic runs along contiguous memory.
    def staged(*arguments: Array) -> Array:
        return jax.vmap(function, -1, -1)(*arguments, *constants)

    def first_order(*arguments: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(staged, *arguments)
        return value, jnp.concatenate(pull_back(weights.T))

    def along(*seed: Array) -> tuple:
        point = tuple(argument.T for argument in arguments)
        tangent = tuple(
            jnp.broadcast_to(s[:, None], p.shape) for s, p in zip(seed, point, strict=True)
        )
        return jax.jvp(first_order, point, tangent)

    (value, gradient), (jacobian, hessian) = jax.vmap(along, out_axes=(None, 0))(*seeds)
    jacobian, hessian = jacobian.T, hessian.T
    if not together.all():
        hessian = jnp.where(together[None], hessian[..., colours], 0.0)
        jacobian = jacobian[..., colours]
        if result_blocks is not None:
            jacobian = jnp.where((result_blocks[:, None] == blocks[None])[None], jacobian, 0.0)
    return SecondOrder(value.T, jacobian, gradient.T, hessian)
