"""A linear map with a transpose of its own, where each of the two runs as one kernel.

JAX would split a derivative rule into a part that runs with the function and stores its results,
and a transposed part of many small operations. This primitive stores only the map's constants.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxrl_mpc.xla.kernels import Kernels, portable, using
from jaxrl_mpc.xla.native import one_kernel

Direction = Callable[[bool, PyTree, list[Array]], list[Array]]
"""The map or its transpose, as `f(differentiable, constants, vector)`. It closes over no tracer."""
Shapes = tuple[tuple[tuple[int, ...], Any], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class _Map:
    """A map, its transpose and their shapes. Both functions take the constants as a list."""

    forward: Direction
    backward: Direction
    inputs: Shapes
    outputs: Shapes
    kernels: Kernels

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        count = len(operands) - len(self.inputs)
        return list(operands[:count]), list(operands[count:])


def linear_map(
    forward: Direction,
    backward: Direction,
    constants: PyTree,
    vector: list[Array],
    like: list[Array],
) -> list[Array]:
    """Apply `forward` to the vector. Its results are shaped `like`; `backward` is its transpose."""
    leaves, structure = jax.tree.flatten(constants)

    def of_leaves(direction: Direction) -> Direction:
        return lambda differentiable, leaves, vector: direction(
            differentiable, structure.unflatten(leaves), vector
        )

    shapes = (tuple((array.shape, array.dtype) for array in arrays) for arrays in (vector, like))
    mapping = _Map(
        of_leaves(forward),
        of_leaves(backward),
        *shapes,
        kernels="portable" if portable() else "cpu",
    )
    return _linear.bind(*leaves, *vector, map=mapping)


def _run(*operands: Array, map: _Map) -> list[Array]:
    with using(map.kernels):
        return one_kernel(map.forward)(False, *map.split(operands))


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, map: _Map) -> tuple[Any, Any]:
    changes = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def run(varied: dict[int, Array]) -> list[Array]:
        with using(map.kernels):
            return map.forward(
                True, *map.split([varied.get(*numbered) for numbered in enumerate(operands)])
            )

    return jax.jvp(run, ({i: operands[i] for i in changes},), (changes,))


def _transpose(cotangents: Sequence[Any], *operands: Any, map: _Map) -> list[Array | None]:
    constants, vector = map.split(operands)
    back = _Map(map.backward, map.forward, map.outputs, map.inputs, map.kernels)
    found = _linear.bind(
        *constants, *[ad.instantiate_zeros(cotangent) for cotangent in cotangents], map=back
    )
    wanted = (
        cotangent if ad.is_undefined_primal(x) else None
        for cotangent, x in zip(found, vector, strict=True)
    )
    return [*[None] * len(constants), *wanted]


def _batch(operands: Sequence[Array], axes: Sequence[Any], *, map: _Map) -> tuple[Any, list[int]]:
    """Vectors that share their constants are mapped together. Others run in turn on a CPU."""
    size = next(
        operand.shape[axis]
        for operand, axis in zip(operands, axes, strict=True)
        if axis is not None
    )
    moved = [
        operand if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    (constants, vector), (of_constants, of_vector) = map.split(moved), map.split(axes)
    vector = [
        jnp.broadcast_to(part, (size, *part.shape)) if axis is None else part
        for part, axis in zip(vector, of_vector, strict=True)
    ]
    mapped = [i for i, axis in enumerate(of_constants) if axis is not None]

    def over_batch(
        direction: Direction, differentiable: bool, constants: list[Array], vectors: list[Array]
    ) -> Any:
        def one(member: tuple[dict[int, Array], list[Array]]) -> list[Array]:
            return direction(
                differentiable,
                [member[0].get(*numbered) for numbered in enumerate(constants)],
                member[1],
            )

        members = {i: constants[i] for i in mapped}, vectors
        return jax.lax.map(one, members) if mapped and not portable() else jax.vmap(one)(members)

    inputs, outputs = (
        tuple(((size, *shape), kind) for shape, kind in types)
        for types in (map.inputs, map.outputs)
    )
    directions = (
        functools.partial(over_batch, map.forward),
        functools.partial(over_batch, map.backward),
    )
    batched = _Map(*directions, inputs, outputs, map.kernels)
    return _linear.bind(*constants, *vector, map=batched), [0] * len(outputs)


_linear = core.Primitive("jaxrl_mpc_linear_map")
_linear.multiple_results = True
_linear.def_impl(_run)
_linear.def_abstract_eval(lambda *_, map: [jax.core.ShapedArray(*kind) for kind in map.outputs])
mlir.register_lowering(_linear, mlir.lower_fun(_run))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
