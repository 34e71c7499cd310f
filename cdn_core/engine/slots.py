"""Where a server's replicas lie in the pool of all replicas.

A *slot* is a place for one replica, and a replica's number is its slot's index in the pool. A
server gets its slots in runs, called *extents*, one after another as it fills. So a replica keeps
its number for as long as it exists, and a large disk that holds little costs little memory. A small
server has all of its slots in one run, called its *row*.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.column import address_in, first, prefetch
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import holder_count, holder_of
from cdn_core.engine.pins import is_pinned
from cdn_core.engine.random_numbers import random_below
from cdn_core.engine.state import MAX_SAMPLE, NOBODY, SMALL, State


@inlined
def content_of(st: State, r: int) -> Any:
    """Return the content of `r`. It is negative if the slot is empty or still awaits its copy."""
    return np.int64(st.replicas[r].content)


@inlined
def server_of(st: State, r: int) -> Any:
    return np.int64(st.replicas[r].server)


@inlined
def row_of(st: State, s: int) -> range:
    """Return the slots of a small server, including empty ones. A large server's row is empty."""
    return range(np.int64(st.rows[s].first), np.int64(st.rows[s].end))


@inlined
def slot(st: State, s: int, k: int) -> Any:
    """Return the replica number of slot `k` of `s`. `k` must be below the server's `top`."""
    e = st.servers[s].extent
    while k < st.extents[e].start:
        e = st.extents[e].previous
    return np.int64(st.extents[e].first) + k - np.int64(st.extents[e].start)


@inlined
def replica_on(st: State, s: int, c: int) -> Any:
    """Return the replica of `c` that `s` stores, or NOBODY."""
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
    """Return the replica of `c` that `s` awaits, or NOBODY."""
    r: Any = np.int64(st.contents[c].first_incoming)
    for _ in range(st.contents[c].incoming):
        if server_of(st, r) == s:
            return r
        r = np.int64(st.replicas[r].link)
    return NOBODY


@inlined
def claimant_count(st: State, c: int) -> Any:
    """Return the number of servers that store or await `c`."""
    return holder_count(st, c) + st.contents[c].incoming


@inlined
def claimant_of(st: State, c: int, i: int) -> Any:
    """Return number `i` of the servers that store or await `c`. Those that store it come first."""
    if i < holder_count(st, c):
        return np.int64(holder_of(st, c, i).server)
    r = st.contents[c].first_incoming
    for _ in range(i - holder_count(st, c)):
        r = st.replicas[r].link
    return server_of(st, r)


@outlined
def sample(st: State, s: int, count: int) -> Any:
    """Return up to `count` random replicas of `s`, which may repeat, or all of them if it has few.

    Pinned replicas are left out, and the result is empty only if the server stores no others. The
    next call overwrites it.
    """
    server, found = st.servers[s], 0
    takes_all = server.top <= SMALL
    looks = server.top if takes_all else min(max(count, 1), MAX_SAMPLE)
    while found == 0 and server.stored > server.stored_pins:
        for i in range(looks):
            st.sample[i] = slot(st, s, i if takes_all else random_below(st.rng, server.top))
            prefetch(address_in(st.replicas, st.sample[i]))
        for i in range(looks):
            st.sample[found] = st.sample[i]
            found += st.replicas[st.sample[i]].content >= 0
        if server.stored_pins > 0:
            found = _without_pinned(st, found)
    return first(st.sample, found)


@outlined
def _without_pinned(st: State, count: int) -> int:
    """Remove the pinned among the first `count` of `st.sample`, and return how many are left."""
    left = 0
    for i in range(count):
        st.sample[left] = st.sample[i]
        left += not is_pinned(st, st.sample[i])
    return left


@inlined
def any_replica(st: State, s: int) -> Any:
    """Draw one of the unpinned replicas of `s`, which must have at least one."""
    found = sample(st, s, 1)
    return np.int64(found[random_below(st.rng, len(found))])


@inlined
def take_slot(st: State, s: int) -> Any:
    """Return an empty slot of `s`, and give the server another extent if it has none."""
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
    """Return the length for the next extent of `s`.

    That is enough to fill its storage with replicas like those that it has, but it at most doubles
    the server's slots.
    """
    server = st.servers[s]
    likely = int(server.top * (server.storage / max(server.used, 1) - 1))
    return max(
        min(max(likely, server.slots // 8), server.slots, server.max_replicas - server.slots), 1
    )


@outlined
def extend(st: State, s: int, length: int) -> None:
    """Give `s` an extent of `length` slots from the end of the pool."""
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
