"""The coordinator's metrics of zones. Their labels are zones' names, and never addresses."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from cdn_core.web.metrics import counter, counters_by, gauge, gauges
from coordinator.api.reports import zone_figures
from coordinator.routing.region import Region
from coordinator.routing.zone_meter import ASKED, FLOW, LOCAL, ORIGIN, counts_of
from coordinator.state.counters import Counters

_FAMILIES = (
    (ASKED, "zone_bytes", "Bytes that a zone's viewers asked for.", ["zone"]),
    (LOCAL, "zone_local_bytes", "Those that were routed to a replica in that zone.", ["zone"]),
    (ORIGIN, "zone_origin_bytes", "Bytes asked of the origin for a zone.", ["zone"]),
    (FLOW, "zone_flow_bytes", "Bytes routed from one zone to another.", ["source", "destination"]),
)


def zone_counters(counts: Counters, has_zones: bool) -> Iterator[Metric]:
    """A counter never falls, so the bytes that were not sent after all have one of their own."""
    unsent = counts.unsent_by_zone
    routed = {key: size + unsent.get(key, 0) for key, size in counts.by_zone.items()}
    for kind, name, meaning, labels in _FAMILIES if has_zones else ():
        yield counters_by(name, meaning, labels, counts_of(kind, routed))
        never_sent = f"The part of `edgecdn_{name}_total` that was never sent."
        yield counters_by(f"unsent_{name}", never_sent, labels, counts_of(kind, unsent))
    for name, meaning, totals in (
        ("cross_zone_bytes", "Bytes routed between any two zones.", routed),
        ("unsent_cross_zone_bytes", "Bytes routed between two zones and never sent.", unsent),
    ):
        yield counter(name, meaning, sum(size for _, size in counts_of(FLOW, totals)))


def zone_gauges(region: Region) -> Iterator[Metric]:
    figures = zone_figures(region)
    yield gauge("local_share", "The local share since the region began.", figures["local_share"])
    yield gauge("cost", "The cost since the region began.", figures["cost"])
    if not figures["zones"]:
        return
    shares = {zone.name: zone.local_share for zone in figures["zones"]}
    yield gauges("zone_local_share", "A zone's local share since the region began.", "zone", shares)
    servers = {zone.name: zone.servers for zone in figures["zones"]}
    yield gauges("zone_servers", "A zone's servers that have joined.", "zone", servers)
