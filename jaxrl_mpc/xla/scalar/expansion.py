"""Run a jaxpr on arrays of scalar expressions.

An expanded array is a NumPy array of graph nodes. Values that do not depend on an expanded argument
stay ordinary arrays, and are computed as usual.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxrl_mpc.xla.rewriting import run_equation
from jaxrl_mpc.xla.scalar.graph import Graph, Loop, Node, Operation, UnsupportedError

ELEMENTWISE = frozenset(
    """abs add and atan atan2 ceil clamp convert_element_type cos div eq exp expm1 floor ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign
    sin sqrt square sub tan tanh one_minus_square erf exp2 cbrt""".split()  # noqa: SIM905
)
_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"})
_REDUCTIONS = {"reduce_sum": lax.add_p, "reduce_max": lax.max_p, "reduce_min": lax.min_p}
# With constant indices, each result of these primitives is a sum of elements of the operands.
_INDEXING = frozenset(
    {"gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice", "cumsum"}
)


def _broadcast(array: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(array: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    steps = strides or [1] * array.ndim
    return array[(*map(slice, start_indices, limit_indices, steps), ...)]


def _pad(array: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        size = array.shape[axis]
        places = before + (between + 1) * np.arange(size)
        source = np.full(before + after + size + between * max(size - 1, 0), size)
        inside = (places >= 0) & (places < source.size)
        source[places[inside]] = np.flatnonzero(inside)
        edge = np.broadcast_to(fill, (*array.shape[:axis], 1, *array.shape[axis + 1 :]))
        array = np.concatenate([array, edge], axis).take(source, axis)
    return array


_REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "copy": lambda array: array,
    "pad": _pad,
    "reshape": lambda a, *, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda array, *, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, *, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, *, dimensions: array.squeeze(dimensions),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "stop_gradient": lambda array: array,
    "tile": lambda array, *, reps: np.tile(array, reps),
    "transpose": lambda array, *, permutation: array.transpose(permutation),
    "unstack": lambda a, *, axis: [a.take([i], axis).squeeze(axis) for i in range(a.shape[axis])],
}


def _is_expanded(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_known(value: Any) -> bool:
    return not _is_expanded(value) and not isinstance(value, jax.core.Tracer)


def _is_real(dtype: Any) -> bool:
    """Whether the dtype is Boolean, integer or floating, and not complex or a random key's."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _arranged(nodes: Sequence[Node], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(nodes, object, len(nodes)).reshape(shape)


