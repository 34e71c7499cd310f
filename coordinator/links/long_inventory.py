"""Asking a joining edge for its long inventory, one part at a time."""

import asyncio

from starlette.websockets import WebSocket

from cdn_core.protocol.edge_link import (
    FROM_EDGE,
    TO_EDGE,
    Evict,
    FromEdge,
    Hello,
    InventoryPart,
    NextPart,
)
from cdn_core.protocol.tickets import clock_ms
from coordinator.routing.announcement import Announcement
from coordinator.routing.region import Region

_PART_SECONDS = 10


async def hear_out(socket: WebSocket, region: Region, hello: Hello) -> tuple[Announcement, bytes]:
    """Return the inventory, and a frame with the reports that the edge has sent meanwhile."""
    announced, began = region.edges.begin_announcement(), clock_ms()
    reports, stale, has_more = list[FromEdge](), list[Evict](), True
    while has_more:
        await socket.send_bytes(TO_EDGE.dump_json([*stale, NextPart()]))
        part = await _next_part(socket, reports)
        stale = [order for each in part.inventories.items() for order in announced.add(*each)]
        has_more = part.has_more
    await socket.send_bytes(TO_EDGE.dump_json([*stale]))
    hello.now += clock_ms() - began
    return announced, FROM_EDGE.dump_json(reports)


async def _next_part(socket: WebSocket, reports: list[FromEdge]) -> InventoryPart:
    part = None
    async with asyncio.timeout(_PART_SECONDS):
        while part is None:
            for message in FROM_EDGE.validate_json(await socket.receive_bytes()):
                if isinstance(message, InventoryPart):
                    part = message
                else:
                    reports.append(message)
    return part
