"""Draws from a fixed discrete distribution in constant time, by Walker's alias method.

The table has one equally likely column for each outcome. A column holds a share of its own outcome,
and is filled up with one other outcome, its alias. A draw picks a column, and then one of its two
outcomes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.jit import compiled
from cdn_core.engine.random_numbers import index_of, nth_draw
from cdn_core.workload.demand import Floats

_KEEP, _OTHER, _ITSELF = range(3)
"""The fields of a column: the chance of its own outcome, its alias, and its own outcome."""
_CERTAIN = 2.0**32
"""A chance of 1, in the 32-bit fixed point that the table uses."""


class AliasSampler:
    def __init__(self, shares: Floats, rng: np.random.Generator) -> None:
        self._table = np.zeros((len(shares), 3), np.int64)
        _build(shares * len(shares), np.empty(len(shares), np.int64), self._table)
        self._rng = rng

    def draw(self, count: int) -> NDArray[np.int64]:
        drawn = np.empty(count, np.int64)
        _fill(self._table, np.uint64(self._rng.bit_generator.random_raw()), drawn)
        return drawn


@compiled
def _build(mass: Any, stacks: Any, table: Any) -> None:
    """Fill up each column whose mass is under 1 from a column whose mass is over 1.

    The stacks of light and of heavy columns share one array, and grow from its opposite ends.
    """
    light, heavy = 0, len(mass)
    for i in range(len(mass)):
        table[i, _KEEP], table[i, _OTHER], table[i, _ITSELF] = _CERTAIN, i, i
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
def _fill(table: Any, seed: Any, drawn: Any) -> None:
    for i in range(len(drawn)):
        drawn[i] = np.int64(nth_draw(seed, i))
    for i in range(len(drawn)):
        bits = np.uint64(drawn[i])
        column = np.uint32(index_of(bits, len(table)))
        keeps = np.int64(bits & np.uint64(0xFFFFFFFF)) < table[column, _KEEP]
        drawn[i] = table[column, _OTHER + keeps]
