"""Eviction of the least recently used replica (LRU), on each server alone.

Each server keeps its replicas in a queue. A hit moves a replica to the back, and the front is
evicted.
"""

from typing import Any

from cdn_core.engine.memory import Memory, per_replica, per_server
from cdn_core.engine.slots import server_of
from cdn_core.engine.state import State
from cdn_core.policies.structures.linked_list import (
    ENDS,
    LINK,
    oldest,
    prefetch_successors,
    push,
    unlink,
)


class Lru(Memory):
    links = per_replica(LINK)
    queues = per_server(ENDS)


def on_stored(st: State, own: Lru, r: int) -> None:
    push(own.links, own.queues[server_of(st, r)], r)


def on_hit(st: State, own: Lru, r: int) -> None:
    queue = own.queues[server_of(st, r)]
    unlink(own.links, queue, r)
    push(own.links, queue, r)


def on_dropped(st: State, own: Lru, r: int) -> None:
    unlink(own.links, own.queues[server_of(st, r)], r)


def victim(st: State, own: Lru, s: int) -> Any:
    r = oldest(own.queues[s])
    prefetch_successors(st, own.links, r)
    return r
