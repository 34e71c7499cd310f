"""The stream that a ticket has reserved, from its claim to its release."""

import logging

from cdn_core.protocol.contents import Content
from cdn_core.protocol.edge_link import Dropped, Released
from cdn_core.protocol.tickets import COPY, HIT, PROBE, REST, Ticket, clock_ms
from cdn_core.serving.delivery import Ending, Leg
from cdn_core.serving.pacing import Pace
from cdn_core.slices import slice_id
from cdn_core.storage.blocks import DamagedError
from cdn_core.storage.fill import FillReader
from cdn_core.storage.source import ShiftedSource, Source, SourceError
from edge_server.host import Host
from edge_server.link_state import LinkState
from edge_server.statistics import Statistics

log = logging.getLogger(__name__)

_FARTHEST_AHEAD = 32 * 2**20
"""A range that starts further ahead of a fill is refused. That is some seconds of download."""


class Stream:
    """From the start, pongs and hellos tell the coordinator that its ticket is in use."""

    def __init__(
        self,
        host: Host,
        link: LinkState,
        statistics: Statistics,
        ticket: Ticket,
        content_id: str,
        is_shared: bool = False,
    ) -> None:
        """A ticket `is_shared` if it is for a later slice, which goes on its lead's stream."""
        self.ticket = ticket
        self._host, self._link, self._statistics = host, link, statistics
        self._content_id, self._is_shared = content_id, is_shared
        self._replica_id = slice_id(content_id, ticket.span) if ticket.slice_size else content_id
        self._is_taken = self._is_released = False
        self._planned_seconds = self._began = 0.0
        self._slice_ended: tuple[Ending, int, float] | None = None
        """For a lead: how its first slice ended, the bytes sent of that slice, and the time."""
        self.is_refusable = False
        """Whether the viewer goes to the data center if nothing can be sent on this stream."""
        viewed = None if ticket.purpose == COPY else self._replica_id
        host.busy[ticket.serial] = ticket.server, viewed, is_shared

    async def take(self) -> None:
        """Raises SourceError if the server has no free stream, or lacks the ticket's order."""
        link, after = self._link, self.ticket.after_order
        if link.heard_up_to < after and not await link.until_heard(after):
            raise SourceError("the coordinator's order has not come")
        if self._is_shared:
            return
        server = self._host.servers[self.ticket.server]
        if server.busy_streams >= server.streams:
            raise SourceError("this server has no free stream")
        server.busy_streams += 1
        self._is_taken, self._began = True, clock_ms()

    def open(self) -> tuple[Content, Source]:
        """Raises SourceError if the server lacks the ticket's version."""
        ticket, server = self.ticket, self._host.servers[self.ticket.server]
        if found := server.open(self._replica_id, ticket.version):
            return found
        if ticket.purpose in (HIT, COPY, REST) and self._replica_id not in server.disk.replicas:
            self._drop()
        raise SourceError("this server lacks that content")

    def leg(self, source: Source, start: int, stop: int) -> Leg:
        """A range of the content, on this stream. Raises SourceError if a fill is far from it."""
        ticket, first = self.ticket, self.ticket.slice_start
        if isinstance(source, FillReader) and not source.fill.will_soon_have(
            start - first, stop - first, _FARTHEST_AHEAD
        ):
            source.close()
            raise SourceError("that range has not arrived yet")
        pace = Pace(ticket, start, stop) if ticket.service and stop > start else None
        self._planned_seconds = pace.seconds if pace else 0.0
        return Leg(ShiftedSource(source, first) if first else source, stop, pace, self.release)

    def end_slice(self, ending: Ending, sent_bytes: int, error: SourceError | None) -> None:
        """The ticket's own slice has ended, and the stream is kept for the later ones."""
        self._slice_ended = ending, sent_bytes, clock_ms()
        if isinstance(error, DamagedError):
            self._drop_damaged()

    def release(
        self, ending: Ending, sent_bytes: int = 0, error: SourceError | None = None
    ) -> None:
        """Only the first call counts. Each ticket reports the bytes of its own slice alone."""
        if self._is_released:
            return
        self._is_released, ticket = True, self.ticket
        self._host.busy.pop(ticket.serial, None)
        if self._slice_ended:
            ending, sent_bytes, ended_at = self._slice_ended
            self._planned_seconds += (clock_ms() - ended_at) / 1000 * bool(ticket.service)
        if self._is_taken:
            server = self._host.servers[ticket.server]
            server.busy_streams -= 1
            if log.isEnabledFor(logging.DEBUG) and (sent_bytes or ending != "failed"):
                log.debug(
                    "served", extra={"server": server.name, "from": self._began, "to": clock_ms()}
                )
        if isinstance(error, DamagedError):
            self._drop_damaged()
        is_refused = ending == "failed" and not sent_bytes
        self._count("refused" if is_refused else ending, sent_bytes)
        report = Released(
            serial=ticket.serial,
            outcome="refused" if is_refused and self.is_refusable else ending,
            planned_seconds=self._planned_seconds,
            sent_bytes=sent_bytes,
        )
        self._link.report(report)

    def _count(self, outcome: str, sent_bytes: int) -> None:
        if outcome != "refused" and self.ticket.purpose == COPY:
            outcome = "uploaded"
        elif outcome == "served" and self.ticket.purpose not in (HIT, PROBE):
            outcome = "passed"
        self._statistics.count(
            "abandoned" if outcome == "failed" else outcome, self._content_id, sent_bytes
        )

    def _drop_damaged(self) -> None:
        server = self._host.servers[self.ticket.server]
        stored = server.disk.replicas.get(self._replica_id)
        if stored and stored.content.version == self.ticket.version:
            self._statistics.damaged += 1
            about = {"server": server.name, "id": self._content_id}
            log.warning("dropped a damaged replica", extra=about)
            self._drop()

    def _drop(self) -> None:
        index = self.ticket.server
        if self._replica_id not in (server := self._host.servers[index]).incoming:
            server.evict(self._replica_id)
            self._link.report(Dropped(server=index, content=self._replica_id))
