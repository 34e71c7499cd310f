"""The compiled functions that `Engine` calls from Python. They trust their arguments.

The simulator's loop is compiled too, so it calls `events` directly instead.
"""

from typing import Any

from cdn_core.compiled.jit import compiled
from cdn_core.engine import events, leads, membership, zone_lists
from cdn_core.engine.holders import available_of, toggle_open_bits
from cdn_core.engine.hooks import ON_REQUEST, ON_STORED, tell
from cdn_core.engine.moves import begin_move, may_take
from cdn_core.engine.pins import set_pin
from cdn_core.engine.replicas import drop, update_roomy_list
from cdn_core.engine.slots import content_of, copy_towards, replica_on, slot
from cdn_core.engine.state import NOBODY, State
from cdn_core.engine.streams import occupy, vacate


@compiled
def request(
    st: State, z: int, c: int, asked: int, now: float, lead: int, offset: int, has_more: bool
) -> tuple[int, int]:
    """Return the server that serves the request, and the number of new moves to collect."""
    return events.request_from(st, z, c, asked, now, lead, offset, has_more), st.counters.new_moves


@compiled
def take_lead(st: State, c: int, z: int) -> Any:
    return leads.take_lead(st, c, z)


@compiled
def note_request(st: State, c: int, asked: int, z: int) -> None:
    st.contents[c].requests += 1
    st.request.zone = st.request.destination = z
    st.request.asked = min(asked, st.contents[c].size)
    tell(st, ON_REQUEST, c)
    st.counters.carried += st.request.asked


@compiled
def release(st: State, s: int, served: int, now: float) -> Any:
    """Free the stream, and return the number of new moves to collect, or -1 if none is busy."""
    is_present = 0 <= s < len(st.servers) and st.servers[s].present
    if not is_present or st.free[s] == st.servers[s].streams:
        return -1
    events.release(st, s, served, now)
    return st.counters.new_moves


@compiled
def end_move(st: State, s: int, c: int, arrived: bool) -> bool:
    return events.end_move(st, s, c, arrived)


@compiled
def place(st: State, s: int, c: int, source: int) -> None:
    if may_take(st, s, c):
        begin_move(st, s, c, source)


@compiled
def pin(st: State, s: int, c: int, is_pinned: bool) -> bool:
    """Pin or unpin the replica of `c` that `s` stores or awaits. Return False if there is none."""
    stored = replica_on(st, s, c)
    r = copy_towards(st, s, c) if stored == NOBODY else stored
    if r != NOBODY:
        set_pin(st, r, is_pinned)
    if stored != NOBODY and not is_pinned:
        events.announce(st, r)  # A policy may watch a content until it can evict it.
    return bool(r != NOBODY)


@compiled
def remove(st: State, s: int, c: int) -> bool:
    r = replica_on(st, s, c)
    if r != NOBODY:
        drop(st, r)
        update_roomy_list(st, s)
    return bool(r != NOBODY)


@compiled
def join(st: State, servers: Any, starts: Any, contents: Any) -> None:
    membership.join(st, servers, starts, contents)


@compiled
def leave(st: State, s: int, serving: Any) -> None:
    for served in serving:
        vacate(st, s, served)
    membership.leave(st, s)


@compiled
def resume_service(st: State, s: int, serving: int) -> None:
    occupy(st, s, serving)


@compiled
def replay_stored(st: State) -> None:
    """Send `on_stored` for every replica that exists, so that a new policy learns of them."""
    for s in range(len(st.servers)):
        for k in range(st.servers[s].top):
            r = slot(st, s, k)
            if content_of(st, r) >= 0:
                tell(st, ON_STORED, r)


@compiled
def mark_open(st: State) -> None:
    """Set the open bits of all servers that have a free stream. The bits must start cleared."""
    for s in range(len(st.servers)):
        if st.free[s] > 0:
            toggle_open_bits(st, st.rows[s].first, st.rows[s].end, 1)


@compiled
def fill_zone_lists(st: State) -> None:
    zone_lists.fill_lists(st)


@compiled
def count_available(st: State, first: int, counts: Any) -> None:
    for i in range(len(counts)):
        counts[i] = available_of(st, first + i, len(st.servers))


@compiled
def measure_inventories(
    starts: Any, contents: Any, sizes: Any, used: Any, last_seen_on: Any
) -> bool:
    """Add the size of each inventory to `used`. Return False if one names a content twice."""
    for i in range(len(used)):
        for c in contents[starts[i] : starts[i + 1]]:
            if last_seen_on[c] == i + 1:
                return False
            last_seen_on[c] = i + 1
            used[i] += sizes[c]
    return True
