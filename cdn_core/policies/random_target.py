"""The default choice of the server that gets a new replica.

A server with free room comes first. Otherwise an open server is drawn in proportion to its storage,
so that all servers keep their replicas equally long.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.bundle import rebind
from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.accessors import size_of
from cdn_core.engine.memory import Memory, table
from cdn_core.engine.moves import may_take
from cdn_core.engine.random_numbers import draw, random_below
from cdn_core.engine.replicas import room_on
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.structures.weighted_sampling import draw_server, rebuild_table
from cdn_core.scenario.policy import Policy

SEARCH_WIDTH = 8
"""How many servers or victims a search looks at before it settles or gives up. More find a better
target, and make each loss dearer.
"""


class RandomTarget(Memory):
    by_storage = table(np.int32)


def start(st: State, own: RandomTarget, policy: Policy) -> None:
    st.config.lists_open = True


def joined(st: State, own: RandomTarget) -> None:
    rebind(own, "by_storage", rebuild_table(own.by_storage, st.servers["storage"]))


@outlined
def server_with_room(st: State, c: int) -> Any:
    """Return a random server that can take `c` without evicting, or NOBODY if a few looks find
    none.
    """
    roomy = st.counters.roomy_servers
    first = random_below(st.rng, roomy) if roomy > 1 else 0
    for i in range(min(roomy, SEARCH_WIDTH)):
        s: Any = np.int64(
            st.roomy[random_below(st.rng, roomy) if roomy > SEARCH_WIDTH else (first + i) % roomy]
        )
        if room_on(st, s) >= size_of(st, c) and may_take(st, s, c):
            return s
    return NOBODY


@inlined
def any_open_server(st: State) -> Any:
    """Draw a server uniformly from those with a free stream. There must be one."""
    return np.int64(st.open[random_below(st.rng, st.counters.open_servers)])


@outlined
def open_server(st: State, own: RandomTarget, c: int) -> Any:
    """Draw an open server that may take `c`, or return NOBODY.

    The first draws go by storage. They fail when most servers are full, so later ones use the list
    of open servers.
    """
    for i in range(4 * SEARCH_WIDTH if st.counters.open_servers > 0 else 0):
        s = draw_server(own.by_storage, draw(st.rng)) if i < SEARCH_WIDTH else any_open_server(st)
        if st.free[s] > 0 and may_take(st, s, c):
            return s
    return NOBODY


def target(st: State, own: RandomTarget, c: int) -> Any:
    s = server_with_room(st, c)
    return s if s != NOBODY else open_server(st, own, c)
