"""Where a new replica goes unless a rule knows better: into free room, or to any open server.

Servers are drawn in proportion to their storage, so that all keep their replicas equally long.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.bundle import rebind
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.chance import below, draw
from cdn_core.engine.facts import size_of
from cdn_core.engine.memory import Memory, table
from cdn_core.engine.moves import may_take
from cdn_core.engine.replicas import room_on
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.lottery import share_out, winner
from cdn_core.scenario.policy import Policy

TRIES = 8
"""Servers, or victims, that a search looks at before it gives up."""


class Spread(Memory):
    by_storage = table(np.int32)


def start(st: State, own: Spread, policy: Policy) -> None:
    st.tally.lists_open = True


def joined(st: State, own: Spread) -> None:
    rebind(own, "by_storage", share_out(own.by_storage, st.servers["storage"]))


@outlined
def server_with_room(st: State, c: int) -> Any:
    roomy = st.tally.roomy
    first = below(st.tally, roomy) if roomy > 1 else 0
    for i in range(min(roomy, TRIES)):
        s: Any = np.int64(
            st.roomy[below(st.tally, roomy) if roomy > TRIES else (first + i) % roomy]
        )
        if room_on(st, s) >= size_of(st, c) and may_take(st, s, c):
            return s
    return NOBODY


@inlined
def any_open_server(st: State) -> Any:
    """There must be one."""
    return np.int64(st.open[below(st.tally, st.tally.open)])


@outlined
def open_server(st: State, own: Spread, c: int) -> Any:
    """One that may take `c`, or NOBODY. When most are full, the list of open ones finds it."""
    for i in range(4 * TRIES if st.tally.open > 0 else 0):
        s = winner(own.by_storage, draw(st.tally)) if i < TRIES else any_open_server(st)
        if st.free[s] > 0 and may_take(st, s, c):
            return s
    return NOBODY


def target(st: State, own: Spread, c: int) -> Any:
    s = server_with_room(st, c)
    return s if s != NOBODY else open_server(st, own, c)
