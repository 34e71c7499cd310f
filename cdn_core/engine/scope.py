"""Which servers may send to which zones, and the *scope* by which every policy keeps to that.

Before the engine asks a policy for a holder or for a target, it narrows the scope to the servers
that the zones call for. The functions with which policies search see only the servers in scope, so
a policy that knows nothing of zones does the right thing in each. Whoever narrows the scope widens
it again before the event ends.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined
from cdn_core.engine.random_numbers import random_below
from cdn_core.engine.state import (
    BLIND,
    EVERYWHERE,
    ISOLATED,
    OPEN,
    OPEN_TO,
    ROOMY,
    WITHIN,
    State,
)
from cdn_core.engine.zone_lists import listed_server
from cdn_core.scenario.zones import NO_ZONE


@inlined
def zone_of(st: State, s: int) -> Any:
    return np.int64(st.servers[s].zone)


@inlined
def is_isolated(st: State, z: int) -> bool:
    """Say whether `z` gets nothing from other zones. A zone without servers always may."""
    return bool(st.config.zoning == ISOLATED and z != NO_ZONE and st.zones[z].servers > 0)


@inlined
def may_send(st: State, s: int, z: int) -> bool:
    """Say whether `s` may send bytes to the viewers and the servers of zone `z`."""
    own = zone_of(st, s)
    return bool(own == z or not (st.zones[own].is_exclusive or is_isolated(st, z)))


@inlined
def prefers_own_zone(st: State, z: int) -> bool:
    """Say whether the servers of `z` come before all others for the viewers of `z`."""
    return bool(st.config.zoning != BLIND and st.zones[z].servers > 0)


@inlined
def narrow(st: State, kind: int, z: int) -> None:
    """Limit searches to the servers that are WITHIN `z`, or OPEN_TO it."""
    if st.config.is_zoned:
        st.scope.kind, st.scope.zone = WITHIN if is_isolated(st, z) else kind, z


@inlined
def narrow_for_copy(st: State, z: int, source: int) -> None:
    """Limit searches to the servers that should keep a copy for the viewers of `z`.

    If `source` is a server, the copy must also be allowed to leave it.
    """
    if not st.config.is_zoned:
        return
    if source >= 0 and (st.zones[zone_of(st, source)].is_exclusive or st.config.zoning == ISOLATED):
        narrow(st, WITHIN, zone_of(st, source))
    else:
        narrow(st, WITHIN if prefers_own_zone(st, z) else OPEN_TO, z)


@inlined
def narrow_around(st: State, z: int) -> None:
    """Limit searches to servers that can copy to each other as cheaply as those of `z` can."""
    narrow(st, WITHIN if prefers_own_zone(st, z) or st.zones[z].is_exclusive else OPEN_TO, z)


@inlined
def widen(st: State) -> None:
    st.scope.kind = EVERYWHERE


@inlined
def in_scope(st: State, s: int) -> bool:
    scope = st.scope
    if scope.kind == EVERYWHERE or zone_of(st, s) == scope.zone:
        return True
    return bool(scope.kind == OPEN_TO and not st.zones[zone_of(st, s)].is_exclusive)


@inlined
def open_count(st: State) -> Any:
    """Return the number of servers from which `any_open_server` draws."""
    if st.scope.kind == WITHIN:
        return np.int64(st.list_lengths[st.scope.zone, OPEN])
    return st.counters.servers - st.counters.full_servers


@inlined
def any_open_server(st: State) -> Any:
    """Draw a server uniformly from those with a free stream. There must be one.

    Only a scope WITHIN a zone limits the draw, so the caller still checks `may_take`.
    """
    i = random_below(st.rng, open_count(st))
    if st.scope.kind == WITHIN:
        return listed_server(st, OPEN, st.scope.zone, i)
    return np.int64(st.open[i])


@inlined
def roomy_count(st: State) -> Any:
    """Return the number of servers that `roomy_server` can name."""
    if st.scope.kind == WITHIN:
        return np.int64(st.list_lengths[st.scope.zone, ROOMY])
    return st.counters.roomy_servers


@inlined
def roomy_server(st: State, i: int) -> Any:
    """Return number `i` of the servers with room for a content of typical size."""
    if st.scope.kind == WITHIN:
        return listed_server(st, ROOMY, st.scope.zone, i)
    return np.int64(st.roomy[i])
