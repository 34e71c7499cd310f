"""Beginning a move: its victims leave at once, and the caller is ordered to make the copy."""

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.growth import is_cramped
from cdn_core.engine.holders import random_holder
from cdn_core.engine.hooks import ADMIT, ON_LOSS, TARGET, VICTIM, ask, is_hooked, tell
from cdn_core.engine.replicas import claim, drop, note_room, room_on
from cdn_core.engine.slots import any_replica, content_of, copy_towards, replica_on
from cdn_core.engine.state import NOBODY, PEER, THROUGH, UPLOADING, State
from cdn_core.engine.streams import occupy
from cdn_core.engine.watches import watch


@inlined
def may_move(st: State) -> bool:
    tally = st.tally
    has_room = tally.orders < len(st.orders) and tally.victims <= tally.most_slots
    return bool(tally.moving < tally.move_limit and has_room and not tally.interrupted)


@inlined
def may_take(st: State, s: int, c: int) -> bool:
    """Whether `s` could be the target of the copy of `c` that is being placed."""
    server = st.servers[s]
    if not server.present or st.contents[c].size > server.storage - server.awaited:
        return False
    if st.tally.needs_stream:
        # That happens only at a loss, when no open server holds it.
        return bool(st.free[s] > 0 and copy_towards(st, s, c) == NOBODY)
    return bool(copy_towards(st, s, c) == NOBODY and replica_on(st, s, c) == NOBODY)


@inlined
def must_evict(st: State, s: int, c: int) -> bool:
    return bool(room_on(st, s) < st.contents[c].size)


@outlined
def lose(st: State, c: int, source: int) -> None:
    """A real or a virtual loss, after which the policy may want a copy from `source`."""
    tell(st, ON_LOSS, c)
    st.tally.last_loss += 1
    st.contents[c].lost_at = st.tally.last_loss
    if is_hooked(st, ADMIT) and ask(st, ADMIT, c):
        replicate(st, c, source)


@outlined
def replicate(st: State, c: int, source: int) -> None:
    """Give `c` one more replica, on the server that the policy names.

    A copy from any PEER waits until a holder is available. The data center sends only the first.
    """
    content = st.contents[c]
    if source == PEER and content.replicas > 0:
        source = random_holder(st, c)[0]
        content.awaits_peer = source == NOBODY
        if source == NOBODY:
            watch(st, c)
            return
    elif source == PEER:
        if content.incoming > 0:
            return
        source = NOBODY
    content.awaits_peer = False
    if may_move(st) and (source != THROUGH or st.tally.asked > 0):
        st.tally.needs_stream = source == THROUGH
        s = ask(st, TARGET, c)
        st.tally.needs_stream = False
        if s != NOBODY:
            begin_move(st, s, c, source)


@outlined
def begin_move(st: State, s: int, c: int, source: int) -> None:
    tally = st.tally
    while must_evict(st, s, c):
        r = ask(st, VICTIM, s) if is_hooked(st, VICTIM) else NOBODY
        if r == NOBODY:
            r = any_replica(st, s)
        st.victims[tally.victims] = content_of(st, r)
        tally.victims += 1
        drop(st, r)
    claim(st, s, c)
    note_room(st, s)
    if source == THROUGH:
        occupy(st, s, c)
        tally.through = s
        tally.carried += tally.asked
    elif source >= 0:
        occupy(st, source, UPLOADING)
    order = st.orders[tally.orders]
    order.server, order.content, order.source, order.victims_end = s, c, source, tally.victims
    tally.orders += 1
    tally.moving += 1
    tally.interrupted |= is_cramped(st)
