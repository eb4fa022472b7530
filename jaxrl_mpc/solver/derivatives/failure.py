"""Make the derivatives of a failed solve NaN, but only where the caller uses them.

Multiplying the derivatives by NaN would also spoil the gradient of a caller who masks failed solves
out, since 0·NaN is NaN. The primitive here instead maps zero to zero and everything else to NaN. It
is its own transpose.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxrl_mpc.solver.derivatives.tangents import varied, varies
from jaxrl_mpc.solver.program import Flag


def _nan_unless_zero(tangent: Array) -> Array:
    return jnp.where(tangent == 0, jnp.zeros_like(tangent), jnp.nan)


_nan_tangent = core.Primitive("jaxrl_mpc_nan_unless_zero")
_nan_tangent.def_impl(_nan_unless_zero)
_nan_tangent.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_nan_tangent, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
batching.defvectorized(_nan_tangent)
ad.deflinear2(_nan_tangent, lambda cotangent, _: [_nan_tangent.bind(cotangent)])


@jax.custom_jvp
def zero_tangent_on_failure(success: Flag, data: Any) -> Any:
    """Return the data of a solve, with zero tangents if the solve has failed.

    In reverse mode, this keeps the NaNs at a failed point from reaching the data's gradients.
    """
    # `where` makes the result batched under `vmap`, which it must be wherever its tangent is.
    return jax.tree.map(lambda leaf: jnp.where(success, leaf, leaf), data)


def _zero_tangent_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    def masked(tangent: Any) -> Any:
        return (
            jnp.where(primals[0], tangent, jnp.zeros_like(tangent)) if varies(tangent) else tangent
        )

    return zero_tangent_on_failure(*primals), jax.tree.map(masked, tangents[1])


zero_tangent_on_failure.defjvp(_zero_tangent_jvp, symbolic_zeros=True)


@jax.custom_jvp
def nan_tangent_on_failure(success: Flag, data: Any, result: Array, smooth: Array) -> Array:
    """Return `result`, with the tangent of `smooth`.

    After a failure the tangent is NaN instead, unless the tangents of `data` are all zero.
    """
    return result


def _nan_tangent_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    success, data, result, _ = primals
    changes = varied(data, tangents[1]).tangents
    nan_if_changed = sum(
        (jnp.sum(_nan_tangent.bind(jnp.where(success, 0.0, change))) for change in changes),
        jnp.zeros(()),
    )
    change = tangents[3] if varies(tangents[3]) else jnp.zeros_like(result)
    failure = _nan_tangent.bind(jnp.broadcast_to(nan_if_changed, result.shape))
    return nan_tangent_on_failure(*primals), jnp.where(success, change, failure)


nan_tangent_on_failure.defjvp(_nan_tangent_jvp, symbolic_zeros=True)
