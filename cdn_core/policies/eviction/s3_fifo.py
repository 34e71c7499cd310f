"""Eviction by S3-FIFO (Yang and others, SOSP 2023) on each server, with libCacheSim's settings.

A new replica is on probation in a small queue. If it has had enough hits when it reaches the front,
it moves to the main queue. Otherwise it is evicted and remembered as a *ghost*, so that it goes
straight to the main queue if it comes back soon. At the front of the main queue, a replica with
hits left spends one and goes round again, and a replica with none is evicted.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.bundle import rebind
from cdn_core.compiled.jit import inlined
from cdn_core.engine.accessors import size_of, storage_of
from cdn_core.engine.memory import Memory, per_replica, per_server, table
from cdn_core.engine.random_numbers import index_of, scramble
from cdn_core.engine.slots import content_of, server_of
from cdn_core.engine.state import NOBODY, State, layout
from cdn_core.policies.structures.linked_list import (
    ENDS,
    LINK,
    oldest,
    prefetch_successors,
    push,
    unlink,
)

SMALL_SHARE = 0.1
"""The small queue's share of the storage. More gives newcomers longer, at the main queue's cost."""
GHOST_SHARE = 0.9
"""A server remembers ghosts whose sizes add up to this share of its storage. More admits contents
that return after longer gaps."""
HITS_TO_PROMOTE = 2
"""The hits that move a replica to the main queue. Fewer let in more contents of passing demand."""
MOST_HITS = 3
"""The most hits that a replica can save up. More protect it for longer after its demand ends."""

GHOST = layout(server=np.int32, content=np.int32, expires=np.int64)
"""A ghost lasts until the sizes of all ghosts that its server has made add up to `expires`."""
_GHOST_WAYS = 4
"""All ghosts share one hash table, in which each has this many possible places. More places lose
fewer ghosts early, and take longer to search."""
_GHOSTS_PER_SLOT = 3
"""The table's places for each replica that could be stored. More lose fewer, and take memory."""
_MOST_GHOSTS = 2**26
"""This caps the table's memory, at the price of losing ghosts early in a vast fleet."""


class S3Fifo(Memory):
    links = per_replica(LINK)
    marks = per_replica(hits=np.uint8, is_main=np.bool_)
    small = per_server(ENDS)
    main = per_server(ENDS)
    servers = per_server(
        small_size=np.int64, main_size=np.int64, ghosts_made=np.int64, has_evicted=np.bool_
    )
    ghosts = table(GHOST)


def joined(st: State, own: S3Fifo) -> None:
    slots = np.minimum(st.servers["storage"] // st.config.typical_size, len(st.contents)).sum()
    wanted = min(_GHOSTS_PER_SLOT * int(slots) + 1024, _MOST_GHOSTS)
    if wanted > len(own.ghosts):
        rebind(own, "ghosts", np.zeros(max(wanted, 2 * len(own.ghosts)), GHOST))


@inlined
def _first_place(own: S3Fifo, s: int, c: int) -> Any:
    return index_of(scramble(np.uint64((s << 32) + c + 1)), len(own.ghosts) - _GHOST_WAYS)


@inlined
def _life_left(own: S3Fifo, ghost: Any) -> Any:
    return ghost.expires - own.servers[ghost.server].ghosts_made


@inlined
def _make_ghost(st: State, own: S3Fifo, s: int, c: int) -> None:
    place = first = _first_place(own, s, c)
    for i in range(first + 1, first + _GHOST_WAYS):
        if _life_left(own, own.ghosts[i]) < _life_left(own, own.ghosts[place]):
            place = i
    ghost, server = own.ghosts[place], own.servers[s]
    ghost.server, ghost.content = s, c
    ghost.expires = server.ghosts_made + int(GHOST_SHARE * storage_of(st, s)) + 1
    server.ghosts_made += size_of(st, c)


@inlined
def _take_ghost(st: State, own: S3Fifo, s: int, c: int) -> bool:
    """Remove the ghost of `c` on `s`, and return whether there was one."""
    first = _first_place(own, s, c)
    for i in range(first, first + _GHOST_WAYS):
        ghost = own.ghosts[i]
        if ghost.server == s and ghost.content == c and _life_left(own, ghost) > 0:
            ghost.expires = 0
            return True
    return False


@inlined
def _enter(st: State, own: S3Fifo, r: int, is_main: bool) -> None:
    s, size = server_of(st, r), size_of(st, content_of(st, r))
    own.marks[r].is_main = is_main
    own.servers[s].main_size += size * is_main
    own.servers[s].small_size += size * (not is_main)
    push(own.links, own.main[s] if is_main else own.small[s], r)


@inlined
def _exit(st: State, own: S3Fifo, r: int) -> None:
    s, size, is_main = server_of(st, r), size_of(st, content_of(st, r)), own.marks[r].is_main
    own.servers[s].main_size -= size * is_main
    own.servers[s].small_size -= size * (not is_main)
    unlink(own.links, own.main[s] if is_main else own.small[s], r)


def on_stored(st: State, own: S3Fifo, r: int) -> None:
    s = server_of(st, r)
    server = own.servers[s]
    fills_up = not server.has_evicted and server.small_size >= SMALL_SHARE * storage_of(st, s)
    own.marks[r].hits = 0
    _enter(st, own, r, _take_ghost(st, own, s, content_of(st, r)) or fills_up)


def on_hit(st: State, own: S3Fifo, r: int) -> None:
    own.marks[r].hits = min(own.marks[r].hits + 1, MOST_HITS)


def on_dropped(st: State, own: S3Fifo, r: int) -> None:
    _exit(st, own, r)


def victim(st: State, own: S3Fifo, s: int) -> Any:
    server = own.servers[s]
    server.has_evicted = True
    if server.main_size <= (1 - SMALL_SHARE) * storage_of(st, s):
        while oldest(own.small[s]) != NOBODY:
            r = oldest(own.small[s])
            if own.marks[r].hits < HITS_TO_PROMOTE:
                _make_ghost(st, own, s, content_of(st, r))
                prefetch_successors(st, own.links, r)
                return r
            own.marks[r].hits = 0
            _exit(st, own, r)
            _enter(st, own, r, True)
    while True:
        r = oldest(own.main[s])
        if own.marks[r].hits == 0:
            return r
        own.marks[r].hits -= 1
        unlink(own.links, own.main[s], r)
        push(own.links, own.main[s], r)
