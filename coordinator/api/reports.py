"""A region's state, in the shapes that the API gives."""

from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.policies import virtual
from cdn_core.slices import split_slice_id
from cdn_core.zone_figures import cost_of, local_share_of, zone_flows, zone_uses
from coordinator.api.schemas import ClassState, InvitedEdge, LrlEntry, ServerState, Stats, ZoneState
from coordinator.catalog.catalog import Catalog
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
        **zone_figures(region),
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


def zone_figures(region: Region) -> dict[str, Any]:
    """The fields of Stats that describe zones."""
    counts, cluster = region.counters, region.scenario.cluster
    names, (zones, flows) = cluster.zone_names, region.meter.totals()
    servers = {names[z]: count for z, count in region.membership.servers_by_zone.items()}
    crossing = round(sum(flows.values()))
    return {
        "cross_zone_bytes": crossing,
        "local_share": local_share_of(zones),
        "cost": cost_of(counts.bytes, counts.origin_bytes, crossing, cluster.cross_zone_cost),
        "zones": [
            ZoneState(**vars(use), servers=servers.get(use.name, 0))
            for use in zone_uses(names, zones, flows)
        ],
        "zone_flows": zone_flows(names, flows),
    }


def server_state(
    region: Region, server: RemoteServer, listed: int, shown: Callable[[str], str]
) -> ServerState:
    """Each list has at most `listed` ids, which `shown` spells."""
    engine, catalog, seat = region.engine, region.catalog, server.seat

    def id_of(number: int) -> str:
        return shown(split_slice_id(catalog.id_of(number))[0])

    held = engine.inventory(server.id, incoming=True) if listed or catalog.known_slices else []
    stored = engine.stored(server.id)
    # The engine counts a pull-through at once, but the API lists it as incoming until it is whole.
    filling = [c for c in server.fills if server.id in engine.holding(c)]
    complete = np.array(held[:stored], np.int32)
    contents, slices = _by_content(catalog, complete[~np.isin(complete, filling)])
    incoming, _ = _by_content(catalog, np.array([*held[stored:], *filling], np.int32))
    ids, slices_by_content = list(map(id_of, contents[:listed].tolist())), Counter[str]()
    for index in np.flatnonzero(slices[:listed]):
        slices_by_content[ids[index]] += int(slices[index])
    viewed = (lease.viewed for lease in server.leases.values() if lease.viewed is not None)
    return ServerState(
        name=server.name,
        url=server.node.url,
        **dict(seat),
        used=seat.storage - engine.room(server.id),
        busy_streams=len(server.leases),
        busy=len(server.leases) == seat.streams,
        serving=next(map(id_of, viewed), None),
        replicas=len(contents) if held else stored - len(filling),
        contents=ids,
        incoming=list(map(id_of, incoming.tolist())) if listed else [],
        slices=int(slices.sum()),
        slices_by_content=slices_by_content,
    )


def _by_content(
    catalog: Catalog, numbers: NDArray[np.int32]
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """Keep only the first of each content's slices. Also return how many slices each stands for."""
    if not catalog.known_slices:
        return numbers, np.zeros(len(numbers), np.int64)
    wholes = catalog.wholes_of(numbers)
    owners = np.where(wholes < 0, numbers, wholes)
    _, firsts, counts = np.unique(owners, return_index=True, return_counts=True)
    order = firsts.argsort()
    return numbers[firsts[order]], (counts * (wholes[firsts] >= 0))[order]


def lrl_entry(name: str, lost_at: int, shown: Callable[[str], str]) -> LrlEntry:
    content_id, span = split_slice_id(name)
    start, stop = span or (None, None)
    return LrlEntry(id=shown(content_id), start=start, stop=stop, lost_at=lost_at)


def invited_edge(coordinator: Coordinator, invitation: Invitation) -> InvitedEdge:
    invitee = coordinator.enrolment.invitees.get(invitation.name)
    return InvitedEdge(
        **invitation.model_dump(include={"name", "address", "streams", "storage", "zone"}),
        standing=coordinator.enrolment.standing_of(invitation.name),
        why=invitee.fault.why if invitee and invitee.fault else "",
        probes=invitee.budget.probes if invitee else 0,
        probe_bytes=invitee.budget.spent if invitee else 0,
    )
