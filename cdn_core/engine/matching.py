"""Which idle holder serves a request, when it is not just a random one."""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.chance import below, index_of, scramble
from cdn_core.engine.holders import available_of, content_in, idle_holder
from cdn_core.engine.rules import HASHING, RISK
from cdn_core.engine.state import NOBODY, State

SAMPLES = 8

_INVERSE_CUBES = np.maximum(np.arange(256.0), 1) ** -3


@inlined
def scarcity(available: int) -> Any:
    """Z^−3: roughly the chance that Z idle holders run out, relative to that for one."""
    return _INVERSE_CUBES[np.uint32(min(available, len(_INVERSE_CUBES) - 1))]


@inlined
def risk_of(st: State, s: int) -> Any:
    """The losses to expect if `s` is taken for one service."""
    total = 0.0
    for k in range(st.servers[s].filled):
        c = content_in(st, s, k)
        total += st.estimates[c].stake * scarcity(available_of(st, c))
    return total


@inlined
def _scarcity_of(st: State, s: int) -> Any:
    total = 0.0
    for k in range(st.servers[s].filled):
        total += scarcity(available_of(st, content_in(st, s, k)))
    return total


@outlined
def best_idle_holder(st: State, c: int) -> Any:
    """Of a few idle holders of `c`, the one that its other contents can best spare."""
    if st.rules.matching == HASHING:
        return _first_on_ring(st, c)
    available = available_of(st, c)
    best, least, start = NOBODY, np.inf, below(st.tally, available)
    for i in range(min(available, SAMPLES)):
        # When there are few, all are looked at, from a random one on, so that ties break at random.
        place = below(st.tally, available) if available > SAMPLES else (start + i) % available
        s = idle_holder(st, c, place)
        cost = risk_of(st, s) if st.rules.matching == RISK else _scarcity_of(st, s)
        if cost < least:
            best, least = s, cost
    return best


@inlined
def ring_position(st: State, c: int) -> Any:
    """Servers stand evenly on the ring in the order of their numbers, and contents by a hash."""
    return index_of(scramble(np.uint64(c + 1)), len(st.servers))


@inlined
def _first_on_ring(st: State, c: int) -> Any:
    start, size = ring_position(st, c), len(st.servers)
    nearest = 2 * size
    for i in range(available_of(st, c)):
        s = idle_holder(st, c, i)
        nearest = min(nearest, s + size * (s < start))
    return nearest % size
