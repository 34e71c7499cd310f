"""Each content's list of holders. The lists share one pool, so memory follows the replicas.

A request may cost what its content's holders cost, and never what a server stores. So a large
server stays listed when it is full, and whoever asks steps over it. A small one leaves its few
lists instead. Where all are small, Z is the length of a list, and a draw takes constant time.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.column import first
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.chance import below
from cdn_core.engine.state import MAX_SAMPLE, NOBODY, State

_BLIND_DRAWS = 8
"""Draws that may meet full servers, before all holders are looked at."""


@inlined
def listed(st: State, c: int) -> Any:
    return np.int64(st.spans[c].end) - np.int64(st.spans[c].first)


@inlined
def listed_holder(st: State, c: int, i: int) -> Any:
    return st.holders[np.int64(st.spans[c].first) + i]


@inlined
def available_of(st: State, c: int, enough: int) -> Any:
    """Z_c, the holders with a free stream. The count may stop at `enough`."""
    if st.tally.large == 0:
        return listed(st, c)
    count = 0
    for i in range(listed(st, c)):
        count += st.free[listed_holder(st, c, i).server] > 0
        if count == enough:
            break
    return count


@inlined
def is_available(st: State, c: int) -> bool:
    return bool(available_of(st, c, 1) > 0)


@inlined
def available_holders(st: State, c: int, most: int) -> Any:
    """Up to `most`, from a random one on, each with a `server` and a `replica`.

    They last until the next call.
    """
    length, count, most = listed(st, c), 0, min(most, MAX_SAMPLE)
    i = below(st.tally, length) if length > 1 else 0
    for _ in range(length if most > 0 else 0):
        st.found[count] = holder = listed_holder(st, c, i)
        count += st.free[holder.server] > 0
        if count == most:
            break
        i = i + 1 if i + 1 < length else 0
    return first(st.found, count)


@inlined
def random_replica(st: State, c: int) -> Any:
    """Uniform among the available replicas of `c`, or NOBODY."""
    length = listed(st, c)
    if length == 0:
        return NOBODY
    holder = listed_holder(st, c, below(st.tally, length))
    is_free = st.tally.large == 0 or st.free[holder.server] > 0
    return np.int64(holder.replica) if is_free else _draw_again(st, c)


@outlined
def _draw_again(st: State, c: int) -> Any:
    length = listed(st, c)
    for _ in range(_BLIND_DRAWS if length > _BLIND_DRAWS else 0):
        holder = listed_holder(st, c, below(st.tally, length))
        if st.free[holder.server] > 0:
            return np.int64(holder.replica)
    chosen: Any = NOBODY
    seen = 0
    for i in range(length):
        holder = listed_holder(st, c, i)
        if st.free[holder.server] > 0:
            seen += 1
            if below(st.tally, seen) == 0:
                chosen = np.int64(holder.replica)
    return chosen


@inlined
def enlist(st: State, s: int, r: int) -> None:
    replica = st.replicas[r]
    span = st.spans[replica.content]
    end = span.end
    span.end = end + 1
    st.holders[end].server, st.holders[end].replica, replica.link = s, r, end


@inlined
def delist(st: State, r: int) -> None:
    span, place = st.spans[st.replicas[r].content], st.replicas[r].link
    end = span.end = np.uint32(span.end - 1)
    last = st.holders[end].replica
    st.holders[place] = st.holders[end]
    st.replicas[last].link = place


@outlined
def move_list(st: State, c: int, pool: Any, start: int, capacity: int) -> None:
    span, length = st.spans[c], listed(st, c)
    for i in range(length):
        pool[start + i] = listed_holder(st, c, i)
        st.replicas[pool[start + i].replica].link = start + i
    span.first, span.end, st.contents[c].capacity = start, start + length, capacity
