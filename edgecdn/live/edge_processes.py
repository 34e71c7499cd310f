"""Divides a scenario's servers among the edge processes of a local cluster.

An edge process counts its monthly traffic as a whole, and leaves the cluster as a whole at its cap.
So a server of a class with a cap gets a process of its own. So do the servers of each zone, which
can then be stopped apart from the others, unless there are too many zones for that.
"""

from collections import Counter
from typing import NamedTuple

from cdn_core.protocol.edge_link import MAX_SERVERS_PER_PROCESS
from cdn_core.scenario.cluster import Cluster

MOST_FOR_A_CLASS = 16
"""A class with a cap gets at most this many processes, since each takes tens of megabytes."""
_MOST_ZONES_APART = 16
"""With more zones than this, only the exclusive ones get processes of their own."""


class EdgeProcess(NamedTuple):
    servers: int
    server_class: str | None = None
    """The class of all its servers. With None, the coordinator chooses their classes."""
    zone: str | None = None
    """The zone of all its servers. With None, each is in the zone of its class."""


def edge_processes_for(cluster: Cluster, wanted: int) -> list[EdgeProcess]:
    """Return `wanted` processes, or as many for each class if any class has a cap.

    Each zone has at least one, so there may be more.
    """
    classes = [each for each in cluster.fleet or () if each.count]
    if not any(each.monthly_cap for each in classes):
        parts = _servers_by_zone(cluster)
        return [
            EdgeProcess(share, zone=zone)
            for zone, servers in parts.items()
            for share in _shares(servers, -(-wanted // len(parts)))
        ]
    return [
        EdgeProcess(share, each.name)
        for each in classes
        for share in _shares(each.count, MOST_FOR_A_CLASS if each.monthly_cap else wanted)
    ]


def _servers_by_zone(cluster: Cluster) -> dict[str | None, int]:
    """Count the servers of the zones that are kept apart, and under None all the others."""
    if not (cluster.zones and cluster.fleet):
        return {None: cluster.servers}
    names, exclusive = cluster.zone_names, {zone.name for zone in cluster.zones if zone.exclusive}
    are_few, counts = len(set(cluster.class_zones)) <= _MOST_ZONES_APART, Counter[str | None]()
    for each, zone in zip(cluster.fleet, cluster.class_zones, strict=True):
        counts[names[zone] if are_few or names[zone] in exclusive else None] += each.count
    return +counts


def _shares(servers: int, wanted: int) -> list[int]:
    processes = max(min(wanted, servers), -(-servers // MAX_SERVERS_PER_PROCESS))
    each, extra = divmod(servers, processes)
    return [each + (index < extra) for index in range(processes)]
