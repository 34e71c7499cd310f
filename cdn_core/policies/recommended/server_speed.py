"""Telling which servers are faster for a viewer, where responses are not paced.

A server's responses share its upload, so its *speed* for one more viewer falls as it gets busier. A
fast server is therefore preferred only while it has upload to spare. Paced servers have no upload
in the engine, and nothing here applies to them or to a fleet whose uploads are much alike.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.bundle import rebind
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import holder_count, holder_of
from cdn_core.engine.memory import Memory, single, table
from cdn_core.engine.moves import may_take, must_evict
from cdn_core.engine.random_numbers import draw
from cdn_core.engine.scope import in_scope, zone_of
from cdn_core.engine.slots import server_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.random_target import SEARCH_WIDTH
from cdn_core.policies.structures.weighted_sampling import draw_server, rebuild_table

FASTER = 2.0
"""A server counts as faster if it is this many times as fast. Less serves more viewers a little
sooner, and leaves the fast servers fewer streams for the contents that only they store."""
SPEED_WORTH = 0.25
"""A request that a faster server takes over is worth this share of a request that the data center
is spared. More moves more contents to fast servers, and evicts more to do so."""


class ServerSpeeds(Memory):
    fast_servers = table(np.int32)
    """A table for drawing the servers that are faster than the slowest."""
    fleet = single(is_mixed=np.bool_, slowest=np.float64)


def joined(st: State, own: ServerSpeeds) -> None:
    uploads = np.where(st.servers["streams"] > 0, st.servers["upload"], 0).astype(np.float64)
    slowest = uploads[uploads > 0].min(initial=np.inf)
    is_fast = uploads >= FASTER * slowest
    own.fleet.is_mixed, own.fleet.slowest = is_fast.any(), slowest
    # Squares let a draw find the few fastest servers among many middling ones.
    rebind(own, "fast_servers", rebuild_table(own.fast_servers, is_fast * uploads**2))


@outlined
def faster_replica(st: State, c: int, r: int) -> Any:
    """Return the replica of `c` on its fastest available holder if that is faster, or else `r`."""
    usual = server_of(st, r)
    best: Any = np.int64(r)
    most = FASTER * _speed(st, usual)
    for i in range(holder_count(st, c)):
        holder = holder_of(st, c, i)
        s = holder.server
        is_larger = st.servers[s].upload >= FASTER * st.servers[usual].upload
        if is_larger and st.free[s] > 0 and in_scope(st, s) and _speed(st, s) >= most:
            best, most = np.int64(holder.replica), _speed(st, s)
    return best


@outlined
def is_fastest_for(st: State, own: ServerSpeeds, c: int, s: int) -> bool:
    """Say whether `s` is faster now than its zone's other holders of `c` would be when idle.

    If there is no other holder, `s` is compared with the slowest server.
    """
    upload = own.fleet.slowest
    for i in range(holder_count(st, c)):
        other = holder_of(st, c, i).server
        if other != s and zone_of(st, other) == zone_of(st, s):
            upload = max(upload, st.servers[other].upload)
    return bool(st.free[s] > 0 and _speed(st, s) >= FASTER * upload)


@outlined
def faster_target(st: State, own: ServerSpeeds, c: int) -> Any:
    """Return a server that may take `c` and would be its fastest holder, or NOBODY.

    Of a few that are drawn, the first with free room is preferred.
    """
    found: Any = NOBODY
    for _ in range(SEARCH_WIDTH):
        s = draw_server(st, own.fast_servers, draw(st.rng))
        if s != found and may_take(st, s, c) and is_fastest_for(st, own, c, s):
            if not must_evict(st, s, c):
                return s
            found = s
    return found


@inlined
def _speed(st: State, s: int) -> Any:
    return st.servers[s].upload / (st.servers[s].streams - st.free[s] + 1)
