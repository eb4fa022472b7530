"""The Read and Write services, within the server's operation limits and in its data types."""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np
from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.ua_utils import get_base_data_type
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

_Type = ua.VariantType
SIGNED: dict[ua.VariantType, Any] = {
    _Type.SByte: np.int8,
    _Type.Int16: np.int16,
    _Type.Int32: np.int32,
    _Type.Int64: np.int64,
}
_UNSIGNED = {
    _Type.Byte: np.uint8,
    _Type.UInt16: np.uint16,
    _Type.UInt32: np.uint32,
    _Type.UInt64: np.uint64,
}
NUMBERS = {_Type.Double: np.float64, _Type.Float: np.float32} | SIGNED | _UNSIGNED
# For each abstract data type: the concrete type that is written by default, and the types that are
# written instead if the node already holds one of them.
_ABSTRACT = {
    ObjectIds.Integer: (_Type.Int64, [*SIGNED]),
    ObjectIds.UInteger: (_Type.UInt64, [*_UNSIGNED]),
    ObjectIds.Enumeration: (_Type.Int32, []),
    ObjectIds.Number: (_Type.Double, [_Type.Float]),
    ObjectIds.BaseDataType: (_Type.Double, [_Type.Float, _Type.Boolean, _Type.String]),
}
SERVER_TIME = ua.NodeId(ua.Int32(ObjectIds.Server_ServerStatus_CurrentTime))
OPERATION_LIMITS = {
    "read": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}


