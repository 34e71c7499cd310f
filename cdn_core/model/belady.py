"""Computes the fewest bytes that a cache could miss if it knew all future requests.

This is Belady's rule, for a cache that may keep part of a content and may start with any contents.
To hit, a request needs its bytes to have been kept over a span: from the previous request for that
content, or from the start. Fetching them within the span would cost the origin as much as the miss.
So the best cache keeps as many spans as fit, and whenever it is overfull it gives up the span that
ends last.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core.compiled.jit import compiled, inlined, outlined
from cdn_core.engine.heap import ENTRY, rise, settle
from cdn_core.engine.state import layout, records
from cdn_core.workload.demand import Floats

_STORE = layout(room=np.float64, missed=np.float64, entries=np.int64)
_NEVER = 0
"""Marks a request that has no next one. Index 0 is free for this, since it follows no request."""


class BeladyCache:
    """The optimal cache for one sequence of requests, which can be tried at several sizes."""

    def __init__(self, asked: NDArray[np.uint32], contents: int) -> None:
        self._asked, self._next = np.ascontiguousarray(asked), np.empty(len(asked), np.uint32)
        self._first = np.full(contents, -1, np.int64)
        _link(self._asked, self._next, self._first)

    def missed(self, wanted: Floats, storage: float) -> float:
        """Return the least amount that a cache of size `storage` must miss.

        `wanted` has the amount that each request asks for, in the same unit as `storage`.
        """
        store, contents = records(1, _STORE)[0], len(self._first)
        store["room"] = storage
        kept, heap = np.zeros(contents), records(2 * contents + 1, ENTRY)
        _play(self._asked, wanted, self._next, self._first, store, kept, heap)
        return float(store["missed"])


@compiled
def _link(asked: Any, following: Any, first: Any) -> None:
    """Record the index of each content's first request, and of each request's successor."""
    for i in range(len(asked) - 1, -1, -1):
        following[i] = max(first[asked[i]], _NEVER)
        first[asked[i]] = i


@compiled
def _play(
    asked: Any, wanted: Any, following: Any, first: Any, store: Any, kept: Any, heap: Any
) -> None:
    for c in range(len(first)):
        if first[c] >= 0 and wanted[first[c]] > 0:
            _keep(store, kept, heap, c, wanted[first[c]], first[c])
    for i in range(len(asked)):
        c = asked[i]
        if wanted[i] > 0:
            store.room += kept[c]
        if following[i] != _NEVER and wanted[following[i]] > 0:
            if store.entries == len(heap):
                _drop_ended_spans(store, heap, i)
            _keep(store, kept, heap, c, wanted[following[i]], following[i])


@inlined
def _keep(store: Any, kept: Any, heap: Any, c: int, amount: float, until: int) -> None:
    """Keep `amount` of content `c` for request `until`, and evict whatever no longer fits.

    The top of the heap is the span that ends last. Spans that have ended stay in the heap, where
    they lie below all the others.
    """
    rise(heap, store.entries, -float(until), c)
    kept[c] = amount
    store.entries += 1
    store.room -= amount
    while store.room < 0:
        last = heap[0].number
        dropped = min(kept[last], -store.room)
        kept[last] -= dropped
        store.room += dropped
        store.missed += dropped
        if kept[last] == 0:
            store.entries -= 1
            settle(heap, store.entries, 0, heap[store.entries].priority, heap[store.entries].number)


@outlined
def _drop_ended_spans(store: Any, heap: Any, now: int) -> None:
    """Rebuild the full heap without the spans that have ended."""
    count, store.entries = store.entries, 0
    for i in range(count):
        if -heap[i].priority > now:
            rise(heap, store.entries, heap[i].priority, heap[i].number)
            store.entries += 1
