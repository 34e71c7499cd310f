"""Beginning a move, which gives a content one more replica.

A move has two steps. Here the victims are evicted, the room is claimed and the move is recorded for
the caller to carry out. The new replica counts only when the caller reports its arrival to
`events.end_move`.
"""

from typing import Any

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import has_holder_for, narrow_to_nearest, random_holder
from cdn_core.engine.hooks import (
    ADMIT,
    ON_DROPPED,
    ON_LOSS,
    ON_STORED,
    REPLICATE_AFTER_LOSS,
    TARGET,
    VICTIM,
    ask,
    is_hooked,
    tell,
)
from cdn_core.engine.leads import belongs_on_lead
from cdn_core.engine.pins import is_pinned
from cdn_core.engine.pools import is_nearly_out_of_room
from cdn_core.engine.replicas import claim, drop, room_on, update_roomy_list
from cdn_core.engine.scope import in_scope, may_send, narrow_for_copy, open_count, widen, zone_of
from cdn_core.engine.slots import any_replica, content_of, copy_towards, replica_on
from cdn_core.engine.state import NOBODY, PEER, THROUGH, UPLOADING, State
from cdn_core.engine.streams import occupy
from cdn_core.engine.watches import watch


@inlined
def may_move(st: State) -> bool:
    """Say whether another move may begin: the limit allows it, and the buffers have room for it."""
    has_room = (
        st.counters.new_moves < len(st.new_moves) and st.counters.victims <= st.counters.most_slots
    )
    return bool(
        st.counters.moves_under_way < st.config.move_limit
        and has_room
        and not st.counters.interrupted
    )


@inlined
def may_take(st: State, s: int, c: int) -> bool:
    """Say whether `s` could be the target of the copy of `c` that is being placed."""
    server = st.servers[s]
    if not server.present or st.contents[c].size > server.storage - server.unevictable:
        return False
    if (server.keeps_replicas and must_evict(st, s, c)) or not in_scope(st, s):
        return False
    if st.request.is_pull_through:
        if not (st.free[s] > 0 or s == st.request.lead):
            return False
        if not st.config.is_zoned:
            # This follows a loss, so neither the lead nor a server with a free stream holds `c`.
            return bool(copy_towards(st, s, c) == NOBODY)
    return bool(copy_towards(st, s, c) == NOBODY and replica_on(st, s, c) == NOBODY)


@inlined
def must_evict(st: State, s: int, c: int) -> bool:
    return bool(room_on(st, s) < st.contents[c].size)


@inlined
def suits_lead(st: State, c: int) -> bool:
    """Say whether the copy being placed is a pull-through for which the lead is preferred."""
    return bool(
        st.request.is_pull_through and belongs_on_lead(st, c) and may_take(st, st.request.lead, c)
    )


@outlined
def lose(st: State, c: int, source: int) -> None:
    """Record a real or a virtual loss of `c`, and copy it from `source` if the policy wants
    that.
    """
    _record_loss(st, c)
    if not is_hooked(st, ADMIT):
        tell(st, REPLICATE_AFTER_LOSS, c)
    elif ask(st, ADMIT, c):
        replicate(st, c, source)


@outlined
def lose_in_zone(st: State, c: int, peer: int) -> None:
    """Treat the hit that `peer` serves from another zone as a virtual loss of `c`.

    If the policy admits it, a server of the request's own zone gets a copy. That is a pull-through
    from `peer` if the policy pulls its losses through. The policy must answer `admit`.
    """
    _record_loss(st, c)
    if not ask(st, ADMIT, c):
        return
    if st.config.copy_source != THROUGH:
        replicate(st, c, PEER)
        return
    s = _target(st, c, peer, True)
    if s != NOBODY:
        pull_through_from_peer(st, s, c, peer)


@inlined
def _record_loss(st: State, c: int) -> None:
    tell(st, ON_LOSS, c)
    st.counters.last_loss += 1
    st.contents[c].lost_at = st.counters.last_loss


