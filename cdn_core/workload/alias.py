"""Drawing from a fixed discrete distribution in constant time, by Walker's alias method."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine.chance import draw, index_of
from cdn_core.engine.state import TALLY, records
from cdn_core.jit import compiled
from cdn_core.workload.demand import Floats

_KEEP, _OTHER = 0, 1
_CERTAIN = 2.0**32


class AliasSampler:
    def __init__(self, shares: Floats, rng: np.random.Generator) -> None:
        self._table = np.zeros((len(shares), 2), np.int64)
        _build(shares * len(shares), np.empty(len(shares), np.int64), self._table)
        self._tally = records(1, TALLY)[0]
        self._tally.random = rng.integers(2**64, dtype=np.uint64)

    def draw(self, count: int) -> NDArray[np.int64]:
        drawn = np.empty(count, np.int64)
        _fill(self._table, self._tally, drawn)
        return drawn


@compiled
def _build(mass: Any, stacks: Any, table: Any) -> None:
    """Top up each light column from a heavy one. The two stacks grow from opposite ends."""
    light, heavy = 0, len(mass)
    for i in range(len(mass)):
        table[i, _KEEP], table[i, _OTHER] = _CERTAIN, i
        if mass[i] < 1:
            stacks[light] = i
            light += 1
        else:
            heavy -= 1
            stacks[heavy] = i
    while light > 0 and heavy < len(mass):
        column, donor = stacks[light - 1], stacks[heavy]
        table[column, _KEEP], table[column, _OTHER] = mass[column] * _CERTAIN, donor
        mass[donor] -= 1 - mass[column]
        if mass[donor] < 1:
            stacks[light - 1] = donor
            heavy += 1
        else:
            light -= 1


@compiled
def _fill(table: Any, tally: Any, drawn: Any) -> None:
    for i in range(len(drawn)):
        bits = draw(tally)
        column = index_of(bits, len(table))
        other = table[column, _OTHER]
        keeps = np.int64(bits & np.uint64(0xFFFFFFFF)) < table[column, _KEEP]
        drawn[i] = other + (column - other) * keeps
