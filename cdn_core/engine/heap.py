"""A binary min-heap over an array of `QUEUE_ENTRY` records."""

from typing import Any

from cdn_core.compiled.jit import outlined


@outlined
def rise(heap: Any, i: int, key: float, c: int) -> None:
    hole = i
    while hole > 0 and heap[(hole - 1) >> 1].priority > key:
        heap[hole] = heap[(hole - 1) >> 1]
        hole = (hole - 1) >> 1
    heap[hole].priority, heap[hole].content = key, c


@outlined
def settle(heap: Any, size: int, i: int, key: float, c: int) -> None:
    """Fill the hole at `i`: sink it to a leaf, which needs no guessing of branches, then rise."""
    hole = i
    while 2 * hole + 1 < size:
        left, right = 2 * hole + 1, min(2 * hole + 2, size - 1)
        child = left + (heap[right].priority < heap[left].priority)
        heap[hole] = heap[child]
        hole = child
    rise(heap, hole, key, c)
