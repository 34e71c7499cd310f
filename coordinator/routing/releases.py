"""Freeing each stream when its edge reports the end of a response, or its ticket runs out."""

from cdn_core.protocol.edge_link import Pong, Released
from cdn_core.protocol.tickets import COPY, HIT, LEAD, REFUSED, clock_ms
from coordinator.routing.context import RoutingContext
from coordinator.routing.fleet import Lease, RemoteEdge
from coordinator.routing.replication import Replicator


class Releases:
    def __init__(self, context: RoutingContext, replicator: Replicator) -> None:
        self._context, self._counters, self._replicator = context, context.counters, replicator

    def on_released(self, node: RemoteEdge, report: Released) -> None:
        if (lease := node.leases.get(report.serial)) is None:
            return
        if report.outcome == "declined":
            self._release_unused(lease)
            return
        now = clock_ms()
        if lease.started is not None and lease.purpose not in (COPY, LEAD):
            self._count(lease, report, (now - lease.started) / 1000)
        if not (lease.holds_stream or lease.shares_stream):
            self._context.overbooking.note_claim(lease)
        self._release(lease, now)

    def reclaim(self, node: RemoteEdge, pong: Pong) -> None:
        """Free the streams whose tickets ran out unused. The edge would no longer admit them."""
        for serial in node.leases.keys() - pong.busy:
            if (lease := node.leases.get(serial)) and lease.claim_by < pong.now:
                self._counters.unclaimed_tickets += 1
                self._release_unused(lease)

    def _release_unused(self, lease: Lease) -> None:
        if lease.started is not None and lease.purpose != COPY:
            name = f"{lease.server.node.session}.{lease.serial}"
            self._context.unclaimed.note(name, lease.purpose)
            self._context.take_back(lease.asked, lease.zone, lease.path)
        self._release(lease, clock_ms())

    def _count(self, lease: Lease, report: Released, held_seconds: float) -> None:
        counters = self._counters
        if report.outcome == "refused":
            # The data center sends it instead. A pull-through was counted as a loss already.
            counters.losses_by_reason[REFUSED] += lease.purpose == HIT
            self._context.count_ordered_from_origin(lease.asked, lease.zone)
            self._context.meter.take_back(lease.path, lease.asked)
            return
        if report.outcome == "served":
            counters.completed += 1
            counters.hold_seconds += held_seconds
            counters.service_seconds += report.planned_seconds
        counters.abandoned += report.outcome == "abandoned"
        if unsent := lease.asked - report.sent_bytes:
            self._context.take_back(unsent, lease.zone, lease.path)
        if lease.purpose == HIT:
            name, by_class = lease.server.totals.name, counters.bytes_by_class
            by_class[name] = by_class.get(name, 0) + report.sent_bytes

    def _release(self, lease: Lease, now: float) -> None:
        context = self._context
        lease.server.remove(lease)
        if (viewed := lease.viewed) is not None:
            context.unsaved.touched.add(viewed)
        if not lease.holds_stream:
            return
        if moves := context.engine.release(lease.server.id, viewed, context.engine_time(now)):
            self._replicator.submit(moves)
