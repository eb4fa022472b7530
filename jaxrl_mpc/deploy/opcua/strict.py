"""The rules of OPC UA Part 4 for Read and Write that asyncua's server leaves out."""

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.address_space import AddressSpace, AttributeService
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from jaxrl_mpc.deploy.opcua.session import (
    OPERATION_LIMITS,
    SERVER_TIME,
    SIGNED,
    content,
    standard_node,
)

Guard = Callable[[Any], tuple[Any, int]]
"""Maps a written value to the value that is stored and the status code that is returned."""

_Stamps = ua.TimestampsToReturn


class StrictAttributes(AttributeService):
    """Replaces a server's `attribute_service` with one that follows the specification.

    Attributes:
        clock_offset: Seconds by which the server's clock is ahead.
        source_clock_offset: Seconds by which the clock of the source timestamps is ahead.
        unconfirmed: The nodes whose source is lost, so that their server timestamp stands still.
        guards: For each node, what the control system does with a written value.
    """

    def __init__(self, space: AddressSpace) -> None:
        super().__init__(space)
        self.clock_offset = self.source_clock_offset = 0.0
        self.unconfirmed: set[ua.NodeId] = set()
        self.guards: dict[ua.NodeId, Guard] = {}

    def value(self, node: ua.NodeId, attribute: AttributeIds = AttributeIds.Value) -> Any:
        return content(self._aspace.read_attribute_value(node, attribute))

    async def store(self, node: ua.NodeId, value: Any) -> None:
        """Set a value on the server's side. The source timestamp advances only with a change."""
        old: Any = self._aspace.read_attribute_value(node, AttributeIds.Value)
        same = old.Value.Value == value and old.SourceTimestamp is not None
        data = ua.DataValue(
            ua.Variant(value, old.Value.VariantType),
            SourceTimestamp=old.SourceTimestamp if same else _now(self.source_clock_offset),
            ServerTimestamp=_now(self.clock_offset),
        )
        await self._aspace.write_attribute_value(node, AttributeIds.Value, data)

    def _check_count(self, service: str, count: int) -> None:
        if not count:
            raise ServiceError(StatusCodes.BadNothingToDo)
        if count > (self.value(standard_node(OPERATION_LIMITS[service])) or count):
            raise ServiceError(StatusCodes.BadTooManyOperations)

    def read(self, params: ua.ReadParameters, *args: Any, **kw: Any) -> list[ua.DataValue]:
        self._check_count("read", len(params.NodesToRead))
        if params.MaxAge < 0:
            raise ServiceError(StatusCodes.BadMaxAgeInvalid)
        if (requested := params.TimestampsToReturn) == _Stamps.Invalid:
            raise ServiceError(StatusCodes.BadTimestampsToReturnInvalid)
        now, results = _now(self.clock_offset), []
        for item, data in zip(params.NodesToRead, super().read(params, *args, **kw), strict=True):
            is_value = item.AttributeId == AttributeIds.Value
            if is_value and item.NodeId == SERVER_TIME:
                data = ua.DataValue(ua.Variant(now), SourceTimestamp=now)
            source = is_value and requested in (_Stamps.Source, _Stamps.Both)
            confirmed = data.ServerTimestamp if item.NodeId in self.unconfirmed else now
            results.append(
                dataclasses.replace(
                    data,
                    SourceTimestamp=data.SourceTimestamp if source else None,
                    ServerTimestamp=confirmed
                    if requested in (_Stamps.Server, _Stamps.Both)
                    else None,
                )
            )
        return results

    async def write(self, params: ua.WriteParameters, *args: Any, **kw: Any) -> list[ua.StatusCode]:
        self._check_count("write", len(params.NodesToWrite))
        codes = []
        for item in params.NodesToWrite:
            if item.NodeId in self.guards and item.AttributeId == AttributeIds.Value:
                codes.append(ua.StatusCode(ua.UInt32(await self._write_guarded(item))))
            else:
                codes += await super().write(ua.WriteParameters([item]), *args, **kw)
        return codes

    async def _write_guarded(self, item: Any) -> int:
        node, variant = item.NodeId, item.Value.Value
        old: Any = self._aspace.read_attribute_value(node, AttributeIds.Value)
        abstract = self.value(node, AttributeIds.DataType) == standard_node(ObjectIds.Integer)
        types = SIGNED if abstract else [old.Value.VariantType]
        if variant.VariantType not in types or variant.is_array or variant.Value is None:
            return StatusCodes.BadTypeMismatch
        if item.IndexRange or not item.Value.StatusCode.is_good():
            return StatusCodes.BadWriteNotSupported
        value, code = self.guards[node](variant.Value)
        if ua.StatusCode(ua.UInt32(code)).is_good():
            await self.store(node, value)
        return code


def _now(offset: float) -> Any:
    return datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=offset)
