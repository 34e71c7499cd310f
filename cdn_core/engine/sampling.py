"""Rules that pick servers first, and then the victim among what those store."""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.chance import below, uniform
from cdn_core.engine.custom import call_rule
from cdn_core.engine.holders import available_of, content_in, slot_of
from cdn_core.engine.matching import ring_position, scarcity
from cdn_core.engine.queue import priority
from cdn_core.engine.rules import CUSTOM, LFU, LRU, MYOPIC, VALUE
from cdn_core.engine.state import NOBODY, State

Place = tuple[Any, Any]
"""A server and the slot to clear. The slot is NOBODY if one is free, and so is no server at all."""

TRIES = 8
"""Servers, or victims, that a search looks at before it gives up."""

_SPARE_FIRST = 2.0**50


@inlined
def server_with_room(st: State, c: int) -> Any:
    for _ in range(min(st.tally.roomy, TRIES)):
        s: Any = np.int64(st.roomy[below(st.tally, st.tally.roomy)])
        if slot_of(st, s, c) == NOBODY:
            return s
    return NOBODY


@inlined
def cost_of_evicting(st: State, c: int) -> Any:
    """The losses to expect if `c` loses an idle replica: in the long run, and right now."""
    estimate = st.estimates[c]
    weight = st.tally.long_run_weight if st.contents[c].replicas > 1 else 1.0
    return weight * estimate.worth + estimate.stake * scarcity(available_of(st, c))


@outlined
def sampled_victim(st: State, c: int) -> Place:
    """The lowest score on random idle servers that lack `c`: on one, or for some rules on a few."""
    eviction, tally = st.rules.eviction, st.tally
    wanted = TRIES if eviction in (MYOPIC, VALUE, CUSTOM) else 1
    server, slot, least = NOBODY, NOBODY, np.inf
    for _ in range(min(4 * tally.idlers, 4 * TRIES)):
        s: Any = np.int64(st.idlers[below(tally, tally.idlers)])
        if slot_of(st, s, c) == NOBODY:
            k, score = _lowest_slot(st, s)
            if score < least:
                server, slot, least = s, k, score
            wanted -= 1
            if wanted == 0:
                break
    return server, slot


@outlined
def place_on_ring(st: State, c: int) -> Place:
    """The first server from the content's hash that is under the load bound: an idle one."""
    start, size = ring_position(st, c), len(st.servers)
    for step in range(size if st.tally.idlers > 0 else 0):
        s = start + step - size * (start + step >= size)
        if st.idle[s] and slot_of(st, s, c) == NOBODY:
            if st.servers[s].roomy_at != NOBODY:
                return s, NOBODY
            k, _ = _lowest_slot(st, s)
            if k != NOBODY:
                return s, k
    return NOBODY, NOBODY


@outlined
def _lowest_slot(st: State, s: int) -> tuple[int, float]:
    slot, least = NOBODY, np.inf
    for k in range(st.servers[s].filled):
        score = _score(st, s, k)
        if score < least:
            slot, least = k, score
    return slot, least


@inlined
def _score(st: State, s: int, k: int) -> Any:
    c, eviction = content_in(st, s, k), st.rules.eviction
    content = st.contents[c]
    if eviction == VALUE:
        return cost_of_evicting(st, c)
    if eviction == MYOPIC:
        return content.asked_at - _SPARE_FIRST * min(available_of(st, c) - 1, 1)
    if eviction == CUSTOM:
        rate, available = st.estimates[c].rate, available_of(st, c)
        facts = content.replicas, available, content.in_service, content.losses, rate
        return call_rule(st.rules.custom_rule, *facts)
    tie_break = uniform(st.tally)
    if eviction in (LRU, LFU):
        return st.usage[s, k] + tie_break
    return priority(st, c) + tie_break * 1e-6
