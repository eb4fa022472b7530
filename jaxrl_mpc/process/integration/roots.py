"""Roots and fractional powers that stay finite at zero, as in the outflow of an empty tank.

`sqrt(x)` has no derivative at zero, and an integration step overshoots zero a little. Either would
fill a simulation, a filter or a plan with NaN. The user's traced function is therefore rewritten.
For arguments above 1e-30, all values and derivatives are unchanged. For smaller ones:

- A root of a negative number is zero if that number depends on the state, and stays NaN if not.
- At zero the derivative is large but finite, so that an optimizer sees what moving away gains.
- In the dynamics, a root of the state is flat at zero instead: an integrator's stages would
  multiply the large derivatives until they overflow.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from jaxrl_mpc.xla.both_modes import BOTH_MODES, safe_to_forget
from jaxrl_mpc.xla.rewriting import Rewrite, as_equation, call_rewritten

_ZERO = 1e-30
_STEEP = 1e-10  # The derivatives at this point stand in for those at zero.
_ROOTS = ("sqrt", "cbrt", "pow")


@dataclasses.dataclass(frozen=True)
class FiniteRoots:
    """`function` with its roots rewritten. Its first argument is the state or the outputs."""

    function: Callable[..., Any]
    integrated: bool = False

    def __call__(self, state: Any, *others: Any) -> Any:
        roots = Rewrite(_is_root, functools.partial(_without_pole, self.integrated))
        return call_rewritten(lambda x: self.function(x, *others), [roots, BOTH_MODES], state)


def as_written(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as the user wrote it, without the rewriting of its roots."""
    return function.function if isinstance(function, FiniteRoots) else function


class _Rule(NamedTuple):
    """How a power is guarded and differentiated."""

    exponent: float | None  # None if it is traced
    of_state: bool  # whether the base depends on the state
    flat: bool  # whether the derivatives at zero are zero
    order: int = 0  # the number of derivatives taken so far


def _exponent(equation: Any) -> float | None:
    if equation.primitive.name != "pow":
        return 1 / 2 if equation.primitive.name == "sqrt" else 1 / 3
    exponent = equation.invars[1]
    is_number = isinstance(exponent, core.Literal) and np.ndim(exponent.val) == 0
    return float(exponent.val) if is_number else None


def _is_root(equation: Any) -> bool:
    if equation.primitive.name not in _ROOTS:
        return False
    exponent = _exponent(equation)
    real = all(jnp.issubdtype(operand.aval.dtype, jnp.floating) for operand in equation.invars)
    return real and (exponent is None or (exponent > 0 and not exponent.is_integer()))


def _without_pole(integrated: bool, equation: Any, of_state: list[bool]) -> Any:
    rule = _Rule(_exponent(equation), of_state[0], of_state[0] and integrated)
    return _replacement(equation.primitive.name, rule, tuple(v.aval for v in equation.invars))


@functools.lru_cache(maxsize=256)
def _replacement(name: str, rule: _Rule, operands: tuple[Any, ...]) -> Any:
    """One equation that takes the root's operands and gives its guarded result."""

    def finite_root(base: Array, exponent: Any = rule.exponent) -> Array:
        if name == "cbrt":
            sign = jnp.where(base < 0, -1, 1)
            return sign * _power(rule, sign * base, jnp.full_like(base, exponent))
        return _power(rule, *jnp.broadcast_arrays(base, jnp.asarray(exponent, base.dtype)))

    return as_equation(finite_root, operands)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(rule: _Rule, base: Array, exponent: Array) -> Array:
    """base ** (exponent − order), guarded at zero.

    The guards act on the derivative's coefficient and not on the tangents, so they cost no more for
    many directions than for one.
    """
    at_zero, below = jnp.abs(base) <= _ZERO, (base < 0) & rule.of_state
    if rule.exponent is None:
        # Whole powers are smooth across zero, and a negative power has a true pole there.
        whole = exponent == jnp.round(exponent)
        at_zero &= (exponent > 0) & ~whole | (exponent >= 0) & (exponent < rule.order)
        below &= (exponent > 0) & ~whole
    vanishes = below | at_zero if rule.flat or rule.order == 0 else below & ~at_zero
    base = jnp.where(at_zero | below, _STEEP, base)
    if rule.exponent is None:
        value = base ** (exponent - rule.order)
    elif rule.exponent == 0.5:
        value = jnp.sqrt(base) / base**rule.order if rule.order else jnp.sqrt(base)
    else:
        value = base ** (rule.exponent - rule.order)
    return jnp.where(vanishes, 0.0, value)


def _power_jvp(rule: _Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (base, exponent), value = primals, _power(rule, *primals)
    by_base, by_exponent = (
        None if isinstance(tangent, jax.custom_derivatives.SymbolicZero) else tangent
        for tangent in tangents
    )
    change = jnp.zeros_like(value)
    if by_base is not None:
        factor = (exponent if rule.exponent is None else rule.exponent) - rule.order
        change = by_base * (factor * _power(rule._replace(order=rule.order + 1), *primals))
    if by_exponent is not None:
        change += by_exponent * (value * jnp.log(jnp.where(base > _ZERO, base, _STEEP)))
    return value, change


_power.defjvp(_power_jvp, symbolic_zeros=True)
safe_to_forget(lambda x: _power(_Rule(0.5, True, True), x, x))
