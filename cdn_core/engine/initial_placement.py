"""Turning a number of replicas for each content into random inventories for the servers.

The copies are dealt like cards: they go round the servers, in a new random order each round. In the
paper's case, with contents of one slot on small equal servers, random swaps then make the graph of
servers and contents uniform, as the paper assumes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.jit import compiled, inlined
from cdn_core.engine.inventories import Inventories
from cdn_core.engine.pools import prefault
from cdn_core.engine.random_numbers import random_below
from cdn_core.engine.state import GENERATOR, SMALL, records

_SWAPS_PER_SLOT = 5
"""Each swap touches two slots, so about e^−10 of the slots are never offered one. More swaps make
the graph more nearly uniform, and slow the start of a run.
"""


def deal(
    replicas: NDArray[np.int64],
    sizes: NDArray[np.int64],
    groups: Sequence[tuple[int, int]],
    rng: np.random.Generator,
) -> Inventories:
    """Give a copy of each content `c` to `replicas[g, c]` servers of each group `g`.

    A group is a number of servers and the storage of each. With unequal sizes, the last copies may
    find no server with room and are left out, so the contents with the fewest replicas are dealt
    last. An inventory lists those contents first, which makes them a cache's oldest entries.
    """
    if any(row.max() > count for row, (count, _) in zip(replicas, groups, strict=True)):
        raise ValueError("a content has more replicas than there are servers")
    counts = [count for count, _ in groups]
    order, totals = rng.permutation(len(sizes)), replicas.sum(axis=0)
    order = order[totals[order] > 0]
    is_papers_case = sizes.max() == 1 and max(storage for _, storage in groups) <= SMALL
    if not is_papers_case:
        order = order[np.argsort(-totals[order], kind="stable")]
    seed, generator = rng.integers(2**64, dtype=np.uint64), records(1, GENERATOR)[0]

    dealt = np.zeros(len(sizes), np.int64)

    def go_round(ends: NDArray[np.int64], contents: NDArray[np.int32]) -> None:
        generator.state = seed
        for g, part in enumerate(np.split(ends, np.cumsum(counts)[:-1])):
            turns, room = np.arange(counts[g]), np.full(counts[g], groups[g][1], np.int64)
            copies = replicas[g][order]
            _deal(order, copies, sizes[order], turns, room, part, contents, generator)
            dealt[order] += copies * bool(len(contents))

    # The same deal runs twice: first to count, and then to write each inventory from its end.
    go_round(ends := np.zeros(sum(counts), np.int64), np.zeros(0, np.int32))
    starts = np.concatenate([[0], np.cumsum(-ends)])
    prefault(contents := np.zeros(starts[-1], np.int32))
    go_round(starts[1:].copy(), contents)
    if is_papers_case and len(groups) == 1 and len(contents):
        _shuffle(starts, contents, generator)
    return Inventories(starts, contents, dealt)


@compiled
def _deal(
    order: Any,
    copies: Any,
    sizes: Any,
    turns: Any,
    room: Any,
    ends: Any,
    contents: Any,
    generator: Any,
) -> None:
    """Deal the contents in `order` to one group, and leave in `copies` the numbers that found room.

    Each copy lowers its server's entry in `ends`, and is written at that place unless `contents` is
    empty.
    """
    servers, dealt = len(turns), 0
    for i in range(len(order)):
        # A server that had its turn for this content at the end of a round sits out the next.
        left, start, limit = copies[i], dealt, servers
        for _ in range(min(servers, 2 * left + 8)):
            if left == 0:
                break
            drawn = dealt + random_below(generator, limit - dealt)
            s = turns[drawn]
            turns[drawn], turns[dealt] = turns[dealt], s
            dealt += 1
            if dealt == servers:
                dealt, limit = 0, start
            if room[s] >= sizes[i]:
                room[s] -= sizes[i]
                ends[s] -= 1
                left -= 1
                if len(contents) > 0:
                    contents[ends[s]] = order[i]
        copies[i] -= left


@inlined
def _holds(starts: Any, contents: Any, s: int, c: int) -> bool:
    found = False
    for k in range(starts[s], starts[s + 1]):
        found |= contents[k] == c
    return found


@compiled
def _shuffle(starts: Any, contents: Any, generator: Any) -> None:
    """Swap random pairs of replicas between servers, unless a server would get a content twice."""
    servers = len(starts) - 1
    for _ in range(_SWAPS_PER_SLOT * len(contents)):
        s, t = random_below(generator, servers), random_below(generator, servers)
        if starts[s] == starts[s + 1] or starts[t] == starts[t + 1]:
            continue
        k = starts[s] + random_below(generator, starts[s + 1] - starts[s])
        j = starts[t] + random_below(generator, starts[t + 1] - starts[t])
        mine, theirs = contents[k], contents[j]
        if not _holds(starts, contents, s, theirs) and not _holds(starts, contents, t, mine):
            contents[k], contents[j] = theirs, mine
