"""Reads the cluster's stats before and after a run, for what a viewer cannot see.

A response says nothing of the hops behind its sender, of its later slices or of the copies that it
caused. So these are taken from the growth of the cluster's counts, which includes other clients'
traffic. The counts are kept for each zone, so runs that play different zones do not disturb each
other's figures.
"""

import json
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from cdn_core.scenario.cluster import Cluster
from cdn_core.zone_figures import (
    ZoneBytes,
    ZoneFlow,
    ZoneUse,
    cost_of,
    local_share_of,
    zone_flows,
    zone_uses,
)
from loadgen.connection import FetchError
from loadgen.pool import ConnectionPool

_LEAST_COUNTED = 0.9
"""The cluster must count this share of a zone's bytes for that zone. A failover can lose a few."""


@dataclass(frozen=True)
class ClusterCounts:
    """The zones' counts are by their names, and those of a flow by its source and destination."""

    origin: int
    asked_by_zone: Counter[str]
    local_by_zone: Counter[str]
    origin_by_zone: Counter[str]
    flows: Counter[tuple[str, str]]

    def __sub__(self, earlier: "ClusterCounts") -> "ClusterCounts":
        """No count is negative, even if the cluster has taken back bytes that it did not send."""
        return ClusterCounts(
            max(self.origin - earlier.origin, 0),
            self.asked_by_zone - earlier.asked_by_zone,
            self.local_by_zone - earlier.local_by_zone,
            self.origin_by_zone - earlier.origin_by_zone,
            self.flows - earlier.flows,
        )


@dataclass(frozen=True)
class ZoneFigures:
    """The fields have the meanings that they have in a simulation's result."""

    cross_zone_bytes: int
    local_share: float
    cost: float
    zones: list[ZoneUse]
    zone_flows: list[ZoneFlow]


async def read_counts(url: str, pool: ConnectionPool) -> ClusterCounts | None:
    """Return None if the coordinator does not give its stats."""
    body = bytearray()
    try:
        await pool.get(f"{url}/api/v1/stats", body.extend)
        stats = json.loads(body)
        zones, flows = stats.get("zones", ()), stats.get("zone_flows", ())
        return ClusterCounts(
            int(stats["origin_bytes"]),
            Counter({z["name"]: z["bytes"] for z in zones}),
            Counter({z["name"]: round(z["bytes"] * z["local_share"]) for z in zones}),
            Counter({z["name"]: z["origin_bytes"] for z in zones}),
            Counter({(f["source"], f["destination"]): f["bytes"] for f in flows}),
        )
    except (FetchError, ValueError, KeyError, TypeError, AttributeError):
        return None


def zone_figures(
    counts: ClusterCounts, cluster: Cluster, played: Collection[int] | None
) -> ZoneFigures:
    """Describe the `played` zones, or all. A zone is charged for the bytes that enter it."""
    names = cluster.zone_names
    numbers = {name: number for number, name in enumerate(names)}
    shown = {names[zone] for zone in played} if played else set(names)
    totals = {
        name: ZoneBytes(
            counts.asked_by_zone[name], counts.local_by_zone[name], counts.origin_by_zone[name]
        )
        for name in names
    }
    flows = {(numbers[a], numbers[b]): sent for (a, b), sent in counts.flows.items()}
    uses = [use for use in zone_uses(names, totals.values(), flows) if use.name in shown]
    entering = [flow for flow in zone_flows(names, flows) if flow.destination in shown]
    asked, origin = sum(use.bytes for use in uses), sum(use.origin_bytes for use in uses)
    crossing = sum(flow.bytes for flow in entering)
    return ZoneFigures(
        crossing,
        local_share_of([totals[name] for name in shown]),
        cost_of(asked, origin, crossing, cluster.cross_zone_cost),
        uses,
        entering,
    )


def miscounted(counts: ClusterCounts, cluster: Cluster, received: Mapping[int, int]) -> str:
    """Describe a zone whose viewers got more bytes than were counted for it, if there is one.

    An exclusive zone's edge checks each viewer's address itself, and may not believe what the
    coordinator does. It then has the request routed again, for another zone.
    """
    names = cluster.zone_names
    for zone, size in sorted(received.items()):
        if (counted := counts.asked_by_zone[names[zone]]) < _LEAST_COUNTED * size:
            return (
                f"the cluster counted only {counted:,} of the {size:,} bytes that the viewers of"
                f" {names[zone]!r} got for that zone, so the zones' figures are wrong; check that"
                " the edges and the data center have the coordinator's --trusted-proxies"
            )
    return ""
