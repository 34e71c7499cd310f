"""Choosing the servers for each slice of a preload, or finding that the slices cannot fit.

The slices are dealt to the servers in turn, so neighbouring slices get different servers and a
parallel download uses many. Each round begins one server later than the last. Otherwise a client
that cuts a content into equal parts, as aria2c does, would often find them all on a few servers.

If that leaves a slice without room, as it can when the servers differ, each slice goes to the
servers with the most room instead, and the largest slices go first.
"""

import heapq
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

_FAIR_SHARES = 2
"""A replica that exists is used where it is, until its server has so many times its even share of
the content. More would save copies, and leave a content that one viewer has fetched on one edge."""


class Need(NamedTuple):
    """One slice. Servers are named by their numbers."""

    content_id: str
    size: int
    pinned: Collection[int]
    """The servers whose replicas already count."""
    holders: Collection[int]
    """The other servers that store it."""


Plan = list[list[int]]
"""For each slice, the further servers that are to store it."""


def spread(needs: Sequence[Need], replicas: int, rooms: Mapping[int, int]) -> Plan | None:
    """`rooms` has each server's unpinned storage, in the order in which the servers take turns."""
    return _in_turns(needs, replicas, dict(rooms)) or _by_room(needs, replicas, dict(rooms))


def _in_turns(needs: Sequence[Need], replicas: int, rooms: dict[int, int]) -> Plan | None:
    turns, plan = _turns(list(rooms)), Plan()
    slices = Counter(need.content_id for need in needs)
    shares = Counter((need.content_id, server) for need in needs for server in need.pinned)
    for need in needs:
        most = _FAIR_SHARES * -(-slices[need.content_id] * replicas // len(rooms))
        usable = (each for each in need.holders if rooms.get(each, 0) >= need.size)
        chosen = [each for each in usable if shares[need.content_id, each] < most]
        plan.append(chosen := chosen[: max(replicas - len(need.pinned), 0)])
        for server in chosen:
            shares[need.content_id, server] += 1
            rooms[server] -= need.size
    for need, chosen in zip(needs, plan, strict=True):
        taken = {*need.pinned, *chosen}
        for _ in range(2 * len(rooms)):  # So many turns include a whole round.
            if len(taken) >= replicas:
                break
            server = next(turns)
            if server not in taken and rooms[server] >= need.size:
                taken.add(server)
                chosen.append(server)
                rooms[server] -= need.size
        if len(taken) < replicas:
            return None
    return plan


def _turns(servers: list[int]) -> Iterator[int]:
    while True:
        yield from servers
        servers = servers[1:] + servers[:1]


def _by_room(needs: Sequence[Need], replicas: int, rooms: dict[int, int]) -> Plan | None:
    heap = sorted((-room, server) for server, room in rooms.items())
    plan: Plan = [[] for _ in needs]
    for index in sorted(range(len(needs)), key=lambda index: -needs[index].size):
        need, chosen, popped = needs[index], plan[index], []
        while len(need.pinned) + len(chosen) < replicas:
            if not heap or -heap[0][0] < need.size:
                return None
            popped.append(server := heapq.heappop(heap)[1])
            if server not in need.pinned:
                chosen.append(server)
                rooms[server] -= need.size
        for server in popped:
            heapq.heappush(heap, (-rooms[server], server))
    return plan
