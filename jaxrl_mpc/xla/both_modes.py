"""Make every operation differentiable in both forward and reverse mode.

The solver takes forward derivatives of reverse ones. But a `while_loop` has no reverse mode, a
`custom_vjp` has no forward mode, and before version 0.12 JAX forgets the rule of a `custom_jvp`
inside a loop after one reverse pass. `BOTH_MODES` wraps each of these in a primitive whose
derivative is a product with the Jacobian, which is computed in the mode that works.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxrl_mpc.xla.rewriting import (
    Rewrite,
    as_equation,
    call_rewritten,
    equations_within,
    run_equation,
)

_FORGETS_RULES = jax.__version_info__ < (0, 12)
_safe_to_forget: list[Callable[[Array], Any]] = [
    jax.nn.relu,
    jax.nn.relu6,
    jax.nn.softplus,
    lambda x: jnp.logaddexp2(x, x),
]


def safe_to_forget(example: Callable[[Array], Any]) -> None:
    """Declare that the `custom_jvp` rules in `example(x)` only refine their bodies' derivatives.

    Such functions are not wrapped, so a model that uses them can still get a scalar kernel.
    """
    _safe_to_forget.append(example)


def _source(equation: Any) -> str:
    """The name, file and line of the function that a `custom_jvp_call` calls."""
    return equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info


@functools.cache
def _sources_within(example: Callable[[Array], Any]) -> set[str]:
    equations = equations_within(jax.make_jaxpr(example)(1.0).jaxpr)
    return {_source(e) for e in equations if e.primitive.name == "custom_jvp_call"}


def _lacks_a_mode(equation: Any) -> bool:
    if equation.primitive.name == "custom_jvp_call" and _FORGETS_RULES:
        return not any(_source(equation) in _sources_within(safe) for safe in _safe_to_forget)
    return equation.primitive.name in ("while", "custom_vjp_call")


def _wrapped(equation: Any, _: list[bool]) -> Any:
    # An operand may be a literal or appear twice, and each position needs its own derivative.
    types = [operand.aval for operand in equation.invars]
    renamed = equation.replace(invars=[core.Var(aval) for aval in types])
    body = jax.make_jaxpr(lambda *operands: run_equation(renamed, operands))(*types)
    reverse = equation.primitive.name == "custom_vjp_call"
    return as_equation(
        lambda *args: _opaque.bind(*args, body=body, reverse=reverse, depth=0), types
    )


BOTH_MODES = Rewrite(_lacks_a_mode, _wrapped)


def _mapped(function: Callable[..., Any], depth: int) -> Callable[..., Any]:
    """Apply `vmap` to the function `depth` times, each time over every operand."""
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
