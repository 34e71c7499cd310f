"""What the engine does at a request, at the end of a service and at the end of a copy.

Any of these events may begin moves, so the caller collects `st.new_moves` after each one.
"""

from typing import Any

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import narrow_to_nearest, random_holder
from cdn_core.engine.hooks import (
    ADMIT,
    CHOOSE,
    ON_AVAILABLE,
    ON_HIT,
    ON_REQUEST,
    ON_SERVED,
    ask,
    is_hooked,
    tell,
)
from cdn_core.engine.moves import lose, lose_in_zone, replicate
from cdn_core.engine.prefetching import prefetch_row
from cdn_core.engine.replicas import drop, store, update_roomy_list
from cdn_core.engine.scope import may_send, prefers_own_zone, widen, zone_of
from cdn_core.engine.slots import content_of, copy_towards, replica_on, row_of, server_of
from cdn_core.engine.state import NEAR_FIRST, NOBODY, State
from cdn_core.engine.streams import occupy, vacate
from cdn_core.engine.watches import END, chain, unchain


@inlined
def request(st: State, c: int, asked: int, now: float) -> Any:
    """Reserve a stream of a holder of `c` and return that server, or NOBODY for a loss.

    Afterwards `st.request.through_server` is the server that pulls it through, or NOBODY. If a peer
    feeds that server, the request is a hit, and that server is the one returned. Where zones
    matter, call `request_from` instead.
    """
    return _request(st, c, asked, now, False)


@inlined
def _request(st: State, c: int, asked: int, now: float, is_zoned: bool) -> Any:
    _hear_of(st, c, asked, now)
    s, r = _choose_by_zone(st, c) if is_zoned else _choose(st, c)
    if r == NOBODY:
        st.contents[c].losses += 1
        st.counters.losses += 1
        lose(st, c, st.config.copy_source)
        return NOBODY
    if st.config.marks_open:
        prefetch_row(st, r)
    occupy(st, s, c)
    st.counters.carried += st.request.asked
    if is_zoned and is_hooked(st, ADMIT) and may_be_kept_nearer(st, s):
        lose_in_zone(st, c, s)
    elif not is_hooked(st, ON_HIT):
        return s
    tell(st, ON_HIT, r)
    return s if st.request.through_server == NOBODY else st.request.through_server


@inlined
def _choose(st: State, c: int) -> tuple[Any, Any]:
    """Return the server and the replica that serve a request for `c`, or NOBODY twice."""
    if not is_hooked(st, CHOOSE):
        return random_holder(st, c)
    r = ask(st, CHOOSE, c)
    return NOBODY if r == NOBODY else server_of(st, r), r


@outlined
def _choose_by_zone(st: State, c: int) -> tuple[Any, Any]:
    narrow_to_nearest(st, c, st.request.destination)
    s, r = _choose(st, c)
    # A policy may name a holder that is out of scope, but none that the zones forbid.
    if r != NOBODY and not may_send(st, s, st.request.destination):
        s, r = random_holder(st, c)
    widen(st)
    return s, r


@inlined
def may_be_kept_nearer(st: State, s: int) -> bool:
    """Say whether `s` serves the hit in hand from another zone, and the zoning allows a copy."""
    z = st.request.destination
    return bool(st.config.zoning == NEAR_FIRST and zone_of(st, s) != z and prefers_own_zone(st, z))


@outlined
def request_from(
    st: State, z: int, c: int, asked: int, now: float, lead: int, offset: int, has_more: bool
) -> Any:
    """Do as `request` does, for a viewer in zone `z` and for one slice of a response.

    `lead` already has a stream for the response, and serves the slice if it holds it. No stream is
    taken on the lead in any case. The first slice has NOBODY as its lead, and `has_more` says
    whether others follow.
    """
    st.request.zone, st.request.destination = z, z if lead == NOBODY else zone_of(st, lead)
    st.request.lead, st.request.offset, st.request.has_more = lead, offset, has_more
    st.contents[c].is_led |= has_more or lead != NOBODY
    s, r = lead, NOBODY if lead == NOBODY else replica_on(st, lead, c)
    if r == NOBODY:
        s = _request(st, c, asked, now, st.config.is_zoned)
    else:
        _hear_of(st, c, asked, now)
        st.counters.carried += st.request.asked
        tell(st, ON_HIT, r)
    st.request.lead = NOBODY
    return s


@inlined
def _hear_of(st: State, c: int, asked: int, now: float) -> None:
    content = st.contents[c]
    content.requests += 1
    st.request.now, st.request.asked = now, min(asked, content.size)
    st.request.through_server = NOBODY
    tell(st, ON_REQUEST, c)


@inlined
def release(st: State, s: int, served: int, now: float) -> None:
    """Free a stream of `s`. `served` is the content that it carried, or UPLOADING."""
    vacate(st, s, served)
    st.request.now = now
    if st.counters.watched > 0 and st.free[s] == 1:
        wake_contents_of(st, s)
    if is_hooked(st, ON_SERVED) and served >= 0:
        _tell_served(st, s, served)


@inlined
def ignores_releases(st: State) -> bool:
    """Say whether the policy takes no notice of a release, which then only changes counts."""
    keeps_lists = st.config.marks_open or st.config.lists_open or st.config.is_zoned
    return not (keeps_lists or is_hooked(st, ON_SERVED))


@outlined
def end_move(st: State, s: int, c: int, arrived: bool) -> bool:
    """Record that the copy of `c` has reached `s`, or failed. Return False if none was under
    way.
    """
    r = copy_towards(st, s, c)
    if r == NOBODY:
        return False
    st.counters.moves_under_way -= 1
    if arrived:
        store(st, r)
        announce(st, r)
    else:
        drop(st, r)
        update_roomy_list(st, s)
    return True


@inlined
def announce(st: State, r: int) -> None:
    """Tell whoever waits for the content of `r` that it has a new holder.

    If that holder is full, they are told when it next has a free stream.
    """
    s, c = server_of(st, r), content_of(st, r)
    if st.counters.watched > 0 and st.watched[c]:
        if st.free[s] > 0:
            _wake(st, s, c)
        else:
            chain(st, r)


@inlined
def wake_contents_of(st: State, s: int) -> None:
    """End the watches on the contents of `s`, for as long as `s` has a free stream."""
    server = st.servers[s]
    for r in row_of(st, s):
        c = content_of(st, r)
        if c >= 0 and st.watched[c] and st.free[s] > 0:
            _wake(st, s, c)
    while server.watched != END and st.free[s] > 0:
        c = content_of(st, unchain(st, s))
        if c >= 0 and st.watched[c]:
            _wake(st, s, c)


@outlined
def _wake(st: State, s: int, c: int) -> None:
    """End the watch on `c`, which `s` can now serve, and begin a copy that waited for a peer."""
    st.watched[c] = False
    st.counters.watched -= 1
    content, st.request.destination = st.contents[c], zone_of(st, s)
    tell(st, ON_AVAILABLE, c)
    # To wait for another peer would wake `c` again at once, so the copy is left to a later loss.
    content.awaits_peer &= may_send(st, s, content.awaited_in)
    if content.awaits_peer and st.free[s] > 0:
        st.request.destination = content.awaited_in
        replicate(st, c, s)


@outlined
def _tell_served(st: State, s: int, c: int) -> None:
    r = replica_on(st, s, c)
    if r != NOBODY and st.free[s] > 0:
        st.request.destination = zone_of(st, s)
        tell(st, ON_SERVED, r)