@outlined
def replicate(st: State, c: int, source: int) -> None:
    """Give `c` one more replica, on the server that the policy names, if a move may begin.

    The copy is meant for the request's destination. If the source is PEER, it comes from the
    nearest holder, and waits until one is available. A content without any such replica has no peer
    to wait for, so the data center sends its first copy.
    """
    content, z = st.contents[c], st.request.destination
    if source == PEER and has_holder_for(st, c, z):
        if st.config.is_zoned:
            narrow_to_nearest(st, c, z)
        source = random_holder(st, c)[0]
        widen(st)
        content.awaits_peer, content.awaited_in = source == NOBODY, z
        if source == NOBODY:
            watch(st, c)
            return
    elif source == PEER:
        if content.incoming > 0:
            return
        source = NOBODY
    content.awaits_peer = False
    s = _target(st, c, source, source == THROUGH)
    if s != NOBODY:
        begin_move(st, s, c, source)


@inlined
def _target(st: State, c: int, source: int, is_pull_through: bool) -> Any:
    """Ask the policy which server gets a copy of `c`, if a move may begin. Return it, or NOBODY."""
    s: Any = NOBODY
    if not may_move(st) or (is_pull_through and st.request.asked == 0):
        return s
    st.request.is_pull_through = is_pull_through
    narrow_for_copy(st, st.request.destination, source)
    s = ask(st, TARGET, c)
    if suits_lead(st, c) and _yields_to_lead(st, s, c):
        s = st.request.lead
    widen(st)
    st.request.is_pull_through = False
    # A policy may name a server that is out of scope, but none that the zones forbid.
    if s != NOBODY and not may_send(st, s, st.request.destination):
        return NOBODY
    return NOBODY if s != NOBODY and source >= 0 and not may_send(st, source, zone_of(st, s)) else s


@inlined
def _yields_to_lead(st: State, s: int, c: int) -> bool:
    """Say whether the lead gets `c` instead of `s`, which is the policy's target.

    Free room comes before the lead. A policy that names no server has called the copy off, unless
    there was no open server that it could have named.
    """
    if s == NOBODY:
        return bool(open_count(st) == 0)
    return must_evict(st, s, c) or not must_evict(st, st.request.lead, c)


@outlined
def begin_move(st: State, s: int, c: int, source: int) -> None:
    """Evict from `s` until `c` fits, take the stream that the copy needs, and record the move.

    The caller has checked `may_take`.
    """
    _claim_and_record(st, s, c, source, source == THROUGH)
    if source == THROUGH:
        st.counters.carried += st.request.asked
    elif source >= 0:
        occupy(st, source, UPLOADING)


@outlined
def pull_through_from_peer(st: State, s: int, c: int, peer: int) -> None:
    """Turn the hit in hand into a pull-through: `peer` feeds `s`, which serves the viewer.

    The stream that the hit took on `peer` becomes the upload. So `peer` must not be the lead, and
    this may be done once for a request, during its hit. The caller has checked `may_take`, and
    that `s` is the lead or has a free stream.
    """
    st.contents[c].in_service -= 1
    _claim_and_record(st, s, c, peer, True)


@inlined
def _claim_and_record(st: State, s: int, c: int, source: int, is_through: bool) -> None:
    while must_evict(st, s, c):
        r = _next_victim(st, s)
        st.victims[st.counters.victims] = content_of(st, r)
        st.counters.victims += 1
        drop(st, r)
    claim(st, s, c)
    update_roomy_list(st, s)
    if is_through:
        st.request.through_server, st.request.through_source = s, source
        if s != st.request.lead:
            occupy(st, s, c)
    move = st.new_moves[st.counters.new_moves]
    move.server, move.content, move.source, move.victims_end = s, c, source, st.counters.victims
    move.is_through = is_through
    st.counters.new_moves += 1
    st.counters.moves_under_way += 1
    st.counters.interrupted |= is_nearly_out_of_room(st)


@inlined
def _next_victim(st: State, s: int) -> Any:
    """Ask the policy for a victim on `s` until it names an unpinned one, or else draw one."""
    refused = NOBODY
    for _ in range(st.servers[s].stored_pins + 1 if is_hooked(st, VICTIM) else 0):
        r = ask(st, VICTIM, s)
        if r in (NOBODY, refused):
            break
        if not is_pinned(st, r):
            return r
        tell(st, ON_DROPPED, r)
        tell(st, ON_STORED, r)
        refused = r
    return any_replica(st, s)
