"""Doubly linked queues of replicas, from the oldest to the newest.

A policy keeps a `LINK` for each replica and an `ENDS` for each queue. Both store a replica's number
plus one, so that zeroed memory is an empty queue.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined
from cdn_core.engine.prefetching import prefetch_drop, prefetch_replica
from cdn_core.engine.state import NOBODY, State, layout

LINK = layout(older=np.int32, newer=np.int32)
ENDS = layout(oldest=np.int32, newest=np.int32)


@inlined
def oldest(ends: Any) -> Any:
    """Return the oldest replica in the queue, or NOBODY if the queue is empty."""
    return np.int64(ends.oldest) - 1


@inlined
def newer(links: Any, r: int) -> Any:
    """Return the replica that follows `r`, or NOBODY if `r` is the newest."""
    return np.int64(links[r].newer) - 1


@inlined
def prefetch_successors(st: State, links: Any, r: int) -> None:
    """Prefetch the two replicas that follow the victim `r`, because they will probably go next."""
    behind = newer(links, r)
    if behind != NOBODY:
        prefetch_drop(st, behind)
        prefetch_replica(st, newer(links, behind))


@inlined
def push(links: Any, ends: Any, r: int) -> None:
    """Append `r`, which must be in no queue, as the newest replica."""
    links[r].older, links[r].newer = ends.newest, 0
    if ends.newest:
        links[ends.newest - 1].newer = r + 1
    else:
        ends.oldest = r + 1
    ends.newest = r + 1


@inlined
def unlink(links: Any, ends: Any, r: int) -> None:
    before, after = links[r].older, links[r].newer
    if before:
        links[before - 1].newer = after
    else:
        ends.oldest = after
    if after:
        links[after - 1].older = before
    else:
        ends.newest = before
