"""Let forward derivatives of reverse ones, which the solver takes, pass through any operation.

A `while_loop` has no reverse mode, a `custom_vjp` has no forward mode, and before version 0.12 JAX
forgets a `custom_jvp` inside a loop after one reverse pass. Each is wrapped in a primitive whose
derivative is a product with the Jacobian, taken in the mode that works.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxrl_mpc.xla.rewriting import Rewrite, as_equation, call_rewritten, run_equation

_FORGETS_RULES = jax.__version_info__ < (0, 12)
# The rules of these functions only refine what their bodies would give.
_PLAIN_BODIES = tuple(
    str(Path(package).parent / part)
    for package, part in [
        (jax.__file__, "_src/nn"),
        (jax.__file__, "_src/numpy"),
        (jax.__file__, "_src/lax/other"),
        (Path(__file__).parent, "process/integration"),
    ]
)


def _lacks_a_mode(equation: Any) -> bool:
    if equation.primitive.name == "custom_jvp_call" and _FORGETS_RULES:
        source = equation.params["call_jaxpr"].jaxpr.debug_info.func_filename or ""
        return not source.startswith(_PLAIN_BODIES)
    return equation.primitive.name in ("while", "custom_vjp_call")


def _wrapped(equation: Any, _: list[bool]) -> Any:
    # An operand may be a literal, or be named twice, and each place needs its own derivative.
    types = [operand.aval for operand in equation.invars]
    renamed = equation.replace(invars=[core.Var(aval) for aval in types])
    body = jax.make_jaxpr(lambda *operands: run_equation(renamed, operands))(*types)
    reverse = equation.primitive.name == "custom_vjp_call"
    return as_equation(
        lambda *args: _opaque.bind(*args, body=body, reverse=reverse, depth=0), types
    )


BOTH_MODES = Rewrite(_lacks_a_mode, _wrapped)


def _mapped(function: Callable[..., Any], depth: int) -> Callable[..., Any]:
    """`depth` counts the `vmap`s around the primitive, each of which maps every operand."""
    return functools.reduce(lambda inner, _: jax.vmap(inner), range(depth), function)


def _run(*operands: Any, body: Any, reverse: bool, depth: int) -> Sequence[Array]:
    return _mapped(core.jaxpr_as_fun(body), depth)(*operands)


def _shapes(*operands: Any, body: Any, reverse: bool, depth: int) -> tuple[list[Any], Any]:
    if not depth:
        return body.out_avals, body.effects
    sizes = operands[0].shape[:depth]
    return [jax.core.ShapedArray(sizes + a.shape, a.dtype) for a in body.out_avals], body.effects


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, depth: int, **params: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    leading = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs]
    results = _opaque.bind(*leading, depth=depth + 1, **params)
    return results, [0] * len(results)


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _differentiate(operands: Any, tangents: Any, *, body: Any, reverse: bool, depth: int) -> Any:
    def push_forward(operands: Sequence[Array], changes: dict[int, Array]) -> dict[int, Array]:
        def real_results(varied: dict[int, Array]) -> dict[int, Array]:
            results = core.jaxpr_as_fun(body)(*(varied.get(i, x) for i, x in enumerate(operands)))
            return {place: result for place, result in enumerate(results) if _is_real(result)}

        jacobian = (jax.jacrev if reverse else jax.jacfwd)(real_results)
        blocks = call_rewritten(jacobian, [BOTH_MODES], {i: operands[i] for i in changes})
        return {
            place: jnp.asarray(sum(jnp.tensordot(row[i], x, x.ndim) for i, x in changes.items()))
            for place, row in blocks.items()
        }

    changes = {i: x for i, x in enumerate(tangents) if type(x) is not ad.Zero and _is_real(x)}
    found = _mapped(push_forward, depth)(list(operands), changes) if changes else {}
    results = _opaque.bind(*operands, body=body, reverse=reverse, depth=depth)
    return results, [
        found[i].astype(x.dtype) if i in found else ad.Zero(jax.typeof(x).to_tangent_aval())
        for i, x in enumerate(results)
    ]


_opaque = core.Primitive("jaxrl_mpc_opaque")
_opaque.multiple_results = True
setattr(_opaque, "is_high", lambda *_, **__: False)  # noqa: B010 (its lowering takes any body)
_opaque.def_impl(_run)
_opaque.def_effectful_abstract_eval(_shapes)
mlir.register_lowering(_opaque, mlir.lower_fun(_run))
batching.primitive_batchers[_opaque] = _batch
ad.primitive_jvps[_opaque] = _differentiate
