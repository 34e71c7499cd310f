"""Each content's list of idle holders. The lists share one pool, so memory is O(md + n).

An entry is a replica, numbered s·d + k. Keeping only the idle ones costs a few stores for each
slot of a server that changes state, and makes drawing one take constant time at any load.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.chance import below
from cdn_core.engine.state import NOBODY, State


@inlined
def content_in(st: State, s: int, k: int) -> Any:
    return np.int64(st.stored[np.uint64(s), np.uint64(k)])


@inlined
def slot_of(st: State, s: int, c: int) -> int:
    """The slot of `s` that holds or awaits `c`, or NOBODY."""
    server = st.servers[s]
    for k in range(server.filled + server.incoming):
        if content_in(st, s, k) == c:
            return k
    return NOBODY


@inlined
def available_of(st: State, c: int) -> Any:
    """Z_c."""
    return np.int64(st.end[c]) - np.int64(st.first[c])


@inlined
def idle_holder(st: State, c: int, i: int) -> Any:
    """For `i` below Z_c."""
    replica = st.holders[np.uint32(st.first[c] + i)]
    return np.int64(np.uint32(replica // np.uint32(st.stored.shape[1])))


@inlined
def random_idle_holder(st: State, c: int) -> Any:
    """Uniform among the idle holders of `c`, which must have one."""
    return idle_holder(st, c, below(st.tally, available_of(st, c)))


@inlined
def offer(st: State, s: int, k: int) -> None:
    """List the replica in slot `k` of `s` as available."""
    c, replica = content_in(st, s, k), _replica(st, s, k)
    end = st.end[c]
    st.end[c] = end + 1
    st.holders[end], st.position[replica] = replica, end


@inlined
def withdraw(st: State, s: int, k: int) -> None:
    c, place = content_in(st, s, k), st.position[_replica(st, s, k)]
    end = st.end[c] = np.uint32(st.end[c] - 1)
    last = st.holders[end]
    st.holders[place], st.position[last] = last, place


@inlined
def renumber(st: State, s: int, old_slot: int, new_slot: int) -> None:
    """An available replica has changed slots."""
    place, replica = st.position[_replica(st, s, old_slot)], _replica(st, s, new_slot)
    st.holders[place], st.position[replica] = replica, place


@inlined
def count_replica(st: State, c: int) -> None:
    """Make sure that the list has room for one more, which no slot counts as filled yet."""
    if st.contents[c].replicas == st.contents[c].capacity:
        _enlarge(st, c)
    st.contents[c].replicas += 1


@inlined
def _replica(st: State, s: int, k: int) -> Any:
    return np.uint64(s * st.stored.shape[1] + k)


@outlined
def _enlarge(st: State, c: int) -> None:
    """Move a full list to the end of the pool, at twice the size."""
    capacity = 2 * st.contents[c].replicas + 1
    if st.tally.pool_end + capacity > len(st.holders):
        _repack(st)
    first, available = st.tally.pool_end, available_of(st, c)
    for i in range(available):
        replica = st.holders[st.first[c] + i]
        st.holders[first + i], st.position[replica] = replica, first + i
    st.first[c], st.end[c], st.contents[c].capacity = first, first + available, capacity
    st.tally.pool_end += capacity


@inlined
def _repack(st: State) -> None:
    """Reclaim the gaps that moved lists left, by writing all lists anew from the slots."""
    end = 0
    for c in range(len(st.contents)):
        content = st.contents[c]
        st.first[c] = st.end[c] = end
        content.capacity = content.replicas + content.replicas // 2
        end += content.capacity
    st.tally.pool_end = end
    for s in range(len(st.servers)):
        for k in range(st.servers[s].filled if st.idle[s] else 0):
            offer(st, s, k)
