"""Each content's list of holders, and the ways to find those that have a free stream.

The lists share one pool, so their memory follows the replicas that exist.

A request may cost as much as its content has holders, but never as much as a server stores. So in
general nothing is updated when a server fills or opens, and a search for available holders steps
over the full ones.

A small server has so few contents that it can afford to update them. When it fills or opens, it
toggles one bit for each of its places in the pool, and changes each of its contents' counts of
available holders. Where all servers are small, these give Z at once and make a draw nearly free.
They are kept only for a policy that answers questions, because under a static placement with random
matching they cost more than they save.

Z always counts the holders of all zones. The searches find only those that are in `scope`.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.bits import count_bits, lowest_bit, nth_bit
from cdn_core.compiled.column import after, first
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.random_numbers import (
    cheap_draw,
    draw,
    index_of,
    random_below,
    second_cheap_draw,
)
from cdn_core.engine.scope import (
    in_scope,
    may_send,
    narrow,
    prefers_own_zone,
)
from cdn_core.engine.state import EVERYWHERE, MAX_SAMPLE, NOBODY, OPEN_TO, WITHIN, State

_ONE = np.uint64(1)
_UNROLLED_TRIES = 4
"""A draw makes this many tries between two tests of its limit. It must be a power of two. More save
a few instructions, and lengthen the code.
"""


@inlined
def holder_count(st: State, c: int) -> Any:
    return np.int64(st.spans[c].end) - np.int64(st.spans[c].first)


@inlined
def holder_of(st: State, c: int, i: int) -> Any:
    """Return holder number `i` of `c`, as a record with a `server` and a `replica`."""
    return st.holders[np.int64(st.spans[c].first) + i]


@inlined
def has_available_counts(st: State) -> bool:
    """Say whether `st.available` and `st.open_bits` are kept, and cover every holder."""
    return bool(st.config.marks_open and st.counters.large_servers == 0)


@inlined
def available_of(st: State, c: int, enough: int) -> Any:
    """Return Z, the number of holders of `c` that have a free stream. Counting may stop at
    `enough`.
    """
    if has_available_counts(st):
        return np.int64(st.available[c])
    count = 0
    if enough >= holder_count(st, c):  # Without a test for stopping, the loop can be unrolled.
        holders, free = after(st.holders, st.spans[c].first), st.free
        for i in range(holder_count(st, c)):
            count += free[holders[i].server] > 0
        return count
    for i in range(holder_count(st, c)):
        count += st.free[holder_of(st, c, i).server] > 0
        if count == enough:
            break
    return count


@inlined
def is_available(st: State, c: int) -> bool:
    return bool(available_of(st, c, 1) > 0)


@inlined
def available_holders(st: State, c: int, most: int) -> Any:
    """Return up to `most` available holders of `c`, beginning with a random one.

    Each has a `server` and a `replica`. The next call overwrites the result.
    """
    most = min(most, MAX_SAMPLE)
    if st.scope.kind != EVERYWHERE:
        return first(st.found, _find_in_scope(st, c, most))
    count = (
        _find_by_bits(st, c, most) if has_available_counts(st) else _find_by_scanning(st, c, most)
    )
    return first(st.found, count)


@inlined
def random_holder(st: State, c: int) -> tuple[Any, Any]:
    """Draw an available holder of `c` uniformly. Return its server and its replica, or NOBODY
    twice.
    """
    if st.scope.kind != EVERYWHERE:
        place = _draw_among_all(st, c)
    elif not has_available_counts(st):
        place = _draw_by_rejection(st, c)
    else:
        available = st.available[c]
        place = _nth_open(st, c, random_below(st.rng, available)) if available > 0 else NOBODY
    if place == NOBODY:
        return NOBODY, NOBODY
    return np.int64(st.holders[place].server), np.int64(st.holders[place].replica)


@outlined
def has_available_in_scope(st: State, c: int) -> bool:
    i = 0
    while i < holder_count(st, c) and not _is_at_hand(st, holder_of(st, c, i).server):
        i += 1
    return bool(i < holder_count(st, c))


@outlined
def narrow_to_nearest(st: State, c: int, z: int) -> None:
    """Limit searches to `z` if it has an available holder of `c`, or else to all who may send
    there.
    """
    narrow(st, WITHIN, z)
    if not (prefers_own_zone(st, z) and has_available_in_scope(st, c)):
        narrow(st, OPEN_TO, z)


@inlined
def has_holder_for(st: State, c: int, z: int) -> bool:
    """Say whether some holder of `c`, available or not, may send it to zone `z`."""
    i = 0
    while i < holder_count(st, c) and not may_send(st, holder_of(st, c, i).server, z):
        i += 1
    return bool(i < holder_count(st, c))


@inlined
def _is_at_hand(st: State, s: int) -> bool:
    return bool(st.free[s] > 0 and in_scope(st, s))


@inlined
def toggle_open_bits(st: State, first: int, end: int, change: int) -> None:
    """Record that the small server of these slots has opened (`change` is 1) or filled (-1)."""
    if not st.config.marks_open:
        return
    replicas, bits, available = st.replicas, st.open_bits, st.available
    for r in range(first, end):
        c, place = replicas[r].content, np.uint32(replicas[r].link)
        if c >= 0:
            bits[place >> 6] ^= _ONE << np.uint64(place & 63)
            available[c] += change


@inlined
def add_holder(st: State, s: int, r: int) -> None:
    """Append `r` to its content's list of holders, which must have room for it."""
    span = st.spans[st.replicas[r].content]
    st.holders[span.end].server, st.holders[span.end].replica = s, r
    st.replicas[r].link = span.end
    span.end += 1
    if _is_marked(st, s):
        toggle_open_bits(st, r, r + 1, 1)


