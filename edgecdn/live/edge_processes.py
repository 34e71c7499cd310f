"""Divides a scenario's servers among the edge processes of a local cluster.

An edge process counts its monthly traffic as a whole, and leaves the cluster as a whole at its cap.
So a server of a class with a cap gets a process of its own.
"""

from typing import NamedTuple

from cdn_core.protocol.edge_link import MAX_SERVERS_PER_PROCESS
from cdn_core.scenario.cluster import Cluster

MOST_FOR_A_CLASS = 16
"""A class with a cap gets at most this many processes, since each takes tens of megabytes."""


class EdgeProcess(NamedTuple):
    servers: int
    server_class: str | None = None
    """The class of all its servers. With None, the coordinator chooses their classes."""


def edge_processes_for(cluster: Cluster, wanted: int) -> list[EdgeProcess]:
    """Return `wanted` processes, or as many for each class if any class has a cap."""
    classes = [each for each in cluster.fleet or () if each.count]
    if not any(each.monthly_cap for each in classes):
        return [EdgeProcess(share) for share in _shares(cluster.servers, wanted)]
    return [
        EdgeProcess(share, each.name)
        for each in classes
        for share in _shares(each.count, MOST_FOR_A_CLASS if each.monthly_cap else wanted)
    ]


def _shares(servers: int, wanted: int) -> list[int]:
    processes = max(min(wanted, servers), -(-servers // MAX_SERVERS_PER_PROCESS))
    each, extra = divmod(servers, processes)
    return [each + (index < extra) for index in range(processes)]
