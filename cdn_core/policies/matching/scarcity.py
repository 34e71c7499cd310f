"""Matching: of a few available holders, the one whose other contents can best spare it serves.

Taking a server's stream can leave each of its contents with one available holder less. So a
holder's cost is the sum of Z⁻³ over its contents, and it is discounted if the server has further
free streams.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined
from cdn_core.engine.accessors import free_streams
from cdn_core.engine.holders import available_holders, available_of
from cdn_core.engine.memory import Memory
from cdn_core.engine.slots import content_of, row_of, sample
from cdn_core.engine.state import NOBODY, State

CANDIDATES = 8
"""How many holders are compared. More gain little, and cost in proportion."""
REPLICAS_SAMPLED = 4
"""How many replicas stand for all those of a large server. More are less noisy, and slower."""
ENOUGH_HOLDERS = 4
"""Where holders must be counted one by one, the count stops here. A higher limit tells safe
contents apart, and is slower.
"""

_INVERSE_CUBES = np.maximum(np.arange(256.0), 1) ** -3


@inlined
def scarcity(available: int) -> Any:
    """Return Z⁻³, which is roughly the chance that Z available holders run out, relative to one."""
    return _INVERSE_CUBES[np.uint32(min(available, len(_INVERSE_CUBES) - 1))]


@inlined
def _scarcity_on(st: State, s: int) -> Any:
    server, total = st.servers[s], 0.0
    if server.is_small:
        for r in row_of(st, s):
            if content_of(st, r) >= 0:
                total += scarcity(available_of(st, content_of(st, r), ENOUGH_HOLDERS))
        return total
    seen = sample(st, s, REPLICAS_SAMPLED)
    for r in seen:
        total += scarcity(available_of(st, content_of(st, r), ENOUGH_HOLDERS))
    return total * server.stored / len(seen)


def choose(st: State, own: Memory, c: int) -> Any:
    best, least, holders = NOBODY, np.inf, available_holders(st, c, CANDIDATES)
    for holder in holders:
        s = holder.server
        cost = _scarcity_on(st, s) * scarcity(free_streams(st, s)) if len(holders) > 1 else 0.0
        if cost < least:
            best, least = holder.replica, cost
    return best
