"""Defines what `size` can vary, and between which limits.

It can vary the number of servers, the slots of each server, or the servers in one class of a fleet.
"""

from collections.abc import Callable
from typing import NamedTuple

from cdn_core.errors import InputError
from cdn_core.scenario.cluster import MAX_SERVERS, MAX_SLOTS_IN_ALL, MAX_STREAMS
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.section import index_by_name
from cdn_core.workload.demand import Demand

_AMPLE_FACTOR = 10
"""A class may grow until it has this many times the streams that the traffic needs, and the storage
that the catalog needs. A larger factor only makes a hopeless search longer.
"""


class SizeRange(NamedTuple):
    """The quantity that is varied, with its present value and the limits of the search."""

    name: str
    now: int
    least: int
    most: int
    resized: Callable[[int], Scenario]
    """Returns the scenario with the quantity set to a value, and with the traffic unchanged."""


def size_range(base: Scenario, demand: Demand, vary: str) -> SizeRange:
    cluster, rate = base.cluster, demand.request_rate(base)
    if cluster.fleet:
        return _of_a_class(base, demand, vary)
    if vary == "slots":
        most = min(demand.contents, MAX_SLOTS_IN_ALL // cluster.servers, 100_000)
        return SizeRange(
            vary, cluster.slots, 1, most, lambda n: load_scenario(base, {"cluster.slots": n})
        )
    if vary != "servers":
        raise InputError(f"vary is servers or slots where there is no fleet, not {vary!r:.80}")
    most = int(min(MAX_SERVERS, MAX_SLOTS_IN_ALL // cluster.slots, max(rate * 1e5, 1)))
    return SizeRange(
        vary,
        cluster.servers,
        int(rate / 100) + 1,
        min(most, max(int(100 * rate), 10 * demand.contents)),
        lambda n: load_scenario(base, {"cluster.servers": n, "traffic.load": rate / n}),
    )


def _of_a_class(base: Scenario, demand: Demand, vary: str) -> SizeRange:
    names, rate = [group.name for group in base.groups], demand.request_rate(base)
    place = 0 if vary == "servers" and len(names) == 1 else index_by_name(vary, names)
    if place is None:
        raise InputError(f"on a fleet, vary names the class to grow: one of {', '.join(names)}")
    name, now, storage, streams = base.groups[place]
    other_servers, other_streams = base.cluster.servers - now, base.streams - now * streams

    def resized(count: int) -> Scenario:
        fleet = [each.model_dump(exclude_none=True) for each in base.cluster.fleet or ()]
        fleet[place]["count"] = count
        load = {"traffic.load": rate / (other_streams + count * streams)}
        return load_scenario(base, {"cluster.fleet": fleet} | ({} if base.traffic.demand else load))

    least = max(int((rate / 100 - other_streams) // streams) + 1, 0)
    plenty = _AMPLE_FACTOR * max(rate / streams, demand.sizes.sum() / storage, now, 1)
    room = (min(MAX_STREAMS, rate * 1e5) - other_streams) // streams
    most = int(min(plenty, room, MAX_SERVERS - other_servers))
    return SizeRange(name, now, least, max(most, least), resized)
