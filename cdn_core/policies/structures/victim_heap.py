"""What the paper's rules share: the available contents in a heap, with the first victim on top.

A rule only sets each content's priority. The heap is kept lazily: a content that is not available
leaves when it is next met, and is watched until it is again. Priorities only rise, so a stale one
is corrected on top. An eviction thus never scans the catalog, nor steps twice over a busy content.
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
    """The number keeps its place in the heap. A new content begins with a loss, which moves it."""


def on_available(st: State, own: VictimHeap, c: int) -> None:
    enqueue(own, c)


@inlined
def random_available(st: State, own: VictimHeap) -> Any:
    """Uniform among the available contents, or NOBODY."""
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
    """It is left on top."""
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
    if not own.is_queued[c]:
        own.is_queued[c] = True
        own.size.length += 1
        rise(own.heap, own.size.length - 1, own.priorities[c], c)


@inlined
def dequeue(own: VictimHeap, i: int) -> None:
    own.is_queued[own.heap[i].number] = False
    own.size.length -= 1
    last = own.heap[own.size.length]
    if i < own.size.length:
        settle(own.heap, own.size.length, i, last.priority, last.number)
