"""What the paper's rules share: the available contents in a heap, with the first victim on top.

A rule only sets each content's priority. The heap is kept lazily: a content that is not available
leaves when it is next met, and is watched until it is again. Priorities only rise, so a stale one
is corrected on top. An eviction thus never scans the catalog, nor steps twice over a busy content.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, inlined, outlined
from cdn_core.engine.chance import below
from cdn_core.engine.facts import chance
from cdn_core.engine.heap import ENTRY, rise, settle
from cdn_core.engine.holders import is_available, random_holder
from cdn_core.engine.memory import Memory, per_content, single, table
from cdn_core.engine.moves import may_take, must_evict
from cdn_core.engine.slots import any_replica, content_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.watches import watch
from cdn_core.policies.lowest import lowest_on
from cdn_core.policies.spread import TRIES, server_with_room
from cdn_core.scenario.policy import Policy

_TIE_BREAK = 1e-6


class Queue(Memory):
    priorities = per_content(np.float64)
    is_queued = per_content(np.bool_)
    heap = per_content(ENTRY)
    passed_over = table(np.int64, TRIES)
    """Victims that one search took out of the heap, because they could not make room."""
    tally = single(length=np.int64, chosen=np.int64, random_slot=np.bool_)


def start(st: State, own: Queue, policy: Policy) -> None:
    own.tally.random_slot, own.tally.chosen = policy.random_slot, NOBODY
    own.priorities[:] = -np.inf
    _enter_all(st, own)


@compiled
def _enter_all(st: State, own: Queue) -> None:
    for c in range(len(st.contents)):
        if is_available(st, c):
            _enqueue(own, c)
        else:
            watch(st, c)


def forget(st: State, own: Queue, c: int) -> None:
    """The number keeps its place in the heap. A new content begins with a loss, which moves it."""


def on_available(st: State, own: Queue, c: int) -> None:
    _enqueue(own, c)


def target(st: State, own: Queue, c: int) -> Any:
    return first_victims_server(st, own, c, np.inf)


def victim(st: State, own: Queue, s: int) -> Any:
    """The one that settled the server, and then, while bytes are lacking, the lowest there."""
    r, own.tally.chosen = own.tally.chosen, NOBODY
    if own.tally.random_slot:
        return any_replica(st, s)
    return r if r != NOBODY else lowest_on(st, own, s, priority_of)[0]


@inlined
def priority_of(st: State, own: Queue, r: int) -> Any:
    return own.priorities[content_of(st, r)] + _TIE_BREAK * chance(st)


@outlined
def first_victims_server(st: State, own: Queue, c: int, ceiling: float) -> Any:
    """Where `c` can replace the available content of lowest priority, if that is not too high."""
    s, passed = server_with_room(st, c), 0
    while s == NOBODY and passed < TRIES:
        first = _first_available(st, own)
        if first == NOBODY or own.priorities[first] > ceiling:
            break
        s = server_to_replace(st, own, first, c)
        if s == NOBODY:
            _dequeue(own, 0)
            own.passed_over[passed] = first
            passed += 1
    for i in range(passed):
        _enqueue(own, own.passed_over[i])
    return s


@inlined
def server_to_replace(st: State, own: Queue, unwanted: int, c: int) -> Any:
    """A random available holder of `unwanted` that may take `c`."""
    for _ in range(TRIES if unwanted != c else 0):
        s, r = random_holder(st, unwanted)
        if may_take(st, s, c):
            own.tally.chosen = r if must_evict(st, s, c) else NOBODY
            return s
    return NOBODY


@inlined
def random_available(st: State, own: Queue) -> Any:
    """Uniform among the available contents, or NOBODY."""
    while own.tally.length > 0:
        i = below(st.tally, own.tally.length)
        c = own.heap[i].number
        if is_available(st, c):
            return c
        _dequeue(own, i)
        watch(st, c)
    return NOBODY


@inlined
def _first_available(st: State, own: Queue) -> Any:
    """It is left on top."""
    while own.tally.length > 0:
        c = own.heap[0].number
        if not is_available(st, c):
            _dequeue(own, 0)
            watch(st, c)
        elif own.heap[0].priority != own.priorities[c]:
            settle(own.heap, own.tally.length, 0, own.priorities[c], c)
        else:
            return c
    return NOBODY


@inlined
def _enqueue(own: Queue, c: int) -> None:
    if not own.is_queued[c]:
        own.is_queued[c] = True
        own.tally.length += 1
        rise(own.heap, own.tally.length - 1, own.priorities[c], c)


@inlined
def _dequeue(own: Queue, i: int) -> None:
    own.is_queued[own.heap[i].number] = False
    own.tally.length -= 1
    last = own.heap[own.tally.length]
    if i < own.tally.length:
        settle(own.heap, own.tally.length, i, last.priority, last.number)
