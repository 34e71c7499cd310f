"""A calm cluster, in which a test stages one mishap. Any broken invariant raises Violation."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from cdn_core.slices import split_slice_id
from tests.schedules.cluster import Cluster, scenario_of
from tests.schedules.schedule import running, settle
from tests.schedules.world import World

FOR_LONG = 1000


@contextlib.contextmanager
def calm(kind: str, policy: str) -> Iterator[Cluster]:
    """A cluster that has settled under the leader A, and whose timers are never late."""
    with running(World(0), scenario_of(kind, policy), lateness=0) as cluster:
        cluster.files.lifetimes = (FOR_LONG,)
        settle(cluster)
        yield cluster


def wait(cluster: Cluster, seconds: float) -> None:
    cluster.world.timeline.run_for(seconds)


def until(cluster: Cluster, condition: Callable[[], Any], seconds: float = 2) -> Any:
    for _ in range(round(seconds * 1000)):
        if found := condition():
            return found
        wait(cluster, 0.001)
    raise AssertionError(f"that did not happen within {seconds} simulated seconds")


def versions_stored(cluster: Cluster, name: str) -> set[str]:
    edges = cluster.edges.values()
    disks = (edge.stored(index) for edge in edges for index in range(len(edge.host.servers)))
    replicas = (replica for disk in disks for replica in disk.items())
    return {version for each, version in replicas if split_slice_id(each)[0] == name}
