"""What a server stores. A replica is first claimed, then stored, and at last dropped."""

from typing import Any

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import add_holder, move_list, remove_holder
from cdn_core.engine.hooks import ON_DROPPED, ON_STORED, tell
from cdn_core.engine.slots import content_of, return_slot, server_of, take_slot
from cdn_core.engine.state import NOBODY, State


@inlined
def claim(st: State, s: int, c: int) -> Any:
    """Promise room on `s` to `c`, which must fit there and which `s` must lack."""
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
    server.awaited += content.size
    return r


@inlined
def store(st: State, r: int) -> None:
    """The copy that `r` awaited has arrived."""
    s, c = server_of(st, r), _stop_awaiting(st, r)
    st.replicas[r].content = c
    st.contents[c].replicas += 1
    st.servers[s].stored += 1
    st.counters.replicas += 1
    add_holder(st, s, r)
    tell(st, ON_STORED, r)


@outlined
def drop(st: State, r: int) -> None:
    """Remove a replica, or stop awaiting it."""
    s, c = server_of(st, r), content_of(st, r)
    server = st.servers[s]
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
    st.servers[server_of(st, r)].awaited -= content.size
    return c


@inlined
def room_on(st: State, s: int) -> Any:
    return st.servers[s].storage - st.servers[s].used


@inlined
def update_roomy_list(st: State, s: int) -> None:
    """Bring the list of roomy servers up to date for `s`."""
    server = st.servers[s]
    is_roomy = server.present and room_on(st, s) >= st.config.typical_size
    if is_roomy and server.roomy_at == NOBODY:
        st.roomy[st.counters.roomy_servers] = s
        server.roomy_at = st.counters.roomy_servers
        st.counters.roomy_servers += 1
    elif not is_roomy and server.roomy_at != NOBODY:
        st.counters.roomy_servers -= 1
        last = st.roomy[st.counters.roomy_servers]
        st.roomy[server.roomy_at] = last
        st.servers[last].roomy_at = server.roomy_at
        server.roomy_at = NOBODY
