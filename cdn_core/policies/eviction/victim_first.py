"""How the paper's rules place a copy: they pick the victim first, and that settles the server.

The victim is the available content of lowest priority in the `victim_heap`. One of its available
holders, drawn at random, evicts it and gets the new replica.

The heap covers all zones, and its first contents may have no holder where the copy is needed.
So where zones limit the search, the victim is the lowest on a few of the servers in scope.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.accessors import chance
from cdn_core.engine.holders import holder_count, holder_of, random_holder
from cdn_core.engine.memory import Memory, shared, single, table
from cdn_core.engine.moves import may_take, must_evict
from cdn_core.engine.pins import is_pinned
from cdn_core.engine.slots import any_replica, content_of, server_of
from cdn_core.engine.state import EVERYWHERE, NOBODY, State
from cdn_core.engine.watches import watch
from cdn_core.policies.lowest_score import lowest_on, server_with_lowest
from cdn_core.policies.random_target import SEARCH_WIDTH, server_with_room
from cdn_core.policies.structures.victim_heap import VictimHeap, dequeue, enqueue, first_available
from cdn_core.scenario.policy import Policy

_TIE_BREAK = 1e-6
"""The size of the random amount that separates equal priorities on one server."""


class VictimFirst(Memory):
    victims = shared(VictimHeap)
    passed_over = table(np.int64, SEARCH_WIDTH)
    """Victims that one search took out of the heap, because they could not make room."""
    choice = single(
        chosen=np.int64,  # The replica that settled the last target, until it is evicted.
        random_slot=np.bool_,
    )


def start(st: State, own: VictimFirst, policy: Policy) -> None:
    own.choice.random_slot, own.choice.chosen = policy.random_slot, NOBODY


def target(st: State, own: VictimFirst, c: int) -> Any:
    return first_victims_server(st, own, c, np.inf)


def victim(st: State, own: VictimFirst, s: int) -> Any:
    """Return the replica that settled the server. If more room is needed, return the lowest
    there.
    """
    r, own.choice.chosen = own.choice.chosen, NOBODY
    if own.choice.random_slot:
        return any_replica(st, s)
    # The engine may have preferred the request's lead to the server that was settled.
    if r != NOBODY and server_of(st, r) == s:
        return r
    return lowest_on(st, own.victims, s, priority_of)[0]


@inlined
def priority_of(st: State, own: VictimHeap, r: int) -> Any:
    return own.priorities[content_of(st, r)] + _TIE_BREAK * chance(st)


@outlined
def first_victims_server(st: State, own: VictimFirst, c: int, ceiling: float) -> Any:
    """Return a server on which `c` can replace the available content of lowest priority, or NOBODY.

    A server with free room comes first. No content whose priority exceeds `ceiling` is replaced.
    """
    if st.scope.kind != EVERYWHERE:
        return _server_in_scope(st, own, c, ceiling)
    s, passed = server_with_room(st, c), 0
    while s == NOBODY and passed < SEARCH_WIDTH:
        first = first_available(st, own.victims)
        if first == NOBODY or own.victims.priorities[first] > ceiling:
            break
        s = server_to_replace(st, own, first, c)
        if s == NOBODY:
            dequeue(own.victims, 0)
            if _is_pinned_everywhere(st, first):
                watch(st, first)
            else:
                own.passed_over[passed] = first
                passed += 1
    for i in range(passed):
        enqueue(own.victims, own.passed_over[i])
    return s


@outlined
def _server_in_scope(st: State, own: VictimFirst, c: int, ceiling: float) -> Any:
    s = server_with_lowest(st, own.victims, c, priority_of)
    if s == NOBODY or not must_evict(st, s, c):
        return s
    r, priority = lowest_on(st, own.victims, s, priority_of)
    if priority > ceiling:
        return NOBODY
    own.choice.chosen = r
    return s


@inlined
def _is_pinned_everywhere(st: State, c: int) -> bool:
    i = 0
    while i < holder_count(st, c) and is_pinned(st, holder_of(st, c, i).replica):
        i += 1
    return bool(i == holder_count(st, c))


@inlined
def server_to_replace(st: State, own: VictimFirst, unwanted: int, c: int) -> Any:
    """Draw an available holder of `unwanted` that may take `c`, and note its replica as the
    victim.
    """
    for _ in range(SEARCH_WIDTH if unwanted != c else 0):
        s, r = random_holder(st, unwanted)
        if s != NOBODY and may_take(st, s, c) and not is_pinned(st, r):
            own.choice.chosen = r if must_evict(st, s, c) else NOBODY
            return s
    return NOBODY
