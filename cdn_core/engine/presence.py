"""Servers that come and go. The caller ends a server's services before it goes."""

from typing import Any

from cdn_core.compiled.column import address_in, prefetch
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.events import announce, expect
from cdn_core.engine.holders import delist, enlist
from cdn_core.engine.replicas import claim, drop, note_room, store
from cdn_core.engine.slots import content_of, extend, slot
from cdn_core.engine.state import NOBODY, SMALL, State
from cdn_core.engine.streams import delist_open, enlist_open
from cdn_core.engine.watches import END, unchain

_LOOK_AHEAD = 16


@outlined
def join(st: State, s: int, inventory: Any) -> None:
    """`s` arrives idle, with these distinct contents. Its storage and streams are filled in."""
    server = st.servers[s]
    server.is_small, server.watched = server.most <= SMALL, END
    server.top, server.hole, st.rows[s].end = 0, NOBODY, st.rows[s].first
    needed = max(len(inventory), min(server.most, SMALL))
    # A number that was used before keeps its extents, if a small server's slots are in a row there.
    if server.slots < needed and server.slots < SMALL:
        server.slots = 0
    if server.slots < needed:
        extend(st, s, needed - server.slots)
    _count(st, s, 1)
    for i in range(len(inventory)):
        expect(st, inventory[min(i + _LOOK_AHEAD, len(inventory) - 1)])
        soon = inventory[min(i + _LOOK_AHEAD // 2, len(inventory) - 1)]
        prefetch(address_in(st.holders, st.spans[soon].end))
        store(st, claim(st, s, inventory[i]))
    note_room(st, s)
    _announce_all(st, s)


@outlined
def leave(st: State, s: int) -> None:
    """`s` is gone for good, with its replicas and the copies towards it."""
    server = st.servers[s]
    for k in range(server.top):
        r = slot(st, s, k)
        if content_of(st, r) != NOBODY:
            st.tally.moving -= content_of(st, r) < 0
            drop(st, r)
    while server.watched != END:
        unchain(st, s)
    _count(st, s, -1)
    note_room(st, s)
    server.streams = server.storage = server.top = 0


@outlined
def suspend(st: State, s: int) -> None:
    """`s` is away for a while, and keeps its replicas. No copy may be on its way to it."""
    _count_replicas(st, s, -1)
    _count(st, s, -1)
    note_room(st, s)


@outlined
def resume(st: State, s: int) -> None:
    _count(st, s, 1)
    _count_replicas(st, s, 1)
    note_room(st, s)
    _announce_all(st, s)


@inlined
def _announce_all(st: State, s: int) -> None:
    for k in range(st.servers[s].top if st.tally.watched > 0 else 0):
        if content_of(st, slot(st, s, k)) >= 0:
            announce(st, slot(st, s, k))


@outlined
def _count(st: State, s: int, change: int) -> None:
    server, tally = st.servers[s], st.tally
    server.present = change > 0
    st.free[s] = server.streams * server.present
    tally.servers += change
    tally.large += change * (not server.is_small)
    tally.streams += change * server.streams
    tally.storage += change * server.storage
    tally.slots += change * min(max(server.storage // tally.typical_size, 1), server.most)
    if tally.lists_open and server.present:
        enlist_open(st, s)
    elif tally.lists_open:
        delist_open(st, s)


@outlined
def _count_replicas(st: State, s: int, change: int) -> None:
    server = st.servers[s]
    st.tally.replicas += change * server.stored
    for k in range(server.top):
        r = slot(st, s, k)
        if content_of(st, r) >= 0:
            content = st.contents[content_of(st, r)]
            content.replicas += change
            content.streams += change * server.streams
            content.awaits_peer &= content.replicas > 0
            if change > 0:
                enlist(st, s, r)
            else:
                delist(st, r)
