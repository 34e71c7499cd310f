"""What an edge knows from its link, and its way of reporting to the coordinator."""

import asyncio
import contextlib
from typing import NamedTuple

from cdn_core.protocol.edge_link import FromEdge
from cdn_core.protocol.outbox import Outbox

JOINED, NOT_JOINED, CAPPED = "joined", "not joined", "capped"
"""The other statuses are those of a Dismissal."""

_ORDER_SECONDS = 1.0
"""How long a viewer who has overtaken the coordinator's order waits for it."""
_NOT_WELCOMED = -1


class Status(NamedTuple):
    """Whether this edge is in its region's routing, and why not."""

    name: str
    why: str = ""
    until: float | None = None
    """When it may change without anybody's help, by the wall clock."""


class LinkState:
    def __init__(self) -> None:
        self.status = Status(NOT_JOINED, "it is starting")
        self.coordinator_url: str | None = None
        self.data_center_url: str | None = None
        self.quiet_seconds: int | None = None
        self.outbox: Outbox[FromEdge] | None = None
        """It is None while there is no link."""
        self.heard_up_to = _NOT_WELCOMED
        """The orders for tickets up to this serial have been taken. The welcome counts as 0."""
        self._heard = asyncio.Event()

    def connect(self, outbox: Outbox[FromEdge]) -> None:
        self.outbox, self.heard_up_to = outbox, _NOT_WELCOMED

    def report(self, message: FromEdge, batch: int = 1) -> None:
        """Without a link the message is not needed, since the next hello tells the whole state."""
        if self.outbox is not None:
            self.outbox.post(message, batch)

    def hear(self, serial: int) -> None:
        self.heard_up_to = max(self.heard_up_to, serial)
        self._heard.set()
        self._heard.clear()

    async def until_heard(self, serial: int) -> bool:
        """Wait a little for the order that goes with a ticket. Return whether it has come."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_ORDER_SECONDS):
                while self.heard_up_to < serial and self.outbox is not None:
                    await self._heard.wait()
        return self.heard_up_to >= serial
