"""Lengthening the pools of replicas, holders, extents and victims before they run out.

Compiled code cannot allocate. So it begins a move only while every pool has room for the most that
one move can take. When that no longer holds, it sets `counters.interrupted`, and its caller in
Python calls `make_room`.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.bundle import lengthen, rebind
from cdn_core.compiled.jit import compiled, inlined
from cdn_core.engine.holders import move_list
from cdn_core.engine.state import HOLDER, State, records
from cdn_core.errors import InputError

MAX_REPLICAS = 2**30
_GROWTH_FACTOR = 1.5
"""A pool is lengthened to this multiple of the need. More means fewer copies of the pool, and more
address space set aside.
"""
_LEAST_PREFAULTED_BYTES = 2**26
"""For less memory than this, starting threads costs more than the page faults that they share."""
_PAGE_BYTES = 4096

Counts = NDArray[np.int64]


@inlined
def is_nearly_out_of_room(st: State) -> bool:
    return bool(
        st.counters.replicas_end + st.counters.most_slots >= len(st.replicas)
        or st.counters.holders_end + 2 * len(st.servers) >= len(st.holders)
        or st.counters.extents_end >= len(st.extents)
        or 2 * st.counters.most_slots >= len(st.victims)
    )


def make_room(st: State, servers: int = 0, slots: int = 0, claims: Counts | None = None) -> None:
    """Lengthen the pools so that another move fits.

    The arguments ask for room for that many more servers and slots as well, and for that many more
    replicas of each content.
    """
    most = int(st.counters.most_slots)
    if (replicas := int(st.counters.replicas_end) + slots + most) >= len(st.replicas):
        if replicas > MAX_REPLICAS:
            raise InputError(f"the servers may store at most {MAX_REPLICAS:,} replicas in all")
        for name in ("replicas", "watch_links", "pinned"):
            lengthen(st, name, _ahead_of(replicas), int(st.counters.replicas_end))
    if (extents := int(st.counters.extents_end) + 2 * servers) >= len(st.extents):
        lengthen(st, "extents", _ahead_of(extents))
    if 2 * most >= len(st.victims):
        lengthen(st, "victims", _ahead_of(2 * most))
    margin = 2 * len(st.servers)
    prefault(st.replicas[st.counters.replicas_end : st.counters.replicas_end + slots])
    held, moved = st.contents["claims"], 0
    if claims is not None:
        # A list that grows by halves to n entries has left 2n behind.
        claimed = np.flatnonzero(claims)
        moved = 3 * int(held[claimed].sum() + claims[claimed].sum())
    if st.counters.holders_end + margin + moved >= len(st.holders):
        _repack(st, held.astype(np.int64) + (0 if claims is None else claims), margin)


def prefault(fresh: NDArray[Any]) -> None:
    """Make all cores share the page faults of zeroed memory that one core is about to fill.

    In a virtual machine, those faults can take longer than the filling itself.
    """
    if fresh.nbytes >= _LEAST_PREFAULTED_BYTES:
        pages = fresh.reshape(-1).view(np.uint8)[::_PAGE_BYTES]
        with ThreadPoolExecutor(cores := os.cpu_count() or 1) as pool:
            list(pool.map(lambda part: part.fill(0), np.array_split(pages, cores)))


def _ahead_of(count: int) -> int:
    return int(_GROWTH_FACTOR * count) + 1024


def _repack(st: State, claims: NDArray[Any], margin: int) -> None:
    """Copy the lists of holders into a new pool, without gaps and with a little room for each."""
    capacities = claims + claims // 8
    pool = records(2 * int(capacities.sum()) + 2 * margin + len(claims) + 1024, HOLDER)
    prefault(pool[: capacities.sum()])
    bits = np.zeros(len(pool) // 64 + 1, np.uint64)
    _move_lists(st, pool, bits, capacities)
    rebind(st, "open_bits", bits)
    rebind(st, "holders", pool)


@compiled
def _move_lists(st: State, pool: Any, bits: Any, capacities: Any) -> None:
    st.counters.holders_end = 0
    for c in range(len(capacities)):
        move_list(st, c, pool, bits, st.counters.holders_end, capacities[c])
        st.counters.holders_end += capacities[c]
