"""An invited edge's messages: each counts only as the answer to something that it was given."""

from collections import deque
from collections.abc import Iterator

from cdn_core import clock
from cdn_core.protocol import edge_link
from cdn_core.protocol.tickets import clock_ms, ticket_in
from coordinator.invited.probe import SLOWER
from coordinator.invited.token_bucket import TokenBucket
from coordinator.routing.fleet import RemoteEdge
from coordinator.routing.region import Region

_FRAME_BYTES, _FRAME_ITEMS = 2**20, 10_000
_UNASKED_SECONDS, _BYTE_SECONDS = 1e-3, 5e-8
"""What a message that answers nothing is charged, and a byte beyond what the answers need."""
_ANSWER_BYTES, _SERIAL_BYTES = 4096, 20
_COPY_SECONDS = 30
"""A copy is called off this long after a slow edge would have had it."""
_COPIES_BEYOND_STREAMS = 16
"""The region has only so many copies under way, and one edge is not to sit on them all."""


class UnrulyError(Exception):
    """The message says what the edge did."""


class MessageValidator:
    def __init__(self, region: Region, node: RemoteEdge, patience: TokenBucket) -> None:
        self._region, self._node, self._patience = region, node, patience
        self._streams = sum(server.seat.streams for server in node.servers)
        self._pings: deque[float] = deque(maxlen=8)
        self._copies: dict[tuple[int, str, str], tuple[float, int]] = {}
        """By server, content and version: when each is overdue, and its size."""
        node.outbox.observer = self._note

    def answers_in(self, frame: bytes) -> Iterator[edge_link.FromEdge]:
        """Each must be acted on before the next is taken. Raises UnrulyError or ValueError."""
        if len(frame) > _FRAME_BYTES or frame.count(b",") > _FRAME_ITEMS + self._streams:
            raise UnrulyError("it sent too long a message")
        sent, unpaid = edge_link.FROM_EDGE.validate_json(frame), len(frame)
        for message in sent:
            if (answer := self._as_answer(message)) is None:
                self._charge(_UNASKED_SECONDS)
                continue
            unpaid -= _ANSWER_BYTES
            yield answer
            if isinstance(answer, edge_link.Pong):
                unpaid -= _SERIAL_BYTES * self._streams
                yield from self._call_off_overdue()
        if unpaid > 0:
            self._charge(_UNASKED_SECONDS + unpaid * _BYTE_SECONDS)

    def _charge(self, seconds: float) -> None:
        self._patience.take(seconds)
        if self._patience.level < 0:
            raise UnrulyError("it sent too many messages that answer nothing")

    def _note(self, order: edge_link.ToEdge) -> None:
        if isinstance(order, edge_link.Ping):
            self._pings.append(order.sent)
        elif isinstance(order, edge_link.Fetch):
            content = order.content
            queued = content.size + sum(size for _, size in self._copies.values())
            takes = (
                ticket_in(order.url).service / 1000
                + queued / self._region.scenario.traffic.stream_rate
            )
            overdue_at = clock.monotonic() + SLOWER * takes + _COPY_SECONDS
            self._copies[order.server, content.id, content.version] = overdue_at, content.size

    def _as_answer(self, message: edge_link.FromEdge) -> edge_link.FromEdge | None:
        node = self._node
        match message:
            case edge_link.Pong() if message.ping_sent in self._pings:
                self._pings.remove(message.ping_sent)
                return message
            case edge_link.Released() if lease := node.leases.get(message.serial):
                held = (clock_ms() - (lease.started or 0)) / 1000
                message.sent_bytes = min(message.sent_bytes, lease.asked)
                message.planned_seconds = min(message.planned_seconds, held)
                return message
            case edge_link.Copied():
                key = message.server, message.content, message.version
                return message if self._copies.pop(key, None) else None
            case edge_link.Dropped() if message.server < len(node.servers):
                # An edge finds that a replica is gone when it is asked for it.
                entry = self._region.catalog.by_id.get(message.content)
                leased = node.servers[message.server].leased
                is_due = entry and (message.server, message.content, entry.version) in self._copies
                if entry and entry.number in leased and not is_due:
                    self._charge(_UNASKED_SECONDS / 10)  # It can be repeated under one ticket.
                    return message
        return None

    def _call_off_overdue(self) -> Iterator[edge_link.Copied]:
        now, most = clock.monotonic(), self._streams + _COPIES_BEYOND_STREAMS
        for number, (key, (overdue_at, _)) in enumerate(list(self._copies.items())):
            if number >= most or overdue_at < now:
                server, content, version = key
                del self._copies[key]
                entry = self._region.catalog.by_id.get(content)
                if entry and entry.version == version:
                    yield edge_link.Copied(server=server, content=content, arrived=False)
