"""Waiting for a content to have an available holder again.

When a small server opens, its slots are searched for watched contents. A large one keeps a chain
of them instead. A link there is a replica's number plus two: 0 is no link, and 1 the end.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import holder_count, holder_of
from cdn_core.engine.state import State

END = 1


@outlined
def watch(st: State, c: int) -> None:
    """Have `on_available` called once for `c`, which must have no available holder now."""
    if not st.watched[c]:
        st.watched[c] = True
        st.counters.watched += 1
        for i in range(holder_count(st, c) if st.counters.large_servers > 0 else 0):
            chain(st, holder_of(st, c, i).replica)


@inlined
def chain(st: State, r: int) -> None:
    server = st.servers[st.replicas[r].server]
    if not server.is_small and st.watch_links[r] == 0:
        st.watch_links[r], server.watched = server.watched, r + 2


@inlined
def unchain(st: State, s: int) -> Any:
    """The first of the chain. Its slot may hold something else by now."""
    server = st.servers[s]
    r = np.int64(server.watched) - 2
    server.watched, st.watch_links[r] = st.watch_links[r], 0
    return r
