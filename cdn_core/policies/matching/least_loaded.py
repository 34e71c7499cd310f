"""Matching: of a few available holders, the one with the largest share of its streams free
serves.
"""

from typing import Any

from cdn_core.compiled.jit import inlined
from cdn_core.engine.accessors import free_streams, streams_of
from cdn_core.engine.holders import available_holders
from cdn_core.engine.memory import Memory
from cdn_core.engine.state import NOBODY, State

CANDIDATES = 8
"""How many holders are compared. More balance the load a little better, and cost in proportion."""


def choose(st: State, own: Memory, c: int) -> Any:
    return least_loaded(st, c)


@inlined
def least_loaded(st: State, c: int) -> Any:
    """Return the replica of `c` on the least loaded of a few available holders, or NOBODY."""
    best, most = NOBODY, 0.0
    for holder in available_holders(st, c, CANDIDATES):
        share = free_streams(st, holder.server) / streams_of(st, holder.server)
        if share > most:
            best, most = holder.replica, share
    return best
