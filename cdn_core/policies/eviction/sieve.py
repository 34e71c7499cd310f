"""Eviction by SIEVE (Zhang and others, NSDI 2024), on each server alone.

A server's replicas stay in the order of their arrival, and a hand moves from the oldest to the
newest. It spares each replica that was hit since the hand last passed, and evicts the first that
was not.
"""

from typing import Any

import numpy as np

from cdn_core.engine.memory import Memory, per_replica, per_server
from cdn_core.engine.slots import server_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.structures.linked_list import (
    ENDS,
    LINK,
    newer,
    oldest,
    prefetch_successors,
    push,
    unlink,
)


class Sieve(Memory):
    links = per_replica(LINK)
    was_hit = per_replica(np.bool_)
    queues = per_server(ENDS)
    hands = per_server(np.int32)
    """The replica at which each server's hand rests, plus one. Zero stands for the oldest."""


def on_stored(st: State, own: Sieve, r: int) -> None:
    own.was_hit[r] = False
    push(own.links, own.queues[server_of(st, r)], r)


def on_hit(st: State, own: Sieve, r: int) -> None:
    own.was_hit[r] = True


def on_dropped(st: State, own: Sieve, r: int) -> None:
    s = server_of(st, r)
    if own.hands[s] == r + 1:
        own.hands[s] = newer(own.links, r) + 1
    unlink(own.links, own.queues[s], r)


def victim(st: State, own: Sieve, s: int) -> Any:
    r: Any = np.int64(own.hands[s]) - 1
    while True:
        if r == NOBODY:
            r = oldest(own.queues[s])
        if not own.was_hit[r]:
            own.hands[s] = r + 1
            prefetch_successors(st, own.links, r)
            return r
        own.was_hit[r] = False
        r = newer(own.links, r)
