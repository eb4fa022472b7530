"""Make the derivatives of a failed solve NaN, but only where someone asks for them.

Multiplying by NaN would also spoil a caller who masks failed solves out, since 0·NaN is NaN. This
operation maps zero to zero and all else to NaN, and is its own transpose.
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
    """The data going into a solve. In reverse mode this stops a failed point's NaN coming out."""
    # Under `vmap`, a result must be batched wherever its tangent is.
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
    """`result` with the derivative of `smooth`, or after a failure with NaN if the data change."""
    return result


def _nan_tangent_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    success, data, result, _ = primals
    changes = varied(data, tangents[1]).tangents
    alarm = sum(
        (jnp.sum(_nan_tangent.bind(jnp.where(success, 0.0, change))) for change in changes),
        jnp.zeros(()),
    )
    change = tangents[3] if varies(tangents[3]) else jnp.zeros_like(result)
    failure = _nan_tangent.bind(jnp.broadcast_to(alarm, result.shape))
    return nan_tangent_on_failure(*primals), jnp.where(success, change, failure)


nan_tangent_on_failure.defjvp(_nan_tangent_jvp, symbolic_zeros=True)
