"""Pinging an edge, and noticing when it has gone silent."""

import asyncio
import itertools
import logging
import math

from cdn_core.protocol.messages import HEARTBEAT_SECONDS, Ping
from cdn_core.protocol.tickets import clock_ms
from coordinator.fleet import Node
from coordinator.origin import Origin

log = logging.getLogger(__name__)

SILENT_BEATS = 5
"""Counted rather than timed, so that a coordinator that was itself stalled blames no edge."""
_IDLE_BEATS = 2
"""An edge that has no ticket out is pinged less often, since no stream waits to be reclaimed."""
_GRID_SECONDS = HEARTBEAT_SECONDS / 50
"""Links beat together on this grid. A coarser one saves wake-ups, and keeps viewers waiting."""


async def until_silent(node: Node, origin: Origin) -> None:
    loop = asyncio.get_running_loop()
    silent, beats = loop.create_future(), itertools.count()
    pinged = answered = -1
    timer: asyncio.Handle

    def beat() -> None:
        """A callback costs less than a task that sleeps."""
        nonlocal pinged, answered, timer
        number = next(beats)
        if not node.unanswered_pings:
            answered = pinged
        if number - answered >= SILENT_BEATS:
            log.warning("an edge has gone silent", extra={"node": node.name})
            if not silent.done():
                silent.set_result(None)
            return
        if not number or node.leases or node.unanswered_pings or number - pinged >= _IDLE_BEATS:
            node.unanswered_pings, pinged = node.unanswered_pings + 1, number
            now, center = clock_ms(), origin.status.url
            quiet = None if node.asked_at is None else int(now - node.asked_at) // 1000
            node.outbox.post(Ping(sent=now, data_center_url=center, quiet_seconds=quiet))
        due = math.floor((loop.time() + HEARTBEAT_SECONDS) / _GRID_SECONDS + 0.5) * _GRID_SECONDS
        timer = loop.call_at(due, beat)

    timer = loop.call_soon(beat)
    try:
        await silent
    finally:
        timer.cancel()
