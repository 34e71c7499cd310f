"""Counts the bytes of each zone: what its viewers ask for, and where those bytes come from.

The counts are kept only where they do not follow from the totals, which is when the servers and the
viewers are not all in one zone.
"""

from cdn_core.compiled.jit import inlined
from edgecdn.simulator.origin_meter import charge
from edgecdn.simulator.world import World


@inlined
def count_asked(world: World, z: int, sent: float) -> None:
    world.zones[z].bytes += sent


@inlined
def count_local(world: World, z: int, sent: float) -> None:
    """Count bytes that reach the viewers of `z` from a replica, without ever leaving that zone."""
    world.zones[z].local_bytes += sent


@inlined
def count_hop(world: World, source: int, destination: int, sent: float) -> None:
    """Count bytes that a server of the zone `source` sends, if they leave that zone."""
    if source != destination:
        world.flows[source, destination] += sent


@inlined
def count_from_origin(world: World, z: int, request: int, sent: float) -> None:
    """Count bytes that the origin sends for zone `z`, because of the request with this number."""
    world.zones[z].origin_bytes += sent
    charge(world, request, sent)
