"""Waiting for a content to have an available holder again.

When a small server opens, all of its slots are searched for watched contents. That would cost a
large server too much, so it keeps a chain of the replicas whose contents are watched. A link in a
chain is a replica's number plus two, because 0 means that a replica is in no chain, and 1 ends the
chain.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import holder_count, holder_of
from cdn_core.engine.state import State

END = 1


@outlined
def watch(st: State, c: int) -> None:
    """Have `on_available` sent once for `c`, when one of its holders next opens.

    A holder that is open now must be of no use to the caller, because of a pin or of its zone.
    """
    if not st.watched[c]:
        st.watched[c] = True
        st.counters.watched += 1
        for i in range(holder_count(st, c) if st.counters.large_servers > 0 else 0):
            chain(st, holder_of(st, c, i).replica)


@inlined
def chain(st: State, r: int) -> None:
    """Add `r` to its server's chain, unless the server is small or `r` is in the chain already."""
    server = st.servers[st.replicas[r].server]
    if not server.is_small and st.watch_links[r] == 0:
        st.watch_links[r], server.watched = server.watched, r + 2


@inlined
def unchain(st: State, s: int) -> Any:
    """Remove the first replica from the chain of `s`, and return it.

    Its slot may be empty by now, or hold another content.
    """
    server = st.servers[s]
    r = np.int64(server.watched) - 2
    server.watched, st.watch_links[r] = st.watch_links[r], 0
    return r
