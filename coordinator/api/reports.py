"""A region's state, in the shapes that the API gives."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict

from cdn_core.policies import virtual
from coordinator.api.schemas import ClassState, ContentState, InvitedEdge, ServerState, Stats
from coordinator.catalog.catalog import Entry
from coordinator.invited.invitations import Invitation
from coordinator.routing.fleet import RemoteServer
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
                **asdict(totals),
                utilisation=totals.busy_streams / max(totals.streams, 1),
                bytes=counts.bytes_by_class.get(totals.name, 0),
            )
            for totals in region.membership.classes.values()
        ],
        set_aside=len(coordinator.enrolment.set_aside()),
        advice=coordinator.viewers.advisor(region).advice(),
        policy_failure=region.policy_switch.failure,
        filling=region.placement.backlog,
        theta=virtual.report(engine, 0).theta,
        mean_hold_seconds=counts.hold_seconds / completed,
        mean_service_seconds=counts.service_seconds / completed,
        region=coordinator.settings.region,
        data_center_url=coordinator.data_center.status.url,
    )


def content_states(region: Region, entries: Iterable[Entry]) -> list[ContentState]:
    filling = Counter(c for server in region.membership.servers.values() for c in server.fills)
    return [_content_state(region, entry, filling[entry.number]) for entry in entries]


def _content_state(region: Region, entry: Entry, filling: int) -> ContentState:
    engine, c = region.engine, entry.number
    virtual_loss = virtual.report(engine, c)
    return ContentState(
        **dict(entry.content),
        replicas=max(engine.column("replicas")[c] - filling, 0),
        available=engine.available(c, 1)[0],
        in_service=engine.column("in_service")[c],
        losses=engine.column("losses")[c],
        z_star=virtual_loss.z_star,
        virtual_loss_probability=virtual_loss.probability,
    )


def server_state(region: Region, server: RemoteServer, listed: int) -> ServerState:
    engine, id_of, seat = region.engine, region.catalog.id_of, server.seat
    held = engine.inventory(server.id, incoming=True) if listed else []
    stored = engine.stored(server.id)
    # The engine counts a pull-through at once, but the API lists it as incoming until it is whole.
    filling = [c for c in server.fills if server.id in engine.holding(c)]
    whole = [c for c in held[:stored] if c not in server.fills]
    viewed = (lease.viewed for lease in server.leases.values() if lease.viewed is not None)
    return ServerState(
        name=server.name,
        url=server.node.url,
        **dict(seat),
        used=seat.storage - engine.room(server.id),
        busy_streams=len(server.leases),
        busy=len(server.leases) == seat.streams,
        serving=next(map(id_of, viewed), None),
        replicas=stored - len(filling),
        contents=list(map(id_of, whole[:listed])),
        incoming=list(map(id_of, [*held[stored:], *filling] if listed else [])),
    )


def invited_edge(coordinator: Coordinator, invitation: Invitation) -> InvitedEdge:
    invitee = coordinator.enrolment.invitees.get(invitation.name)
    return InvitedEdge(
        **invitation.model_dump(include={"name", "address", "streams", "storage"}),
        standing=coordinator.enrolment.standing_of(invitation.name),
        why=invitee.fault.why if invitee and invitee.fault else "",
        probes=invitee.budget.probes if invitee else 0,
        probe_bytes=invitee.budget.spent if invitee else 0,
    )
