"""Pinging an edge, and noticing when it has gone silent."""

import asyncio
import logging
from collections.abc import Callable

from cdn_core.protocol.edge_link import HEARTBEAT_SECONDS, Ping
from cdn_core.protocol.tickets import clock_ms
from coordinator.data_center_client import DataCenterClient
from coordinator.routing.fleet import RemoteEdge

log = logging.getLogger(__name__)

SILENT_BEATS = 5
"""Beats are counted and not timed, so that a coordinator that has stalled blames no edge."""
_IDLE_BEATS = 2
"""Idle edges are pinged less often, because they hold no reserved stream that must be freed."""
_GRID_SECONDS = HEARTBEAT_SECONDS / 50
"""Pings are aligned to this grid. A coarser grid saves wake-ups, but delays viewers longer."""


async def until_silent(
    node: RemoteEdge, data_center: DataCenterClient, send_at_once: Callable[[bytes], bool]
) -> None:
    loop = asyncio.get_running_loop()
    silent = loop.create_future()
    timer: asyncio.Handle

    def beat(since_last: int, since_answered: int) -> None:
        """Both arguments count beats. This is a callback, which costs less than a sleeping task."""
        nonlocal timer
        quiet_beats = since_answered if node.unanswered_pings else since_last
        if quiet_beats >= SILENT_BEATS:
            log.warning("an edge has gone silent", extra={"node": node.name})
            if not silent.done():
                silent.set_result(None)
            return
        gap = 1 if node.leases or node.unanswered_pings else _IDLE_BEATS
        node.unanswered_pings += 1
        now, center = clock_ms(), data_center.status.url
        quiet = None if node.asked_at is None else int(now - node.asked_at) // 1000
        node.outbox.hurry(Ping(sent=now, data_center_url=center, quiet_seconds=quiet), send_at_once)
        due = round((loop.time() + gap * HEARTBEAT_SECONDS) / _GRID_SECONDS) * _GRID_SECONDS
        timer = loop.call_at(due, beat, gap, quiet_beats + gap)

    timer = loop.call_soon(beat, 0, 0)
    try:
        await silent
    finally:
        timer.cancel()
