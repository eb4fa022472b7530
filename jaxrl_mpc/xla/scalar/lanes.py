"""Merge the expressions of blocks that have the same equations, and evaluate them together.

A lane is one block at one stage. The merged code runs once, on vectors with an entry for each lane.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrl_mpc.xla.batching import scan
from jaxrl_mpc.xla.kernels import portable
from jaxrl_mpc.xla.scalar.expansion import Expansion
from jaxrl_mpc.xla.scalar.graph import (
    Graph,
    Loop,
    Node,
    UnsupportedError,
    float_type,
    operands_first,
)
from jaxrl_mpc.xla.scalar.pointwise import pointwise

# With more nodes than these, Python takes too long to expand them and LLVM to compile them.
_MOST_EXPANDED, _MOST_COMPILED = 500_000, 12_000
# At about 4000 operations, a kernel from XLA's CPU back end turns many times slower.
_LARGEST_KERNEL = 3000
_SIMD_WIDTH = 4
_MOST_GPU_ARRAYS = 240  # inputs or outputs, since a GPU kernel's arguments must fit into 4 kB


def scalarized(
    function: Callable[..., Float[Array, " results"]],
    expanded: Sequence[Float[Array, "stages ..."]],
    ordinary: Sequence[Array],
    constant: np.ndarray,
    tables: Sequence[Int[np.ndarray, "slots blocks"]],
) -> list[Float[Array, "slots*blocks stages"]]:
    """Compute `function(*expanded, constant, *ordinary)[table]` for each table, at every stage.

    If the same operations compute each column of the tables, the columns share their code. Zeros in
    `constant` remove work. Each table is computed without the work that only later tables need.
    Raises `UnsupportedError` if the function has no scalar form.
    """
    expansion, stages, found = Expansion(Graph(_MOST_EXPANDED)), len(expanded[0]), []

    table = np.concatenate(tables)

    def expand(expanded: Sequence[Array], ordinary: Sequence[Array]) -> list[Array]:
        traced = jax.make_jaxpr(function)(*expanded, constant, *ordinary)
        arguments = [*map(expansion.expand, (*expanded, constant)), *ordinary]
        found.append(expansion.expand(expansion.run(traced, arguments)[0])[table])
        return [source.ravel().astype(float_type()) for source in expansion.sources]

    sources, [nodes] = jax.vmap(expand, out_axes=1)(expanded, ordinary), found
    try:
        merged, blocks = _Merger().merge(list(map(tuple, nodes))), table.shape[1]
    except UnsupportedError:
        merged, blocks = _Merger().merge([(node,) for node in nodes.flat]), 1
    evaluation, results = _Evaluation(sources, blocks, stages), []
    for one_table in tables:
        slots, merged = (
            evaluation.values(merged[: one_table.size // blocks]),
            merged[one_table.size // blocks :],
        )
        rows = jnp.stack(slots) if slots else jnp.zeros((0, blocks * stages))
        results.append(rows[:, : blocks * stages].reshape(-1, stages))
    return results


Alike = tuple[Node, ...]
"""The corresponding nodes of all blocks."""


class _Merger:
    """Builds a graph in which each node stands for the corresponding nodes of all blocks."""

    def __init__(self) -> None:
        self.graph = Graph(_MOST_COMPILED)
        self.merged: dict[Alike, Node] = {}
        self.loops: dict[Loop, Loop] = {}
        self.pending: dict[tuple[Loop, str, Any], None] = {}

    def merge(self, roots: list[Alike]) -> list[Node]:
        results, done = self._expressions(roots), set()
        # A loop keeps only the positions that are read. Merging one may make further ones needed.
        while waiting := [entry for entry in self.pending if entry not in done]:
            done.update(waiting)
            for loop, name, positions in waiting:
                entries = [getattr(loop, name)[position] for position in positions]
                if name == "items":
                    entry = self._expressions(list(zip(*entries, strict=True)))
                else:
                    [entry] = self._expressions([tuple(entries)])
                getattr(self.loops[loop], name)[positions] = entry
        return results

    def _expressions(self, roots: list[Alike]) -> list[Node]:
        def operands(alike: Alike) -> list[Alike]:
            if alike in self.merged or alike[0].kind != "operation":
                return []
            if any(node.kind != "operation" or node.detail != alike[0].detail for node in alike):
                raise UnsupportedError("the lanes differ")
            return list(zip(*(node.operands for node in alike), strict=True))

        for alike in operands_first(roots, operands):
            if alike in self.merged:
                continue
            first = alike[0]
            if first.kind == "operation":
                merged = (self.merged[operand] for operand in operands(alike))
                self.merged[alike] = self.graph.simplified(first.detail, first.dtype, *merged)
            else:
                self.merged[alike] = self._leaf(alike)
        return [self.merged[root] for root in roots]

    def _leaf(self, alike: Alike) -> Node:
        first = alike[0]
        if first.kind == "literal" and len(set(alike)) == 1:
            return self.graph.literal(first.detail, first.dtype)
        if all(node.kind in ("literal", "input") for node in alike):
            return self.graph.node("input", alike, first.dtype)
        if any(node.kind != first.kind for node in alike):
            raise UnsupportedError("the lanes differ")
        loop, _, *time = first.detail
        if any(node.detail[0] is not loop or list(node.detail[2:]) != time for node in alike):
            raise UnsupportedError("the lanes differ")
        positions = tuple(node.detail[1] for node in alike)
        tables = {"item": ["items"], "stacked": ["yielded"]}.get(first.kind, ["initial", "updated"])
        self.pending.update({(loop, name, positions): None for name in tables})
        merged = self.loops.setdefault(loop, Loop(loop.length, loop.reverse))
        return self.graph.node(first.kind, (merged, positions, *time), first.dtype)


class _Evaluation:
    """Emits JAX operations. Between kernels, a node's value is a vector with an entry per lane."""

    def __init__(self, sources: list[Array], blocks: int, stages: int) -> None:
        self.sources, self.stages = sources, stages
        # Padding to whole SIMD vectors spares the compiler a second, scalar copy of each kernel.
        self.padding = -(blocks * stages) % _SIMD_WIDTH if blocks * stages > 1 else 0
        self.lanes = blocks * stages + self.padding
        self.known: dict[Node, Array] = {}
        self.finished: dict[Loop, tuple[dict[Any, Array], dict[Any, Array]]] = {}

    def values(
        self, nodes: Sequence[Node], read: Callable[[Node], Array] | None = None
    ) -> list[Array]:
        """Evaluate the nodes in few kernels. In a loop's body, `read` gives the arguments."""

        def computed(node: Node) -> bool:
            return node.kind == "operation" and node not in self.known

        def leaf(node: Node) -> Array:
            if read is not None and node.in_loop:
                return read(node)
            return self.known[node] if node in self.known else self._leaf(node)

        # Loops are evaluated first, since they may compute some of the nodes needed here.
        for node in operands_first(nodes, lambda node: node.operands if computed(node) else ()):
            if node.kind in ("final", "stacked") and node not in self.known:
                self._finish(node.detail[0])
        wanted = list(dict.fromkeys(filter(computed, nodes)))
        order = operands_first(wanted, lambda node: node.operands if computed(node) else ())
        results: dict[Node, Array] = {}

        def operand(node: Node) -> Array:
            return results[node] if node in results else leaf(node)

        operations = list(filter(computed, order))
        parts = -(-len(operations) // _LARGEST_KERNEL)
        for part in range(parts):
            first, end = (len(operations) * i // parts for i in (part, part + 1))
            needed = {*wanted, *(operand for node in operations[end:] for operand in node.operands)}
            results.update(self._kernel(operations[first:end], needed, operand))
        results = {node: results[node] for node in wanted}
        if read is None:
            self.known.update(results)
        return list(map(operand, nodes))

    def _kernel(
        self, operations: list[Node], needed: set[Node], read: Callable[[Node], Array]
    ) -> dict[Node, Array]:
        inside, outputs = set(operations), [node for node in operations if node in needed]
        given = dict.fromkeys(n for node in operations for n in node.operands if n not in inside)
        inputs = [node for node in given if node.kind != "literal"]

        if portable() and max(len(inputs), len(outputs)) > _MOST_GPU_ARRAYS:
            raise UnsupportedError("too many arrays for one kernel")

        def kernel(*scalars: Array) -> list[Array]:
            found: dict[Node, Any] = {
                n: n.dtype.type(n.detail) for n in given if n.kind == "literal"
            }
            found |= {n: x.astype(n.dtype) for n, x in zip(inputs, scalars, strict=False)}
            for node in operations:
                found[node] = _emit(node, [found[operand] for operand in node.operands])
            return [jnp.asarray(found[node], float_type()) for node in outputs]

        arrays = [read(node) for node in inputs] or [jnp.zeros(self.lanes)]
        return dict(zip(outputs, pointwise(kernel, arrays), strict=True))

    def _leaf(self, node: Node) -> Array:
        if node.kind == "literal":
            return jnp.full(self.lanes, node.detail, float_type())
        if node.kind == "input":
            return self._gather(node.detail)
        loop, position, *time = node.detail
        final, stacked = self._finish(loop)
        return stacked[position][time[0]] if time else final[position]

    def _gather(self, alike: Alike) -> Array:
        def row(node: Node) -> Array:
            if node.kind == "literal":
                return jnp.full(self.stages, node.detail, float_type())
            return self.sources[node.detail[0]][node.detail[1]]

        first = alike[0]
        if first.kind == "input" and all(
            node.kind == "input" and node.detail == (first.detail[0], first.detail[1] + i)
            for i, node in enumerate(alike)
        ):
            source, start = first.detail
            rows = self.sources[source][start : start + len(alike)]
        else:
            rows = jnp.stack([row(node) for node in alike])
        return jnp.pad(rows.ravel(), (0, self.padding), constant_values=1.0)

    def _items(self, steps: Sequence[Node]) -> Array:
        first = steps[0]
        if all(node.kind == "literal" for node in steps):
            column = np.array([node.detail for node in steps], float_type())
            return jnp.broadcast_to(column[:, None], (len(steps), self.lanes))
        if first.kind == "stacked" and all(
            node.kind == "stacked" and node.detail == (*first.detail[:2], t)
            for t, node in enumerate(steps)
        ):
            return self._finish(first.detail[0])[1][first.detail[1]][: len(steps)]
        return jnp.stack(self.values(steps))

    def _finish(self, loop: Loop) -> tuple[dict[Any, Array], dict[Any, Array]]:
        """Run the loop if it has not run yet, and return its final carry and stacked results."""
        if loop in self.finished:
            return self.finished[loop]
        outputs = [*loop.updated.values(), *loop.yielded.values()]
        used = operands_first(outputs, lambda node: node.operands if node.in_loop else ())
        invariant = [node for node in used if not node.in_loop and node.kind != "literal"]
        before = self.values([*loop.initial.values(), *invariant])
        self.known.update(zip(invariant, before[len(loop.initial) :], strict=True))
        initial = dict(zip(loop.initial, before, strict=False))
        items = {position: self._items(steps) for position, steps in loop.items.items()}

        def body(carry: dict[Any, Array], item: dict[Any, Array]) -> tuple[dict, dict]:
            results = self.values(
                outputs, lambda n: (carry if n.kind == "carry" else item)[n.detail[1]]
            )
            yielded = zip(loop.yielded, results[len(loop.updated) :], strict=True)
            return dict(zip(loop.updated, results, strict=False)), dict(yielded)

        self.finished[loop] = scan(body, initial, items, loop.length, loop.reverse)
        return self.finished[loop]


def _emit(node: Node, operands: list[Any]) -> Array:
    primitive, parameters = node.detail
    if primitive is jax.lax.mul_p:  # Its parameters differ between JAX versions.
        return jax.lax.mul(*operands)
    return primitive.bind(*operands, **dict(parameters))
