"""Where a new replica goes. Each rule returns a server and a slot to clear, or NOBODY."""

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.chance import below
from cdn_core.engine.holders import random_idle_holder, slot_of
from cdn_core.engine.queue import dequeue, enqueue, first_available, random_available
from cdn_core.engine.rules import HASHING, RANDOM
from cdn_core.engine.sampling import TRIES, Place, place_on_ring, sampled_victim, server_with_room
from cdn_core.engine.state import NOBODY, State


@outlined
def choose_place(st: State, c: int) -> Place:
    """A free slot if there is one, and otherwise the slot that the eviction rule gives up."""
    rules = st.rules
    if rules.matching == HASHING and rules.keeps_idlers:
        return place_on_ring(st, c)
    s = server_with_room(st, c)
    if s != NOBODY:
        return s, NOBODY
    if rules.keeps_idlers:
        return sampled_victim(st, c)
    if rules.eviction == RANDOM and not rules.eviction_counters:
        s, k = _random_victim(st, c)
    else:
        s, k = _first_victim(st, c)
    if s != NOBODY and rules.random_slot:
        k = below(st.tally, st.servers[s].filled)
    return s, k


@inlined
def _place_of(st: State, victim: int, c: int) -> Place:
    """A replica of `victim` on a random idle server that lacks `c`."""
    for _ in range(TRIES if victim != c else 0):
        s = random_idle_holder(st, victim)
        if slot_of(st, s, c) == NOBODY:
            return s, slot_of(st, s, victim)
    return NOBODY, NOBODY


@inlined
def _random_victim(st: State, c: int) -> Place:
    for _ in range(TRIES):
        victim = random_available(st)
        if victim == NOBODY:
            break
        s, k = _place_of(st, victim, c)
        if s != NOBODY:
            return s, k
    return NOBODY, NOBODY


@inlined
def _first_victim(st: State, c: int) -> Place:
    """The available content of lowest priority that can make room for `c`."""
    s, k, passed = NOBODY, NOBODY, 0
    while passed < len(st.passed_over):
        victim = first_available(st)
        if victim == NOBODY:
            break
        if st.rules.restricted_victim and st.contents[victim].lost_at > st.contents[c].lost_before:
            break
        s, k = _place_of(st, victim, c)
        if s != NOBODY:
            break
        dequeue(st, 0)
        st.passed_over[passed] = victim
        passed += 1
    for i in range(passed):
        enqueue(st, st.passed_over[i])
    return s, k
