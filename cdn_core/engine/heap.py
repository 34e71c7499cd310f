"""A binary min-heap over an array of `ENTRY` records. The caller keeps the heap's size."""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import outlined
from cdn_core.engine.state import layout

ENTRY = layout(priority=np.float64, number=np.int64)


@outlined
def rise(heap: Any, i: int, key: float, number: int) -> None:
    """Put an entry into the hole at `i`, moving it towards the root as far as its key requires."""
    hole = i
    while hole > 0 and heap[(hole - 1) >> 1].priority > key:
        heap[hole] = heap[(hole - 1) >> 1]
        hole = (hole - 1) >> 1
    heap[hole].priority, heap[hole].number = key, number


@outlined
def settle(heap: Any, size: int, i: int, key: float, number: int) -> None:
    """Put an entry into the hole at `i`, moving it up or down as its key requires.

    The hole first sinks to a leaf and the entry then rises from there, because sinking that way has
    no branch for the processor to mispredict.
    """
    hole = i
    while 2 * hole + 1 < size:
        left, right = 2 * hole + 1, min(2 * hole + 2, size - 1)
        child = left + (heap[right].priority < heap[left].priority)
        heap[hole] = heap[child]
        hole = child
    rise(heap, hole, key, number)
