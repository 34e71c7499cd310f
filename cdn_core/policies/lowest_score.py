"""Searches for the rules that evict the replica with the lowest score.

A rule supplies a compiled function `score(st, own, r)`. All replicas of a small server are scored,
and a sample of those of a large one.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import outlined
from cdn_core.engine.moves import may_take
from cdn_core.engine.scope import any_open_server, open_count
from cdn_core.engine.slots import sample
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.random_target import SEARCH_WIDTH, server_with_room

VICTIM_SAMPLE = 32
"""How many replicas of a large server are scored. The victim is then among its lowest 3% or so.
More find a better victim, and take longer.
"""
LARGE_SERVERS_SEARCHED = 2
"""A search ends at a large server once it has seen this many servers, because each large one offers
many replicas. More find a better victim, and take longer.
"""


@outlined
def lowest_on(st: State, own: Any, s: int, score: Any) -> tuple[Any, Any]:
    """Return the replica of `s` with the lowest score, or NOBODY, and that score."""
    lowest: Any = NOBODY
    least = np.inf
    for r in sample(st, s, VICTIM_SAMPLE):
        found = score(st, own, r)
        if found < least:
            lowest, least = np.int64(r), found
    return lowest, least


@outlined
def server_with_lowest(st: State, own: Any, c: int, score: Any) -> Any:
    """Return a server with room for `c`, or else the one of a few open servers with the lowest
    score.
    """
    best, least, left = server_with_room(st, c), np.inf, SEARCH_WIDTH
    for _ in range(min(4 * open_count(st), 4 * SEARCH_WIDTH) if best == NOBODY else 0):
        s = any_open_server(st)
        if may_take(st, s, c):
            _, found = lowest_on(st, own, s, score)
            if found < least:
                best, least = s, found
            left -= 1
            if left == 0 or (
                not st.servers[s].is_small and left <= SEARCH_WIDTH - LARGE_SERVERS_SEARCHED
            ):
                break
    return best
