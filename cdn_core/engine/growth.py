"""Keeping the pools ahead of need.

Compiled code cannot allocate. It begins a move only while every pool has room for the largest
that one can take, and otherwise interrupts its caller, who has them lengthened here.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.bundle import lengthen, rebind
from cdn_core.compiled.jit import compiled, inlined
from cdn_core.engine.holders import move_list
from cdn_core.engine.state import HOLDER, State, records
from cdn_core.errors import InputError

MAX_REPLICAS = 2**30
_GROWTH = 1.5
_NONE = np.zeros(0, np.int32)


@inlined
def is_cramped(st: State) -> bool:
    tally = st.tally
    return bool(
        tally.replicas_end + tally.most_slots >= len(st.replicas)
        or tally.holders_end + 2 * len(st.servers) >= len(st.holders)
        or tally.extents_end >= len(st.extents)
        or 2 * tally.most_slots >= len(st.victims)
    )


def make_room(st: State, servers: int = 0, slots: int = 0, claims: NDArray[Any] = _NONE) -> None:
    """Also for this many more servers and slots, and for one more claim of each of these."""
    tally = st.tally
    most = int(tally.most_slots)
    if (replicas := int(tally.replicas_end) + slots + most) >= len(st.replicas):
        if replicas > MAX_REPLICAS:
            raise InputError(f"the servers may store at most {MAX_REPLICAS:,} replicas in all")
        for name in ("replicas", "watch_links"):
            lengthen(st, name, _ahead_of(replicas), int(tally.replicas_end))
    if (extents := int(tally.extents_end) + 2 * servers) >= len(st.extents):
        lengthen(st, "extents", _ahead_of(extents))
    if 2 * most >= len(st.victims):
        lengthen(st, "victims", _ahead_of(2 * most))
    margin = 2 * len(st.servers)
    # A list that grows by halves to n entries has left 2n behind.
    is_bulk = servers > 1 and len(claims) > tally.replicas
    moved = 0 if is_bulk else 3 * (int(st.contents["claims"][claims].sum()) + len(claims))
    if is_bulk or tally.holders_end + margin + moved >= len(st.holders):
        counts = st.contents["claims"].astype(np.int64)
        np.add.at(counts, claims, 1)
        _repack(st, counts, margin)


def _ahead_of(count: int) -> int:
    return int(_GROWTH * count) + 1024


def _repack(st: State, claims: NDArray[Any], margin: int) -> None:
    """Close the gaps that moved lists left, and let each list grow a little where it is."""
    capacities = claims + claims // 8
    pool = records(2 * int(capacities.sum()) + 2 * margin + len(claims) + 1024, HOLDER)
    bits = np.zeros(len(pool) // 64 + 1, np.uint64)
    _move_lists(st, pool, bits, capacities)
    rebind(st, "open_bits", bits)
    rebind(st, "holders", pool)


@compiled
def _move_lists(st: State, pool: Any, bits: Any, capacities: Any) -> None:
    st.tally.holders_end = 0
    for c in range(len(capacities)):
        move_list(st, c, pool, bits, st.tally.holders_end, capacities[c])
        st.tally.holders_end += capacities[c]
