"""The edge processes that have joined, and their servers."""

import asyncio
from dataclasses import dataclass, field
from typing import NamedTuple

from cdn_core.protocol.messages import TO_EDGE, Hello, Outbox
from cdn_core.protocol.tickets import clock_ms
from coordinator.clocks import RemoteClock


class Lease(NamedTuple):
    serial: int
    started: float | None
    """On the coordinator's clock. None for an upload, and for a service that it did not start."""
    claim_by: float
    """On the edge's clock."""
    content: int | None


class Node:
    """One edge process, for as long as its link lasts."""

    def __init__(self, hello: Hello) -> None:
        self.name, self.url, self.session = hello.node, hello.url, hello.session
        self.servers: list[Server] = []
        self.outbox = Outbox(TO_EDGE)
        self.clock = RemoteClock()
        self.clock.offset = hello.now - clock_ms()
        self.unanswered_pings = 0
        self.gone = asyncio.Event()


@dataclass(eq=False, slots=True)
class Server:
    node: Node
    index: int
    """Its number in its process."""
    id: int
    """Its number in the engine, which is reused once it has left."""
    lease: Lease | None = None
    name: str = field(init=False)

    def __post_init__(self) -> None:
        self.name = f"{self.node.name}/{self.index}"

    @property
    def present(self) -> bool:
        return not self.node.gone.is_set()