class Expansion:
    """Builds a graph from traced functions. `sources` are the arrays that its inputs read."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.sources = graph, []
        self._expanded: dict[int, np.ndarray] = {}
        self._in_loop = False

    def expand(self, value: Any) -> np.ndarray:
        """The value as an array of nodes: literals if it is known, and inputs if it is traced."""
        if _is_expanded(value):
            return value
        if not _is_real(jnp.result_type(value)):
            raise UnsupportedError("a number that is not real")
        if _is_known(value):
            value = np.asarray(value)
            return _arranged([self.graph.literal(x, value.dtype) for x in value.flat], value.shape)
        if id(value) not in self._expanded:
            source = len(self.sources)
            nodes = [self.graph.node("input", (source, i), value.dtype) for i in range(value.size)]
            self.sources.append(value)
            self._expanded[id(value)] = _arranged(nodes, value.shape)
        return self._expanded[id(value)]

    def run(
        self, program: Any, arguments: Sequence[Any], constants: Sequence[Any] = ()
    ) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        constants = constants or getattr(program, "consts", ())
        values = dict(zip(jaxpr.constvars, constants, strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(variable: Any) -> Any:
            if isinstance(variable, core.Literal):
                return np.asarray(variable.val, cast(Any, variable.aval).dtype)
            return values[variable]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(v) for v in equation.invars])
            results = results if isinstance(results, list | tuple) else [results]
            values.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _equation(self, equation: Any, operands: list[Any]) -> Any:
        name, parameters = equation.primitive.name, equation.params
        if equation.effects:
            raise UnsupportedError(name)
        if not equation.outvars:  # as when an empty array is unpacked
            return []
        if name in _CALLS:
            return self.run(parameters.get("jaxpr", parameters.get("call_jaxpr")), operands)
        known = all(map(_is_known, operands))
        if known and name in _REARRANGEMENTS and _is_real(equation.invars[0].aval.dtype):
            return _REARRANGEMENTS[name](*map(np.asarray, operands), **parameters)
        if known and name == "convert_element_type":
            return np.asarray(operands[0], parameters["new_dtype"])
        if known and all(getattr(v.aval.dtype, "kind", "key") in "biu" for v in equation.outvars):
            with jax.ensure_compile_time_eval():  # Indices must stay known.
                return run_equation(equation, operands)
        if not any(map(_is_expanded, operands)):
            return run_equation(equation, operands)
        if name in _INDEXING:
            return self._indexing(equation, operands)
        if name == "scan":
            return self._scan(equation, operands)

        arrays, result = [self.expand(value) for value in operands], equation.outvars[0].aval
        if name in _REARRANGEMENTS:
            return _REARRANGEMENTS[name](*arrays, **parameters)
        if name == "convert_element_type" and equation.invars[0].aval.dtype == result.dtype:
            return arrays[0]
        if name == "add_any":
            return self._each(Operation(lax.add_p), result.dtype, *arrays)
        if not _is_real(result.dtype):
            raise UnsupportedError("a number that is not real")
        if name in ELEMENTWISE:
            return self._each(
                Operation(equation.primitive, tuple(parameters.items())), result.dtype, *arrays
            )
        if name in _REDUCTIONS:
            return self._reduce(_REDUCTIONS[name], arrays[0], parameters["axes"], result)
        if name == "dot_general":
            left, right = (self._converted(array, result.dtype) for array in arrays)
            return self._dot(left, right, parameters["dimension_numbers"], result)
        raise UnsupportedError(name)

    def _each(self, operation: Operation, dtype: Any, *arrays: np.ndarray) -> np.ndarray:
        each = np.broadcast(*arrays)
        operands = zip(*(np.broadcast_to(a, each.shape).flat for a in arrays), strict=True)
        return _arranged(
            [self.graph.apply(operation, dtype, *nodes) for nodes in operands], each.shape
        )

    def _converted(self, array: np.ndarray, dtype: Any) -> np.ndarray:
        def convert(node: Node) -> Node:
            if node.kind == "literal":
                return self.graph.literal(node.detail, dtype)
            if node.dtype != dtype:
                raise UnsupportedError("a product of mixed types")
            return node

        return _arranged([convert(node) for node in array.flat], array.shape)

    def _fold(self, primitive: Any, nodes: Sequence[Node], dtype: Any) -> Node:
        combine = functools.partial(self.graph.apply, Operation(primitive), dtype)
        return functools.reduce(combine, nodes) if len(nodes) else self.graph.literal(0, dtype)

    def _reduce(self, primitive: Any, array: np.ndarray, axes: Any, result: Any) -> np.ndarray:
        depth = math.prod(array.shape[axis] for axis in axes)
        rows = np.moveaxis(array, axes, range(-len(axes), 0)).reshape(result.size, depth)
        return _arranged(
            [self._fold(primitive, list(row), result.dtype) for row in rows], result.shape
        )

    def _dot(self, left: np.ndarray, right: np.ndarray, dimensions: Any, result: Any) -> np.ndarray:
        summed, batch = dimensions

        def arrange(array: np.ndarray, side: int) -> np.ndarray:
            free = [i for i in range(array.ndim) if i not in (*batch[side], *summed[side])]
            groups = batch[side], free, summed[side]
            sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
            return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

        pair = arrange(left, 0)[:, :, None], arrange(right, 1)[:, None]
        return self._reduce(
            lax.add_p, self._each(Operation(lax.mul_p), result.dtype, *pair), (3,), result
        )

    def _indexing(self, equation: Any, operands: list[Any]) -> np.ndarray:
        """Expand an indexing operation. Its Jacobian shows which elements each result adds up."""
        result = equation.outvars[0].aval
        data = [
            i for i, v in enumerate(equation.invars) if jnp.issubdtype(v.aval.dtype, jnp.floating)
        ]
        if not data or not all(_is_known(x) for i, x in enumerate(operands) if i not in data):
            raise UnsupportedError("an index that is not constant")

        def apply(*arrays: Any) -> Any:
            given = dict(zip(data, arrays, strict=True))
            return run_equation(equation, [given.get(i, x) for i, x in enumerate(operands)])[0]

        arrays = [self.expand(operands[i]) for i in data]
        with jax.ensure_compile_time_eval():
            zeros = [jnp.zeros(array.shape, result.dtype) for array in arrays]
            if np.any(np.asarray(apply(*zeros)) != 0):
                raise UnsupportedError("an index out of bounds")
            jacobians = jax.device_get(jax.jacfwd(apply, tuple(range(len(data))))(*zeros))
        used = np.concatenate(
            [np.reshape(s, (result.size, a.size)) for s, a in zip(jacobians, arrays, strict=True)],
            1,
        )
        nodes = np.concatenate([array.ravel() for array in arrays])
        sums = [self._fold(lax.add_p, list(nodes[row != 0]), result.dtype) for row in used]
        return _arranged(sums, result.shape)

    def _scan(self, equation: Any, operands: list[Any]) -> list[np.ndarray]:
        if self._in_loop:
            raise UnsupportedError("a loop within a loop")
        parameters = equation.params
        if not parameters["length"]:
            raise UnsupportedError("a loop of length zero")
        fixed, carried = _scan_counts(parameters)
        loop = Loop(parameters["length"], parameters["reverse"])

        def placeholders(kind: Any, which: int, like: Any, *time: int) -> np.ndarray:
            details = [(loop, (which, i), *time) for i in range(like.size)]
            return _arranged([self.graph.node(kind, d, like.dtype) for d in details], like.shape)

        body, arguments = parameters["jaxpr"], operands[:fixed]
        for which, value in enumerate(operands[fixed:]):
            nodes, like = self.expand(value), body.in_avals[fixed + which]
            arguments.append(placeholders("carry" if which < carried else "item", which, like))
            if which < carried:
                loop.initial.update({(which, i): node for i, node in enumerate(nodes.flat)})
            else:
                columns = nodes.reshape(loop.length, like.size).T
                loop.items.update({(which, i): list(column) for i, column in enumerate(columns)})
        self._in_loop = True
        outputs = self.run(body, arguments)
        self._in_loop = False

        results = []
        for which, (value, like) in enumerate(zip(outputs, body.out_avals, strict=True)):
            table = loop.updated if which < carried else loop.yielded
            table.update({(which, i): node for i, node in enumerate(self.expand(value).flat)})
            if which < carried:
                results.append(placeholders("final", which, like))
            else:
                steps = [placeholders("stacked", which, like, t) for t in range(loop.length)]
                results.append(np.stack(steps))
        return results


def _scan_counts(parameters: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in parameters:
        return parameters["num_consts"], parameters["num_carry"]
    fixed, carried, _ = parameters["ft_in"].unpack()
    return len(fixed), len(carried)
