"""Bookkeeping for one server: whether it is idle, and what its slots hold."""

import numpy as np

from cdn_core.compiled.jit import inlined
from cdn_core.engine.holders import content_in, count_replica, offer, renumber, withdraw
from cdn_core.engine.queue import enqueue
from cdn_core.engine.rules import LRU
from cdn_core.engine.state import NOBODY, State


@inlined
def occupy(st: State, s: int, serving: int) -> None:
    """Make an idle server busy with a content, or with UPLOADING."""
    server = st.servers[np.uint64(s)]
    st.idle[np.uint64(s)] = 0
    st.tally.busy += 1
    server.serving = serving
    if st.rules.keeps_idlers:
        delist_idler(st, s)
    if serving >= 0:
        st.contents[serving].in_service += 1
    for k in range(server.filled):
        withdraw(st, s, k)


@inlined
def vacate(st: State, s: int) -> None:
    server = st.servers[np.uint64(s)]
    st.idle[np.uint64(s)] = 1
    st.tally.busy -= 1
    if server.serving >= 0:
        st.contents[server.serving].in_service -= 1
    server.serving = NOBODY
    for k in range(server.filled):
        offer(st, s, k)
    if st.rules.keeps_queue:
        for k in range(server.filled):
            enqueue(st, content_in(st, s, k))
    if st.rules.keeps_idlers:
        enlist_idler(st, s)


@inlined
def enlist_idler(st: State, s: int) -> None:
    st.idlers[st.tally.idlers] = s
    st.servers[s].idle_at = st.tally.idlers
    st.tally.idlers += 1


@inlined
def delist_idler(st: State, s: int) -> None:
    st.tally.idlers -= 1
    last = st.idlers[st.tally.idlers]
    st.idlers[st.servers[s].idle_at] = last
    st.servers[last].idle_at = st.servers[s].idle_at


@inlined
def note_use(st: State, s: int, k: int) -> None:
    st.tally.last_use += 1
    st.usage[s, k] = st.tally.last_use if st.rules.eviction == LRU else st.usage[s, k] + 1


@inlined
def reserve_slot(st: State, s: int, c: int) -> None:
    """Promise a free slot to `c`, which `s` must lack."""
    server = st.servers[s]
    st.stored[s, server.filled + server.incoming] = c
    server.incoming += 1
    st.contents[c].incoming += 1
    note_room(st, s)


@inlined
def fill_slot(st: State, s: int, k: int) -> None:
    """The copy that slot `k` awaited has arrived."""
    server = st.servers[s]
    c = content_in(st, s, k)
    st.stored[s, k] = st.stored[s, server.filled]
    st.stored[s, server.filled] = c
    count_replica(st, c)
    if st.rules.follows_hits:
        st.usage[s, server.filled] = 0
        note_use(st, s, server.filled)
    server.filled += 1
    server.incoming -= 1
    st.contents[c].incoming -= 1
    if st.idle[s]:
        offer(st, s, server.filled - 1)
        if st.rules.keeps_queue:
            enqueue(st, c)


@inlined
def clear_slot(st: State, s: int, k: int) -> None:
    """Drop the replica in slot `k`, or stop awaiting one."""
    server = st.servers[s]
    c = content_in(st, s, k)
    if k < server.filled:
        st.contents[c].replicas -= 1
        if st.contents[c].replicas == 0:
            set_wanted(st, c, False)
        server.filled -= 1
        if st.idle[s]:
            withdraw(st, s, k)
            if k < server.filled:
                renumber(st, s, server.filled, k)
        st.stored[s, k] = st.stored[s, server.filled]
        if st.rules.follows_hits:
            st.usage[s, k] = st.usage[s, server.filled]
        k = server.filled
    else:
        st.contents[c].incoming -= 1
        server.incoming -= 1
    st.stored[s, k] = st.stored[s, server.filled + server.incoming]


@inlined
def set_wanted(st: State, c: int, wanted: bool) -> None:
    if wanted != st.contents[c].wanted:
        st.tally.wanted += 1 if wanted else -1
        st.contents[c].wanted = wanted


@inlined
def note_room(st: State, s: int) -> None:
    """Bring the list of servers with a free slot up to date for `s`."""
    server, tally = st.servers[s], st.tally
    has_room = server.present and server.filled + server.incoming < st.stored.shape[1]
    if has_room and server.roomy_at == NOBODY:
        st.roomy[tally.roomy] = s
        server.roomy_at = tally.roomy
        tally.roomy += 1
    elif not has_room and server.roomy_at != NOBODY:
        tally.roomy -= 1
        last = st.roomy[tally.roomy]
        st.roomy[server.roomy_at] = last
        st.servers[last].roomy_at = server.roomy_at
        server.roomy_at = NOBODY
