"""Where a new replica goes. Each rule returns a server and a slot to clear, or NOBODY."""

from typing import Any

import numpy as np

from cdn_core.engine.chance import below
from cdn_core.engine.holders import random_idle_holder, slot_of
from cdn_core.engine.queue import dequeue, enqueue, first_available, random_available
from cdn_core.engine.rules import RANDOM
from cdn_core.engine.state import NOBODY, State
from cdn_core.jit import inlined, outlined

Place = tuple[Any, Any]

TRIES = 8
"""Servers, or victims, that a search looks at before it gives up."""


@outlined
def choose_place(st: State, c: int) -> Place:
    """A free slot if there is one, and otherwise the slot that the eviction rule gives up."""
    s = _server_with_room(st, c)
    if s != NOBODY:
        return s, NOBODY
    if st.rules.eviction == RANDOM:
        return _random_victim(st, c)
    return _first_victim(st, c)


@inlined
def _server_with_room(st: State, c: int) -> Any:
    for _ in range(min(st.tally.roomy, TRIES)):
        s: Any = np.int64(st.roomy[below(st.tally, st.tally.roomy)])
        if slot_of(st, s, c) == NOBODY:
            return s
    return NOBODY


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
        s, k = _place_of(st, victim, c)
        if s != NOBODY:
            break
        dequeue(st, 0)
        st.passed_over[passed] = victim
        passed += 1
    for i in range(passed):
        enqueue(st, st.passed_over[i])
    return s, k
