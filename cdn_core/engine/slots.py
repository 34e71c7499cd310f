"""Where a server's replicas stand in the pool of all replicas.

A server gets one extent after another as it fills, so a replica keeps its number while it exists,
and a terabyte that holds little costs little.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.column import address_in, first, prefetch
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import holder_count, holder_of
from cdn_core.engine.random_numbers import random_below
from cdn_core.engine.state import MAX_SAMPLE, NOBODY, SMALL, State


@inlined
def content_of(st: State, r: int) -> Any:
    return np.int64(st.replicas[r].content)


@inlined
def server_of(st: State, r: int) -> Any:
    return np.int64(st.replicas[r].server)


@inlined
def row_of(st: State, s: int) -> range:
    """The slots of a small server. Those that are empty or await a copy have a negative content."""
    return range(np.int64(st.rows[s].first), np.int64(st.rows[s].end))


@inlined
def slot(st: State, s: int, k: int) -> Any:
    """The replica in slot `k` of `s`, for `k` below its `top`."""
    e = st.servers[s].extent
    while k < st.extents[e].start:
        e = st.extents[e].previous
    return np.int64(st.extents[e].first) + k - np.int64(st.extents[e].start)


@inlined
def replica_on(st: State, s: int, c: int) -> Any:
    """The replica of `c` that `s` stores, or NOBODY."""
    if st.servers[s].is_small:
        for r in row_of(st, s):
            if st.replicas[r].content == c:
                return np.int64(r)
        return NOBODY
    for i in range(holder_count(st, c)):
        if holder_of(st, c, i).server == s:
            return np.int64(holder_of(st, c, i).replica)
    return NOBODY


@inlined
def copy_towards(st: State, s: int, c: int) -> Any:
    """The replica of `c` that `s` awaits, or NOBODY."""
    r: Any = np.int64(st.contents[c].first_incoming)
    for _ in range(st.contents[c].incoming):
        if server_of(st, r) == s:
            return r
        r = np.int64(st.replicas[r].link)
    return NOBODY


@outlined
def sample(st: State, s: int, count: int) -> Any:
    """About `count` random replicas of `s`, or all if it has few. They last until the next call."""
    server, found = st.servers[s], 0
    takes_all = server.top <= SMALL
    looks = server.top if takes_all else min(max(count, 1), MAX_SAMPLE)
    while found == 0 and server.stored > 0:
        for i in range(looks):
            st.sample[i] = slot(st, s, i if takes_all else random_below(st.rng, server.top))
            prefetch(address_in(st.replicas, st.sample[i]))
        for i in range(looks):
            st.sample[found] = st.sample[i]
            found += st.replicas[st.sample[i]].content >= 0
    return first(st.sample, found)


@inlined
def any_replica(st: State, s: int) -> Any:
    """`s` must have one."""
    found = sample(st, s, 1)
    return np.int64(found[random_below(st.rng, len(found))])


@inlined
def take_slot(st: State, s: int) -> Any:
    server = st.servers[s]
    if server.free_slot != NOBODY:
        r = np.int64(server.free_slot)
        server.free_slot = st.replicas[r].link
        return r
    if server.top == server.slots:
        extend(st, s, next_extent(st, s))
    server.top += 1
    r = slot(st, s, server.top - 1)
    st.replicas[r].server = s
    if server.is_small:
        st.rows[s].first, st.rows[s].end = r + 1 - server.top, r + 1
    return r


@inlined
def return_slot(st: State, r: int) -> None:
    replica = st.replicas[r]
    server = st.servers[replica.server]
    replica.content, replica.link, server.free_slot = NOBODY, server.free_slot, r


@inlined
def next_extent(st: State, s: int) -> Any:
    """Enough to fill `s` with replicas like those that it has, but no more than it has."""
    server = st.servers[s]
    likely = int(server.top * (server.storage / max(server.used, 1) - 1))
    return max(
        min(max(likely, server.slots // 8), server.slots, server.max_replicas - server.slots), 1
    )


@outlined
def extend(st: State, s: int, length: int) -> None:
    server = st.servers[s]
    extent = st.extents[st.counters.extents_end]
    extent.first, extent.start, extent.previous = (
        st.counters.replicas_end,
        server.slots,
        server.extent,
    )
    server.extent = st.counters.extents_end
    server.slots += length
    st.counters.extents_end += 1
    st.counters.replicas_end += length
    st.counters.most_slots = max(st.counters.most_slots, server.slots)
