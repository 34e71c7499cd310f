"""Validating an invited edge's messages: each must answer a ping, a ticket or an order."""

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
"""What the time budget is charged for an unsolicited message, and for each surplus byte."""
_ANSWER_BYTES, _SERIAL_BYTES = 4096, 20
_COPY_SECONDS = 30
"""A copy is called off this long after even a slow edge would have finished it."""
_COPIES_BEYOND_STREAMS = 16
"""An edge may have so many more copies than streams, so it cannot take all the region's."""


class ProtocolViolationError(Exception):
    """An invited edge has broken the rules of the link. The message says how."""


class MessageValidator:
    def __init__(self, region: Region, node: RemoteEdge, time_budget: TokenBucket) -> None:
        self._region, self._node, self._time_budget = region, node, time_budget
        self._streams = sum(server.seat.streams for server in node.servers)
        self._pings: deque[float] = deque(maxlen=8)
        self._copies: dict[tuple[int, str, str], tuple[float, int]] = {}
        """The deadline and the size of each ordered copy, by server, content and version."""
        node.outbox.observer = self._note_order

    def answers_in(self, frame: bytes) -> Iterator[edge_link.FromEdge]:
        """Yield the valid messages, each of which the caller must act on before taking the next.

        Raises ProtocolViolationError or ValueError.
        """
        if len(frame) > _FRAME_BYTES or frame.count(b",") > _FRAME_ITEMS + self._streams:
            raise ProtocolViolationError("it sent too long a message")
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
        self._time_budget.take(seconds)
        if self._time_budget.level < 0:
            raise ProtocolViolationError("it sent too many messages that answer nothing")

    def _note_order(self, order: edge_link.ToEdge) -> None:
        if isinstance(order, edge_link.Ping):
            self._pings.append(order.sent)
        elif isinstance(order, edge_link.Fetch):
            content = order.content
            queued = content.size + sum(size for _, size in self._copies.values())
            stream_rate = self._region.scenario.traffic.stream_rate
            takes = ticket_in(order.url).span_service / 1000 + queued / stream_rate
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
                entry = self._region.catalog.find(message.content)
                leased = node.servers[message.server].leased
                is_due = entry and (message.server, message.content, entry.version) in self._copies
                if entry and entry.number in leased and not is_due:
                    self._charge(_UNASKED_SECONDS / 10)  # One ticket allows many of these.
                    return message
        return None

    def _call_off_overdue(self) -> Iterator[edge_link.Copied]:
        now, most = clock.monotonic(), self._streams + _COPIES_BEYOND_STREAMS
        for number, (key, (overdue_at, _)) in enumerate(list(self._copies.items())):
            if number >= most or overdue_at < now:
                server, content, version = key
                del self._copies[key]
                entry = self._region.catalog.find(content)
                if entry and entry.version == version:
                    yield edge_link.Copied(server=server, content=content, arrived=False)
