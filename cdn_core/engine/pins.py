"""Pins, which keep replicas from being evicted under any policy.

A policy need not know of pins. `slots.sample` leaves pinned replicas out, and `moves.may_take`
counts only the room that evictions could free. If a policy names a pinned victim all the same, it
is told that the replica was dropped and stored again. That sends the replica to the back of the
policy's queues, so the policy names another when it is asked again.
"""

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.state import State


@inlined
def is_pinned(st: State, r: int) -> bool:
    return bool(st.counters.pins > 0 and st.pinned[r])


@outlined
def set_pin(st: State, r: int, is_wanted: bool) -> None:
    """Pin or unpin a replica, which may be stored or awaited."""
    change = int(is_wanted) - int(st.pinned[r])
    server, c = st.servers[st.replicas[r].server], st.replicas[r].content
    size = st.contents[c if c >= 0 else -2 - c].size
    st.pinned[r] = is_wanted
    st.counters.pins += change
    server.pinned += change * size
    if c >= 0:
        server.stored_pins += change
        server.unevictable += change * size
