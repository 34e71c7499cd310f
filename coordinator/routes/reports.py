"""A region's state, in the shapes that the API and Prometheus want."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import get_args

from prometheus_client.core import Metric, SummaryMetricFamily

from cdn_core.policies import virtual
from cdn_core.protocol.ids import without_query
from cdn_core.web.metrics import counter, counters, gauge, gauges
from coordinator.guests.invitations import Invitation
from coordinator.guests.probe import FAULTS
from coordinator.routes.schemas import (
    ClassState,
    ContentState,
    InvitedEdge,
    ServerState,
    Standing,
    Stats,
)
from coordinator.routing.entries import Entry
from coordinator.routing.fleet import Server
from coordinator.routing.region import Region
from coordinator.service import Coordinator


def stats(coordinator: Coordinator, region: Region) -> Stats:
    counts, engine = region.counters, region.engine
    requests, completed = max(counts.requests, 1), max(counts.completed, 1)
    return Stats(
        **{name: getattr(counts, name) for name in Stats.model_fields if hasattr(counts, name)},
        inefficiency=counts.losses / requests,
        origin_load=(counts.losses + counts.origin_copies) / requests,
        servers=engine.servers,
        busy_servers=engine.busy,
        streams=engine.streams,
        busy_streams=engine.streams_in_use,
        classes=[
            ClassState(
                **asdict(tally),
                utilisation=tally.busy_streams / max(tally.streams, 1),
                bytes=counts.bytes_by_class.get(tally.name, 0),
            )
            for tally in region.roster.classes.values()
        ],
        set_aside=len(coordinator.reception.set_aside()),
        policy_failure=region.steering.failure,
        filling=region.filler.backlog,
        theta=virtual.report(engine, 0).theta,
        mean_hold_seconds=counts.hold_seconds / completed,
        mean_service_seconds=counts.service_seconds / completed,
        region=coordinator.settings.region,
        data_center_url=coordinator.origin.status.url,
    )


def namer(region: Region, *, is_trusted: bool) -> Callable[[str], str]:
    """How lists show an id."""
    return without_query if region.entries.is_open and not is_trusted else str


def content_state(region: Region, entry: Entry) -> ContentState:
    engine, c = region.engine, entry.number
    terms = virtual.report(engine, c)
    return ContentState(
        **dict(entry.content),
        replicas=engine.column("replicas")[c],
        available=engine.available(c, 1)[0],
        in_service=engine.column("in_service")[c],
        losses=engine.column("losses")[c],
        z_star=terms.z_star,
        virtual_loss_probability=terms.probability,
    )


def server_state(region: Region, server: Server, listed: int) -> ServerState:
    engine, id_of, seat = region.engine, region.entries.id_of, server.seat
    held = engine.inventory(server.id, incoming=True) if listed else []
    stored = engine.stored(server.id)
    viewed = (lease.viewed for lease in server.leases.values() if lease.viewed is not None)
    return ServerState(
        name=server.name,
        url=server.node.url,
        **dict(seat),
        used=seat.storage - engine.room(server.id),
        busy_streams=len(server.leases),
        busy=len(server.leases) == seat.streams,
        serving=next(map(id_of, viewed), None),
        replicas=stored,
        contents=list(map(id_of, held[: min(stored, listed)])),
        incoming=list(map(id_of, held[stored:])),
    )


def invited_edge(coordinator: Coordinator, invitation: Invitation) -> InvitedEdge:
    guest = coordinator.reception.guests.get(invitation.name)
    return InvitedEdge(
        **invitation.model_dump(include={"name", "address", "streams", "storage"}),
        standing=coordinator.reception.standing_of(invitation.name),
        why=guest.fault.why if guest and guest.fault else "",
        probes=guest.allowance.probes if guest else 0,
        probe_bytes=guest.allowance.spent if guest else 0,
    )


def metrics(coordinator: Coordinator) -> Iterator[Metric]:
    region = coordinator.region
    yield gauge("leading", "1 while this coordinator routes for its region.", region is not None)
    yield gauge("redis_up", "1 while Redis takes writes.", not coordinator.redis_problem)
    yield gauge(
        "data_center_up", "1 while the data center answers.", not coordinator.origin.problem
    )
    counts = coordinator.own_counters()
    copies = {
        "origin": counts.origin_copies,
        "peer": counts.peer_copies,
        "placement": counts.placement_copies,
    }
    yield counter("requests", "Requests routed.", counts.requests)
    yield counters("losses", "Requests sent to the data center.", "reason", counts.losses_by_reason)
    yield counter("virtual_losses", "Near misses treated as losses.", counts.virtual_losses)
    yield counters("copies", "Copies ordered.", "kind", copies)
    yield counter("bytes", "Bytes that viewers asked for.", counts.bytes + counts.unsent_bytes)
    yield counter("unsent_bytes", "Those of them that were never sent.", counts.unsent_bytes)
    yield counter(
        "origin_bytes",
        "Bytes asked of the data center, seeds aside.",
        counts.origin_bytes + counts.unsent_origin_bytes,
    )
    yield counter("unsent_origin_bytes", "Those that it never sent.", counts.unsent_origin_bytes)
    yield counter("peer_bytes", "Bytes copied between edges.", counts.peer_bytes)
    yield counters("class_bytes", "Bytes sent for hits.", "class", counts.bytes_by_class)
    yield counter("failed_copies", "Copies that did not arrive.", counts.failed_copies)
    yield counter("unclaimed_tickets", "Reservations that ran out.", counts.unclaimed_tickets)
    yield counter("abandoned", "Services that the client left or stalled.", counts.abandoned)
    for name, meaning, total in (
        ("hold_seconds", "Time from reservation to release.", counts.hold_seconds),
        ("service_seconds", "Service time drawn.", counts.service_seconds),
    ):
        yield SummaryMetricFamily(f"edgecdn_{name}", meaning, counts.completed, total)
    reception = coordinator.reception
    outcomes = {k: reception.inspector.outcomes[k] for k in ("passed", "no_verdict", *FAULTS[:-1])}
    yield counters("probes", "Probes of invited edges.", "outcome", outcomes)
    yield counter(
        "probe_bytes", "The most that edges sent for them.", reception.inspector.spent_bytes
    )
    if region is None:
        return
    found = Counter(map(reception.standing_of, reception.invitations.by_name))
    standings = {name: found[name] for name in get_args(Standing)}
    yield gauges("invited_edges", "Edges with an invitation.", "standing", standings)
    engine = region.engine
    yield gauge("servers", "Servers that have joined.", engine.servers)
    yield gauge("busy_servers", "Servers with no free stream.", engine.busy)
    classes = region.roster.classes.values()
    yield gauges(
        "streams", "Streams that have joined.", "class", {c.name: c.streams for c in classes}
    )
    busy = {each.name: each.busy_streams for each in classes}
    yield gauges("busy_streams", "Streams that are reserved.", "class", busy)
    yield gauge("byte_offload", "Over the region's whole life.", region.counters.byte_offload)
    yield gauge("policy_failed", "1 while a fallback is in force.", bool(region.steering.failure))
    yield gauge("contents", "Contents in the catalog.", len(region.entries.by_id))
    yield gauge("replicas", "Replicas on the edges.", engine.replicas)
    yield gauge("theta", "The model's theta, from the busy count.", virtual.report(engine, 0).theta)
