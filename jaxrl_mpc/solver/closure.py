"""Turn a function into a pytree of the tracers that it closes over, so that they get derivatives.

The libraries' closure conversions do not fit. `jax.closure_convert` leaves integer tracers inside
the function, from where they would leak. `equinox.filter_closure_convert` turns constants into
leaves too, which hides their zeros from the solver.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from jaxrl_mpc.xla.both_modes import BOTH_MODES


@dataclasses.dataclass(eq=False)
class _Constants:
    """The constants of a trace, with None in the place of each captured tracer.

    They are static, so that their zeros are known while tracing and save work.
    """

    values: list[Any]


class Closure(eqx.Module):
    """A traced function of arrays. `captured` holds the tracers that the function closed over."""

    captured: list[Array]
    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    constants: _Constants = eqx.field(static=True)

    def __call__(self, *args: Array) -> Any:
        captured = iter(self.captured)
        values = [
            next(captured) if constant is None else constant for constant in self.constants.values
        ]
        return self.structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, values, *args))


def close(function: Callable[..., Any], *examples: Array) -> tuple[Closure, Any]:
    """Trace the function on the examples. Return its `Closure` and the shapes of its results."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    captured: list[Any] = [
        constant for constant in traced.consts if isinstance(constant, jax.core.Tracer)
    ]
    constants = _Constants(
        [None if isinstance(constant, jax.core.Tracer) else constant for constant in traced.consts]
    )
    return Closure(
        captured, BOTH_MODES(traced.jaxpr), jax.tree.structure(shapes), constants
    ), shapes


def recomputing(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, with `jax.checkpoint` around the body of each `scan`.

    For a small model, storing each step's intermediate values for the reverse pass costs more than
    computing them again.
    """

    def run(*args: Array) -> Any:
        closure, _ = close(function, *args)
        return dataclasses.replace(closure, jaxpr=_recomputing(closure.jaxpr))(*args)

    return run


def _recomputing(jaxpr: Any) -> Any:
    def rewrite(equation: Any) -> Any:
        if equation.primitive.name not in ("scan", "jit"):
            return equation
        body = equation.params["jaxpr"]
        if equation.primitive.name == "jit":
            run = functools.partial(jax.core.eval_jaxpr, _recomputing(body.jaxpr), body.consts)
        else:
            run = jax.checkpoint(jaxpr_as_fun(body), prevent_cse=False)
        return equation.replace(
            params={**equation.params, "jaxpr": jax.make_jaxpr(run)(*body.in_avals)}
        )

    return jaxpr.replace(eqns=[rewrite(equation) for equation in jaxpr.eqns])


def as_scalar(value: Any, name: str) -> Array:
    value = jnp.asarray(value, float)
    if value.size != 1:
        raise ValueError(f"{name} must return one number, not an array of shape {value.shape}")
    return value.reshape(())


def with_default(given: Any, default: float) -> Array:
    """Convert to an array of floats, with `default` in the place of each None."""
    filled = jax.tree.map(lambda x: default if x is None else x, given, is_leaf=lambda x: x is None)
    return jnp.asarray(filled, float)


def as_vector(tree: Any) -> Array:
    """All the numbers of a pytree as one vector of floats."""
    leaves = [jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0)


def from_vector(vector: Array, like: Any) -> Any:
    """The inverse of `as_vector`, for a pytree with the shapes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts = jax.lax.split(vector, [leaf.size for leaf in leaves]) if leaves else []
    return structure.unflatten(
        [p.reshape(leaf.shape) for p, leaf in zip(parts, leaves, strict=True)]
    )


def numbers_as_arrays(tree: Any) -> Any:
    """Turn Python floats into arrays, so that a new value causes no new compilation."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, tree)
