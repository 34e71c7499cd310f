"""Servers that come and go. The caller ends a server's services before it goes."""

from typing import Any

from cdn_core.compiled.column import address_in, prefetch
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.events import announce
from cdn_core.engine.foresight import expect
from cdn_core.engine.holders import delist, enlist
from cdn_core.engine.replicas import claim, drop, note_room, store
from cdn_core.engine.slots import content_of, extend, slot
from cdn_core.engine.state import NOBODY, SMALL, State
from cdn_core.engine.streams import delist_open, enlist_open
from cdn_core.engine.watches import END, unchain

_LOOK_AHEAD, _PIECE = 8, 96


@outlined
def join(st: State, servers: Any, starts: Any, contents: Any) -> None:
    """They arrive idle, with distinct contents each. Their storage and streams are filled in.

    Dealt inventories follow one order of the contents, so they are taken in side by side, a piece
    at a time: then the same contents come up again while the processor still has them at hand.
    """
    for i in range(len(servers)):
        _arrive(st, servers[i], starts[i + 1] - starts[i])
    pieces = 1 + len(contents) // (_PIECE * max(len(servers), 1))
    for piece in range(pieces):
        for i in range(len(servers)):
            length = starts[i + 1] - starts[i]
            end = starts[i] + length * (piece + 1) // pieces
            for k in range(starts[i] + length * piece // pieces, end):
                if k + 2 * _LOOK_AHEAD < end:
                    expect(st, contents[k + 2 * _LOOK_AHEAD])
                if k + _LOOK_AHEAD < end:
                    prefetch(address_in(st.holders, st.spans[contents[k + _LOOK_AHEAD]].end))
                store(st, claim(st, servers[i], contents[k]))
    for s in servers:
        note_room(st, s)
    for s in servers:
        _announce_all(st, s)


@inlined
def _arrive(st: State, s: int, replicas: int) -> None:
    server = st.servers[s]
    server.is_small, server.watched = server.most <= SMALL, END
    server.top, server.hole, st.rows[s].end = 0, NOBODY, st.rows[s].first
    needed = max(replicas, min(server.most, SMALL))
    # A number that was used before keeps its extents, if a small server's slots are in a row there.
    if server.slots < needed and server.slots < SMALL:
        server.slots = 0
    if server.slots < needed:
        extend(st, s, needed - server.slots)
    _count(st, s, 1)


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
