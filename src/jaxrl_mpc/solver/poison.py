"""Make the derivatives of a failed solve NaN, but only where someone asks for them.

Multiplying by NaN would also spoil a caller who masks failed solves out, since 0·NaN is NaN. This
operation maps zero to zero and all else to NaN, and is its own transpose.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxrl_mpc.solver.program import Flag


def _nan_unless_zero(tangent: Array) -> Array:
    return jnp.where(tangent == 0, jnp.zeros_like(tangent), jnp.nan)


_poison = core.Primitive("jaxrl_mpc_poison")
_poison.def_impl(_nan_unless_zero)
_poison.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_poison, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
batching.defvectorized(_poison)
ad.deflinear2(_poison, lambda cotangent, _: [_poison.bind(cotangent)])


def screened(success: Flag, tangents: Sequence[Array]) -> list[Array]:
    """Tangents going in. In reverse mode this stops the NaN of a failed point coming out."""
    return [jnp.where(success, tangent, 0.0) for tangent in tangents]


def signalled(success: Flag, tangents: Sequence[Array], results: Any) -> Any:
    """The resulting tangents, or after a failure NaN if any of `tangents` is not zero."""
    alarm = sum(jnp.sum(_poison.bind(jnp.where(success, 0.0, t))) for t in tangents)

    def signal(result: Array) -> Array:
        return jnp.where(success, result, _poison.bind(jnp.broadcast_to(alarm, result.shape)))

    return jax.tree.map(signal, results)
