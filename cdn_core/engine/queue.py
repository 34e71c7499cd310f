"""Candidates for eviction, in a binary heap with the first victim on top.

Every available content is in the heap. It is kept lazily: a content that is no longer available
leaves when it is next met, and since priorities only rise, a stale one is corrected on top. So an
eviction neither scans the catalog nor steps twice over a content whose holders are all busy.
"""

from typing import Any

from cdn_core.compiled.jit import inlined
from cdn_core.engine.chance import below
from cdn_core.engine.heap import rise, settle
from cdn_core.engine.holders import available_of
from cdn_core.engine.rules import LFL, LRL
from cdn_core.engine.state import NOBODY, State


@inlined
def priority(st: State, c: int) -> float:
    """The content with the lowest priority is evicted first."""
    content, eviction = st.contents[c], st.rules.eviction
    if eviction == LRL:
        return float(content.lost_at)
    if eviction == LFL:
        return float(content.loss_score)
    return float(content.evictions) if st.rules.eviction_counters else 0.0


@inlined
def enqueue(st: State, c: int) -> None:
    if not st.is_queued[c]:
        st.is_queued[c] = True
        st.tally.queued += 1
        rise(st.queue, st.tally.queued - 1, priority(st, c), c)


@inlined
def dequeue(st: State, i: int) -> None:
    st.is_queued[st.queue[i].content] = False
    st.tally.queued -= 1
    size = st.tally.queued
    if i < size:
        settle(st.queue, size, i, st.queue[size].priority, st.queue[size].content)


@inlined
def first_available(st: State) -> Any:
    """The available content of lowest priority, which is left on top, or NOBODY."""
    while st.tally.queued > 0:
        c = st.queue[0].content
        if available_of(st, c) == 0:
            dequeue(st, 0)
        elif st.queue[0].priority != priority(st, c):
            settle(st.queue, st.tally.queued, 0, priority(st, c), c)
        else:
            return c
    return NOBODY


@inlined
def random_available(st: State) -> Any:
    """Uniform among the available contents, or NOBODY."""
    while st.tally.queued > 0:
        i = below(st.tally, st.tally.queued)
        if available_of(st, st.queue[i].content) > 0:
            return st.queue[i].content
        dequeue(st, i)
    return NOBODY
