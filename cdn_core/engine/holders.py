"""Each content's list of holders. The lists share one pool, so memory is O(md + n)."""

from typing import Any

import numpy as np

from cdn_core.engine.chance import draw, index_of, redraw
from cdn_core.engine.state import NOBODY, State
from cdn_core.jit import inlined, outlined


@inlined
def content_in(st: State, s: int, k: int) -> Any:
    return np.int64(st.stored[s, k])


@inlined
def holder(st: State, c: int, i: int) -> Any:
    return np.int64(st.holders[np.uint32(st.contents[c].first + i)])


@inlined
def slot_of(st: State, s: int, c: int) -> int:
    """The slot of `s` that holds or awaits `c`, or NOBODY."""
    server = st.servers[s]
    for k in range(server.filled + server.incoming):
        if st.stored[s, k] == c:
            return k
    return NOBODY


@inlined
def random_idle_holder(st: State, c: int) -> Any:
    """Uniform among the idle holders of `c`, which must have one."""
    replicas = st.contents[c].replicas
    bits = draw(st.tally)
    # Sampling takes D/Z tries on average, which is 1/(1 − load) and so does not grow with D.
    for _ in range(replicas if st.available[c] > 1 else 0):
        s = holder(st, c, index_of(bits, replicas))
        if st.idle[s]:
            return s
        bits = redraw(bits)
    to_skip, i = index_of(bits, st.available[c]), -1
    while to_skip >= 0:
        i += 1
        to_skip -= np.int64(st.idle[holder(st, c, i)])
    return holder(st, c, i)


@inlined
def enlist(st: State, s: int, k: int) -> None:
    """List `s` as a holder of the content in slot `k`, which it does not yet count as filled."""
    c = content_in(st, s, k)
    content = st.contents[c]
    if content.replicas == content.capacity:
        _enlarge(st, c)
    st.holders[content.first + content.replicas] = s
    st.position[s, k] = content.replicas
    content.replicas += 1


@inlined
def delist(st: State, s: int, k: int) -> None:
    c = content_in(st, s, k)
    content = st.contents[c]
    content.replicas -= 1
    last = holder(st, c, content.replicas)
    if last != s:
        st.holders[content.first + st.position[s, k]] = last
        st.position[last, slot_of(st, last, c)] = st.position[s, k]


@outlined
def _enlarge(st: State, c: int) -> None:
    """Move a full list to the end of the pool, at twice the size."""
    content = st.contents[c]
    capacity = 2 * content.replicas + 1
    if st.tally.pool_end + capacity > len(st.holders):
        _repack(st)
    first = st.tally.pool_end
    for i in range(content.replicas):
        st.holders[first + i] = holder(st, c, i)
    content.first, content.capacity = first, capacity
    st.tally.pool_end += capacity


@inlined
def _repack(st: State) -> None:
    """Reclaim the gaps that moved lists left, by writing all lists anew from the slots."""
    end = 0
    for c in range(len(st.contents)):
        content = st.contents[c]
        content.first, content.capacity = end, content.replicas + content.replicas // 2
        end += content.capacity
    st.tally.pool_end = end
    for s in range(len(st.servers)):
        for k in range(st.servers[s].filled):
            st.holders[st.contents[content_in(st, s, k)].first + st.position[s, k]] = s
