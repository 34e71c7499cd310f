"""The life of a replica on its server.

A replica is *claimed* when its move begins, which takes the room. It is *stored* when the copy
arrives, which makes its server a holder. It is *dropped* when it is evicted or its copy fails.
"""

from typing import Any

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import add_holder, move_list, remove_holder
from cdn_core.engine.hooks import ON_DROPPED, ON_STORED, tell
from cdn_core.engine.pins import is_pinned, set_pin
from cdn_core.engine.slots import content_of, return_slot, server_of, take_slot
from cdn_core.engine.state import NOBODY, ROOMY, State
from cdn_core.engine.zone_lists import set_listed


@inlined
def claim(st: State, s: int, c: int) -> Any:
    """Take room on `s` for a copy of `c`, and return the new replica. `s` must lack `c` and have
    room.
    """
    server, content, r = st.servers[s], st.contents[c], take_slot(st, s)
    if content.claims == content.capacity:
        capacity = content.claims + content.claims // 2 + 1
        move_list(st, c, st.holders, st.open_bits, st.counters.holders_end, capacity)
        st.counters.holders_end += capacity
    st.replicas[r].content, st.replicas[r].link, content.first_incoming = (
        -2 - c,
        content.first_incoming,
        r,
    )
    content.claims += 1
    content.incoming += 1
    content.streams += server.streams
    server.used += content.size
    server.unevictable += content.size
    return r


@inlined
def store(st: State, r: int) -> None:
    """Record that the copy which `r` awaited has arrived."""
    s, c = server_of(st, r), _stop_awaiting(st, r)
    st.replicas[r].content = c
    if is_pinned(st, r):
        st.servers[s].stored_pins += 1
        st.servers[s].unevictable += st.contents[c].size
    st.contents[c].replicas += 1
    st.servers[s].stored += 1
    st.counters.replicas += 1
    add_holder(st, s, r)
    tell(st, ON_STORED, r)


@outlined
def drop(st: State, r: int) -> None:
    """Remove a replica, whether it is stored or still awaited, and free its room."""
    s, c = server_of(st, r), content_of(st, r)
    server = st.servers[s]
    if is_pinned(st, r):
        set_pin(st, r, False)
    if c >= 0:
        tell(st, ON_DROPPED, r)
        remove_holder(st, r)
        st.contents[c].replicas -= 1
        st.contents[c].awaits_peer &= st.contents[c].replicas > 0
        server.stored -= 1
        st.counters.replicas -= 1
    else:
        c = _stop_awaiting(st, r)
    content = st.contents[c]
    content.claims -= 1
    content.streams -= server.streams
    server.used -= content.size
    return_slot(st, r)


@inlined
def _stop_awaiting(st: State, r: int) -> Any:
    """Take `r` out of its content's list of incoming copies, and return the content."""
    c = -2 - content_of(st, r)
    content = st.contents[c]
    if content.first_incoming == r:
        content.first_incoming = st.replicas[r].link
    else:
        before = content.first_incoming
        while st.replicas[before].link != r:
            before = st.replicas[before].link
        st.replicas[before].link = st.replicas[r].link
    content.incoming -= 1
    st.servers[server_of(st, r)].unevictable -= content.size
    return c


@inlined
def room_on(st: State, s: int) -> Any:
    """Return the storage of `s` that neither a replica nor a copy on its way has taken."""
    return st.servers[s].storage - st.servers[s].used


@inlined
def update_roomy_list(st: State, s: int) -> None:
    """List `s` in `st.roomy` if it has room for a content of typical size, and otherwise unlist
    it.
    """
    server = st.servers[s]
    is_roomy = server.present and room_on(st, s) >= st.config.typical_size
    if is_roomy and server.roomy_at == NOBODY:
        st.roomy[st.counters.roomy_servers] = s
        server.roomy_at = st.counters.roomy_servers
        st.counters.roomy_servers += 1
        set_listed(st, ROOMY, s, True)
    elif not is_roomy and server.roomy_at != NOBODY:
        st.counters.roomy_servers -= 1
        last = st.roomy[st.counters.roomy_servers]
        st.roomy[server.roomy_at] = last
        st.servers[last].roomy_at = server.roomy_at
        server.roomy_at = NOBODY
        set_listed(st, ROOMY, s, False)
