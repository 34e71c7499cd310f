"""Eviction of the least frequently used replica (LFU), on each server alone.

A replica's hits are counted from when it was stored, and ties are broken at random. A large server
evicts the lowest of a sample.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined
from cdn_core.engine.accessors import chance
from cdn_core.engine.memory import Memory, per_replica
from cdn_core.engine.state import State
from cdn_core.policies.lowest_score import lowest_on


class Lfu(Memory):
    hits = per_replica(np.int64)


def on_stored(st: State, own: Lfu, r: int) -> None:
    own.hits[r] = 0


def on_hit(st: State, own: Lfu, r: int) -> None:
    own.hits[r] += 1


@inlined
def _score(st: State, own: Lfu, r: int) -> Any:
    return own.hits[r] + chance(st)


def victim(st: State, own: Lfu, s: int) -> Any:
    return lowest_on(st, own, s, _score)[0]
