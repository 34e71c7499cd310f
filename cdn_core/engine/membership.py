"""Servers that join, leave, fail and return. The caller ends a server's services before it goes."""

from typing import Any

from cdn_core.compiled.column import address_in, prefetch
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.events import announce
from cdn_core.engine.holders import add_holder, remove_holder
from cdn_core.engine.prefetching import prefetch_content
from cdn_core.engine.replicas import claim, drop, store, update_roomy_list
from cdn_core.engine.slots import content_of, extend, slot
from cdn_core.engine.state import NOBODY, OPEN, SMALL, State
from cdn_core.engine.streams import add_open_server, remove_open_server
from cdn_core.engine.watches import END, unchain
from cdn_core.engine.zone_lists import set_listed

_LOOK_AHEAD = 8
"""Memory is prefetched this many contents ahead. Fewer hide less of the wait for it."""
_CONTENTS_PER_PIECE = 96
"""How much of one inventory is stored before the next server's turn. Shorter pieces keep the
servers better in step, and leave the prefetching less room to run ahead."""


@outlined
def join(st: State, servers: Any, starts: Any, contents: Any) -> None:
    """Add idle servers with these inventories. The caller has set their storage and their streams.

    Dealt inventories all follow one order of the contents. So they are stored side by side, a piece
    of each at a time, and the same contents come up again while they are still in the processor's
    cache.
    """
    for i in range(len(servers)):
        _arrive(st, servers[i], starts[i + 1] - starts[i])
    pieces = 1 + len(contents) // (_CONTENTS_PER_PIECE * max(len(servers), 1))
    for piece in range(pieces):
        for i in range(len(servers)):
            length = starts[i + 1] - starts[i]
            end = starts[i] + length * (piece + 1) // pieces
            for k in range(starts[i] + length * piece // pieces, end):
                if k + 2 * _LOOK_AHEAD < end:
                    prefetch_content(st, contents[k + 2 * _LOOK_AHEAD])
                if k + _LOOK_AHEAD < end:
                    prefetch(address_in(st.holders, st.spans[contents[k + _LOOK_AHEAD]].end))
                store(st, claim(st, servers[i], contents[k]))
    for s in servers:
        update_roomy_list(st, s)
    for s in servers:
        _announce_all(st, s)


@inlined
def _arrive(st: State, s: int, replicas: int) -> None:
    server = st.servers[s]
    server.is_small, server.watched = server.max_replicas <= SMALL, END
    server.top, server.free_slot, st.rows[s].end = 0, NOBODY, st.rows[s].first
    needed = max(replicas, min(server.max_replicas, SMALL))
    # A reused number keeps its extents, unless the first is too short for a small server's row.
    if server.slots < needed and server.slots < SMALL:
        server.slots = 0
    if server.slots < needed:
        extend(st, s, needed - server.slots)
    _count(st, s, 1)


@outlined
def leave(st: State, s: int) -> None:
    """Remove `s` for good, with its replicas and the copies on their way to it."""
    server = st.servers[s]
    for k in range(server.top):
        r = slot(st, s, k)
        if content_of(st, r) != NOBODY:
            st.counters.moves_under_way -= content_of(st, r) < 0
            drop(st, r)
    while server.watched != END:
        unchain(st, s)
    _count(st, s, -1)
    update_roomy_list(st, s)
    server.streams = server.storage = server.top = 0


@outlined
def suspend(st: State, s: int) -> None:
    """Take `s` out of service while it keeps its replicas. No copy may be on its way to it."""
    _count_replicas(st, s, -1)
    _count(st, s, -1)
    update_roomy_list(st, s)


@outlined
def resume(st: State, s: int) -> None:
    """Bring a suspended server back, idle and with the replicas that it had."""
    _count(st, s, 1)
    _count_replicas(st, s, 1)
    update_roomy_list(st, s)
    _announce_all(st, s)


@inlined
def _announce_all(st: State, s: int) -> None:
    for k in range(st.servers[s].top if st.counters.watched > 0 else 0):
        if content_of(st, slot(st, s, k)) >= 0:
            announce(st, slot(st, s, k))


@outlined
def _count(st: State, s: int, change: int) -> None:
    """Add `s` to the totals of the servers that are present (`change` is 1), or take it out
    (-1).
    """
    server = st.servers[s]
    server.present = change > 0
    st.free[s] = server.streams * server.present
    st.counters.servers += change
    st.zones[server.zone].servers += change
    set_listed(st, OPEN, s, server.present)
    st.counters.large_servers += change * (not server.is_small)
    st.counters.streams += change * server.streams
    st.counters.storage += change * server.storage
    st.counters.slots += change * min(
        max(server.storage // st.config.typical_size, 1), server.max_replicas
    )
    if st.config.lists_open and server.present:
        add_open_server(st, s)
    elif st.config.lists_open:
        remove_open_server(st, s)


@outlined
def _count_replicas(st: State, s: int, change: int) -> None:
    """Make the replicas on `s` count as holders (`change` is 1), or stop counting them (-1)."""
    server = st.servers[s]
    st.counters.replicas += change * server.stored
    for k in range(server.top):
        r = slot(st, s, k)
        if content_of(st, r) >= 0:
            content = st.contents[content_of(st, r)]
            content.replicas += change
            content.streams += change * server.streams
            content.awaits_peer &= content.replicas > 0
            if change > 0:
                add_holder(st, s, r)
            else:
                remove_holder(st, r)
