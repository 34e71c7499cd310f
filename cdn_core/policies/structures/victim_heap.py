"""A heap of the available contents, with the one of lowest priority on top.

The paper's rules share it, and each rule only sets the contents' priorities. The heap is kept
lazily. A content that is no longer available leaves the heap when it is next met, and is watched
until it is available again. Priorities only rise, so a stale priority is corrected when its content
reaches the top. An eviction thus never scans the catalog, and never steps twice over a content
whose holders are all full.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, inlined
from cdn_core.engine.heap import ENTRY, rise, settle
from cdn_core.engine.holders import is_available
from cdn_core.engine.memory import Memory, per_content, single
from cdn_core.engine.random_numbers import random_below
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.watches import watch
from cdn_core.scenario.policy import Policy


class VictimHeap(Memory):
    priorities = per_content(np.float64)
    is_queued = per_content(np.bool_)
    heap = per_content(ENTRY)
    size = single(length=np.int64)


def start(st: State, own: VictimHeap, policy: Policy) -> None:
    own.priorities[:] = -np.inf
    _enter_all(st, own)


@compiled
def _enter_all(st: State, own: VictimHeap) -> None:
    for c in range(len(st.contents)):
        if is_available(st, c):
            enqueue(own, c)
        else:
            watch(st, c)


def forget(st: State, own: VictimHeap, c: int) -> None:
    """Leave the number's place in the heap alone. The new content's first loss will move it."""


def on_available(st: State, own: VictimHeap, c: int) -> None:
    enqueue(own, c)


@inlined
def random_available(st: State, own: VictimHeap) -> Any:
    """Draw uniformly among the available contents, or return NOBODY if there is none."""
    while own.size.length > 0:
        i = random_below(st.rng, own.size.length)
        c = own.heap[i].number
        if is_available(st, c):
            return c
        dequeue(own, i)
        watch(st, c)
    return NOBODY


@inlined
def first_available(st: State, own: VictimHeap) -> Any:
    """Bring the available content of lowest priority to the top, and return it, or NOBODY."""
    while own.size.length > 0:
        c = own.heap[0].number
        if not is_available(st, c):
            dequeue(own, 0)
            watch(st, c)
        elif own.heap[0].priority != own.priorities[c]:
            settle(own.heap, own.size.length, 0, own.priorities[c], c)
        else:
            return c
    return NOBODY


@inlined
def enqueue(own: VictimHeap, c: int) -> None:
    """Add `c` to the heap, unless it is there already."""
    if not own.is_queued[c]:
        own.is_queued[c] = True
        own.size.length += 1
        rise(own.heap, own.size.length - 1, own.priorities[c], c)


@inlined
def dequeue(own: VictimHeap, i: int) -> None:
    """Remove the content at place `i` of the heap."""
    own.is_queued[own.heap[i].number] = False
    own.size.length -= 1
    last = own.heap[own.size.length]
    if i < own.size.length:
        settle(own.heap, own.size.length, i, last.priority, last.number)
