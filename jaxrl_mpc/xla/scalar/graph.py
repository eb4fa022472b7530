"""A graph of scalar expressions, in which equal expressions share one node and zeros fold."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from jax import dtypes, lax

Item = TypeVar("Item", bound=Hashable)

# `carry` and `item` are a loop body's arguments; `final` and `stacked` are the loop's results.
Kind = Literal["literal", "input", "operation", "carry", "item", "final", "stacked"]


def float_type() -> np.dtype:
    """JAX's default float dtype, in which all values pass between kernels."""
    return dtypes.canonicalize_dtype(np.float64)


class UnsupportedError(Exception):
    """The function has no scalar form, so the caller should run it as plain JAX."""


class Node:
    __slots__ = ("detail", "dtype", "in_loop", "kind", "operands")

    def __init__(self, kind: Kind, detail: Any, dtype: Any, operands: tuple["Node", ...]) -> None:
        self.kind: Kind = kind
        self.detail, self.dtype, self.operands = detail, dtype, operands
        self.in_loop = kind in ("carry", "item") or any(node.in_loop for node in operands)

    def equals(self, value: float) -> bool:
        return self.kind == "literal" and self.detail == value


class Operation(NamedTuple):
    primitive: Any
    parameters: tuple[tuple[str, Any], ...] = ()


@dataclasses.dataclass(eq=False)
class Loop:
    """A `scan`. Each table maps a position among the loop's arguments or results to its nodes."""

    length: int
    reverse: bool
    initial: dict[Any, Node] = dataclasses.field(default_factory=dict)
    updated: dict[Any, Node] = dataclasses.field(default_factory=dict)
    items: dict[Any, Sequence[Node]] = dataclasses.field(default_factory=dict)
    yielded: dict[Any, Node] = dataclasses.field(default_factory=dict)


class Graph:
    def __init__(self, most_nodes: int) -> None:
        self._nodes: dict[Any, Node] = {}
        self._most_nodes = most_nodes

    def node(self, kind: Kind, detail: Any, dtype: Any, operands: tuple[Node, ...] = ()) -> Node:
        key = kind, detail, dtype, operands
        found = self._nodes.get(key)
        if found is None:
            if len(self._nodes) >= self._most_nodes:
                raise UnsupportedError("too many operations")
            found = self._nodes[key] = Node(*key)
        return found

    def literal(self, value: Any, dtype: Any = None) -> Node:
        dtype = float_type() if dtype is None else dtype
        return self.node("literal", np.asarray(value, dtype).item(), dtype)

    def apply(self, operation: Operation, dtype: Any, *operands: Node) -> Node:
        """The node for an operation, with zeros folded.

        Ones are not folded yet, since that could make blocks with the same equations look
        different.
        """
        primitive, first, last = operation.primitive, operands[0], operands[-1]
        if primitive is lax.add_p and first.equals(0):
            return last
        if (primitive is lax.add_p or primitive is lax.sub_p) and last.equals(0):
            return first
        if primitive is lax.mul_p and (first.equals(0) or last.equals(0)):
            return self.literal(0, dtype)
        if (primitive is lax.neg_p or primitive is lax.div_p) and first.equals(0):
            return first
        if primitive is lax.select_n_p and all(case.equals(0) for case in operands[1:]):
            return last
        return self.node("operation", operation, dtype, operands)

    def simplified(self, operation: Operation, dtype: Any, *operands: Node) -> Node:
        """Like `apply`, but also fold ones and let divisions by one number share a reciprocal."""
        primitive, first, last = operation.primitive, operands[0], operands[-1]
        times = Operation(lax.mul_p)
        if primitive is lax.mul_p and (first.equals(1) or last.equals(1)):
            return last if first.equals(1) else first
        if dtype == float_type() and primitive is lax.div_p and not first.equals(1):
            return self.simplified(times, dtype, first, self._reciprocal(last))
        if dtype == float_type() and primitive is lax.integer_pow_p:
            power = dict(operation.parameters)["y"]
            base = first if power >= 0 else self._reciprocal(first)
            if abs(power) <= 4:
                result = self.literal(1)
                for _ in range(abs(power)):
                    result = self.simplified(times, dtype, result, base)
                return result
        return self.apply(operation, dtype, *operands)

    def _reciprocal(self, node: Node) -> Node:
        if node.kind == "literal" and node.detail != 0 and math.isfinite(node.detail):
            return self.literal(1 / node.detail)
        return self.apply(Operation(lax.div_p), float_type(), self.literal(1), node)


def operands_first(roots: Iterable[Item], operands: Callable[[Item], Iterable[Item]]) -> list[Item]:
    """The roots and all that they depend on, with each item after its operands.

    The search keeps its own stack, because the graphs are too deep for recursion.
    """
    order: dict[Item, None] = {}
    stack = [(root, False) for root in roots][::-1]
    while stack:
        item, ready = stack.pop()
        if ready:
            order[item] = None
        elif item not in order:
            stack.append((item, True))
            stack.extend((operand, False) for operand in operands(item) if operand not in order)
    return list(order)