def standard_node(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


def is_good(data: ua.DataValue) -> bool:
    return data.StatusCode is None or data.StatusCode.is_good()


def content(data: ua.DataValue) -> Any:
    """The value, or None unless its quality is good."""
    return data.Value.Value if data.Value is not None and is_good(data) else None


@dataclass(frozen=True)
class Node:
    """A node id, and the setting that names it."""

    id: ua.NodeId
    setting: str
    namespace_uri: str | None = None

    @staticmethod
    def parse(text: str, setting: str) -> "Node":
        local, uri = text.strip().removeprefix("svr=0;"), None
        if local.startswith("nsu="):
            uri, _, local = local.removeprefix("nsu=").partition(";")
        try:
            found = ua.NodeId.from_string(local)
            if not isinstance(found, ua.ExpandedNodeId) and not local.startswith("svr="):
                return Node(found, setting, uri)
        except ua.UaError:
            pass
        raise ValueError(
            f'{setting}: {text!r} is not a node id; write it like "ns=2;s=FIC101.PV" '
            'or "nsu=urn:plant;s=FIC101.PV"'
        )

    def resolved(self, namespaces: list[str]) -> "Node":
        """This node with its namespace's index in place of the URI.

        Resolve it in each session, since the index may change when the server restarts.
        """
        if (uri := self.namespace_uri) is None:
            return self
        # In a node id, a URI has its ";" and "%" escaped.
        for spelling in (unquote(uri), uri):
            if spelling in namespaces:
                index = ua.Int16(namespaces.index(spelling))
                return Node(ua.NodeId(self.id.Identifier, index, self.id.NodeIdType), self.setting)
        raise ValueError(
            f"{self.setting}: the server has no namespace {uri!r}, only {', '.join(namespaces)}"
        )

    def __str__(self) -> str:
        return f"{self.id.to_string()} ({self.setting})"


@dataclass
class Variable:
    """A node with the data type to write it in. `held_type` is the type of its first value."""

    node: Node
    type: ua.VariantType
    held_type: ua.VariantType

    def nearest(self, value: float) -> float | int:
        """The closest value that the type can hold."""
        if self.type == _Type.Boolean:
            return bool(value)
        number_type = NUMBERS[self.type]
        if issubclass(number_type, np.floating):
            return float(number_type(value))
        span = np.iinfo(number_type)
        return min(max(round(value), span.min), span.max)


class Session:
    """Reads and writes nodes, and splits a request that has more nodes than the server accepts."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._most_nodes = dict.fromkeys(OPERATION_LIMITS, 0)

    async def read_limits(self) -> None:
        """Read the most nodes per request. A limit that is zero or not stated means no limit."""
        for service, number in OPERATION_LIMITS.items():
            with contextlib.suppress(ua.UaStatusCodeError):
                (data,) = await self.read([standard_node(number)])
                self._most_nodes[service] = max(int(content(data) or 0), 0)

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: AttributeIds = AttributeIds.Value
    ) -> list[ua.DataValue]:
        def request(items: list[ua.ReadValueId]) -> Awaitable[list[ua.DataValue]]:
            # A server returns only the timestamps asked for. A MaxAge of zero bypasses its cache.
            both = ua.TimestampsToReturn.Both
            return self.client.uaclient.read(ua.ReadParameters(ua.Double(0), both, items))

        items = [ua.ReadValueId(node, ua.UInt32(attribute)) for node in nodes]
        return await self._in_batches("read", request, items)

    async def write(self, values: Sequence[tuple[Variable, float]]) -> list[ua.StatusCode]:
        """Write values. If the server refuses a whole request, each node gets that status code."""

        async def request(items: list[tuple[Variable, float]]) -> list[ua.StatusCode]:
            # The values carry no timestamps, since many servers refuse to write those.
            data = [ua.DataValue(ua.Variant(v.nearest(x), v.type)) for v, x in items]
            nodes = [variable.node.id for variable, _ in items]
            try:
                return await self.client.uaclient.write_attributes(nodes, data)
            except ua.UaStatusCodeError as error:
                if error.code == StatusCodes.BadTooManyOperations and len(items) > 1:
                    raise
                # If the session is lost, the next read shows it.
                return [ua.StatusCode(error.code)] * len(items)

        codes = await self._in_batches("write", request, list(values))
        for (variable, _), code in zip(values, codes, strict=True):
            # For a node of an abstract type, some servers accept only the type of its first value.
            if code.value == StatusCodes.BadTypeMismatch and variable.held_type in NUMBERS:
                variable.type = variable.held_type
        return codes

    async def _in_batches(
        self, service: str, request: Callable[[list[Any]], Awaitable[list[Any]]], items: list[Any]
    ) -> list[Any]:
        results: list[Any] = []
        while len(results) < len(items):
            batch = items[len(results) :][: self._most_nodes[service] or None]
            try:
                answers = await request(batch)
            except ua.UaStatusCodeError as error:
                if error.code != StatusCodes.BadTooManyOperations or len(batch) == 1:
                    raise
                self._most_nodes[service] = len(batch) // 2
                continue
            if len(answers) != len(batch):
                raise ValueError(f"the server gave {len(answers)} results for {len(batch)} nodes")
            results += answers
        return results

    async def attribute(self, nodes: Sequence[Node], attribute: AttributeIds) -> list[Any]:
        """Read one attribute of each node. Raise `ValueError` if a node is not a variable."""
        found = await self.read([node.id for node in nodes], attribute)
        for node, data in zip(nodes, found, strict=True):
            if not is_good(data):
                raise ValueError(f"the server has no variable {node}")
        return [content(data) for data in found]

    async def variable(self, node: Node) -> Variable:
        (declared,) = await self.attribute([node], AttributeIds.DataType)
        base: Any = (await get_base_data_type(self.client.get_node(declared))).nodeid.Identifier
        (data,) = await self.read([node.id])
        held = _Type.Null if data.Value is None else data.Value.VariantType
        if base not in _ABSTRACT:
            return Variable(node, _Type(base), held)
        usual, others = _ABSTRACT[base]
        return Variable(node, held if held in others else usual, held)

    async def writable(self, node: Node, *others: ua.VariantType) -> Variable:
        """The node as a variable to write to.

        Raises `ValueError` unless this user may write it, and its type is numeric or in `others`.
        """
        (access,) = await self.attribute([node], AttributeIds.UserAccessLevel)
        if not access >> ua.AccessLevel.CurrentWrite & 1:
            raise ValueError(f"the server does not let this user write {node}")
        variable = await self.variable(node)
        if variable.type not in (*NUMBERS, *others):
            raise ValueError(f"{node} holds a {variable.type.name}, not a number")
        return variable