@inlined
def remove_holder(st: State, r: int) -> None:
    """Take `r` out of its content's list, and fill the gap with the last holder."""
    span = st.spans[st.replicas[r].content]
    if _is_marked(st, st.replicas[r].server):
        toggle_open_bits(st, r, r + 1, -1)
    span.end -= 1
    if st.replicas[r].link != span.end:
        _move_holder(st, span.end, st.holders, st.open_bits, st.replicas[r].link)


@outlined
def move_list(st: State, c: int, pool: Any, bits: Any, start: int, capacity: int) -> None:
    """Move the holders of `c` to `start` in `pool`, where `capacity` places are set aside for
    them.
    """
    span, length = st.spans[c], holder_count(st, c)
    for i in range(length):
        _move_holder(st, int(span.first) + i, pool, bits, start + i)
    span.first, span.end, st.contents[c].capacity = start, start + length, capacity


@inlined
def _is_marked(st: State, s: int) -> bool:
    return bool(st.config.marks_open and st.servers[s].is_small and st.free[s] > 0)


@inlined
def _move_holder(st: State, old: int, pool: Any, bits: Any, new: int) -> None:
    pool[new] = holder = st.holders[old]
    st.replicas[holder.replica].link = new
    if _is_marked(st, holder.server):
        st.open_bits[old >> 6] ^= _ONE << np.uint64(old & 63)
        bits[new >> 6] ^= _ONE << np.uint64(new & 63)


@inlined
def _nth_open(st: State, c: int, n: int) -> Any:
    """Return the place in the pool of available holder number `n` of `c`. `n` must be below Z."""
    place: Any = np.int64(st.spans[c].first)
    word = st.open_bits[place >> 6] >> np.uint64(place & 63)
    while n >= count_bits(word):
        n -= count_bits(word)
        place = (place | 63) + 1
        word = st.open_bits[place >> 6]
    return place + nth_bit(word, n)


@inlined
def _find_by_bits(st: State, c: int, most: int) -> Any:
    available, span = int(st.available[c]), st.spans[c]
    if min(available, most) <= 0:
        return 0
    n = random_below(st.rng, available)
    place = _nth_open(st, c, n)
    for i in range(min(available, most)):
        if n + i == available:
            place = np.int64(span.first)
        while st.open_bits[place >> 6] >> np.uint64(place & 63) == 0:
            place = (place | 63) + 1
        place += lowest_bit(st.open_bits[place >> 6] >> np.uint64(place & 63))
        st.found[i] = st.holders[place]
        place += 1
    return min(available, most)


@inlined
def _find_by_scanning(st: State, c: int, most: int) -> Any:
    length, count = holder_count(st, c), 0
    i = random_below(st.rng, length) if length > 1 else 0
    for _ in range(length if most > 0 else 0):
        st.found[count] = holder = holder_of(st, c, i)
        count += st.free[holder.server] > 0
        if count == most:
            break
        i = i + 1 if i + 1 < length else 0
    return count


@outlined
def _find_in_scope(st: State, c: int, most: int) -> Any:
    """Sample the available holders in scope, with a reservoir.

    A scan from a random place would favour the holders that follow long runs of other zones'.
    """
    seen = 0
    for i in range(holder_count(st, c) if most > 0 else 0):
        if _is_at_hand(st, holder_of(st, c, i).server):
            place = random_below(st.rng, seen + 1)
            if place < seen < most:
                st.found[seen] = st.found[place]
            if place < most:
                st.found[place] = holder_of(st, c, i)
            seen += 1
    return min(seen, max(most, 0))


@inlined
def _draw_by_rejection(st: State, c: int) -> Any:
    """Try random holders of `c` until one is available. Return its place in the pool, or NOBODY.

    After as many tries as there are holders, one pass over the whole list settles the draw.
    """
    start, length, bits = np.int64(st.spans[c].first), holder_count(st, c), draw(st.rng)
    holders, free = after(st.holders, start), st.free
    # Two draws are in flight at once, so that a try need not wait for the one before it.
    next_bits = cheap_draw(bits)
    for _ in range(np.int64(np.uint64(length) // np.uint64(_UNROLLED_TRIES))):
        for _ in range(_UNROLLED_TRIES):
            i = index_of(bits, length)
            if free[holders[i].server] > 0:
                return start + i
            bits, next_bits = next_bits, second_cheap_draw(bits)
    for _ in range(length & (_UNROLLED_TRIES - 1)):
        i = index_of(bits, length)
        if free[holders[i].server] > 0:
            return start + i
        bits = cheap_draw(bits)
    return _draw_among_all(st, c)


@outlined
def _draw_among_all(st: State, c: int) -> Any:
    """Draw an available holder in one pass, by reservoir sampling."""
    chosen: Any = NOBODY
    seen = 0
    for place in range(np.int64(st.spans[c].first), np.int64(st.spans[c].end)):
        if _is_at_hand(st, st.holders[place].server):
            seen += 1
            if seen == 1 or random_below(st.rng, seen) == 0:
                chosen = place
    return chosen
