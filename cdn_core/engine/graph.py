"""Turning replica counts into a random graph of which server stores what."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.jit import compiled, inlined
from cdn_core.engine.chance import below
from cdn_core.engine.state import NOBODY, TALLY, records

# Each swap touches two slots, so about e^−10 of the slots are never offered one.
_SWAPS_PER_SLOT = 5


def deal(
    replicas: NDArray[np.int64], servers: int, slots: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    """Inventories with `replicas[c]` copies of each c, never two on a server. NOBODY pads them.

    Dealing the copies round the servers gives one valid graph, and random swaps that keep it
    valid make it a uniform one.
    """
    if replicas.max() > servers or replicas.sum() > servers * slots:
        raise ValueError("the replicas do not fit on the servers")
    order = rng.permutation(len(replicas))
    deck = np.full(servers * slots, NOBODY, np.int64)
    deck[: replicas.sum()] = np.repeat(order, replicas[order])
    inventories = np.ascontiguousarray(deck.reshape(slots, servers).T)
    tally = records(1, TALLY)[0]
    tally.random = rng.integers(2**64, dtype=np.uint64)
    _shuffle(inventories, tally)
    return inventories


@inlined
def _holds(inventories: Any, s: int, c: int) -> bool:
    found = False
    for k in range(inventories.shape[1]):
        found |= inventories[s, k] == c
    return found


@compiled
def _shuffle(inventories: Any, tally: Any) -> None:
    servers, slots = inventories.shape
    for _ in range(_SWAPS_PER_SLOT * servers * slots):
        s, k = below(tally, servers), below(tally, slots)
        t, j = below(tally, servers), below(tally, slots)
        mine, theirs = inventories[s, k], inventories[t, j]
        if NOBODY in (mine, theirs):
            continue
        if not _holds(inventories, s, theirs) and not _holds(inventories, t, mine):
            inventories[s, k], inventories[t, j] = theirs, mine
